"""Three brokers, with replication 3 and the documented ACLs."""

import random

import pytest

from .broker import Broker, missing_tools
from .harness import CLIENTS, Site, wait_for
from .soak import soak

pytestmark = pytest.mark.kafka


def copies(site, topic):
    return site.admin.describe(topic).replicas, site.admin.topic_config(topic)[
        "min.insync.replicas"
    ]


def test_results_come_exactly_once_through_the_death_of_a_broker(require):
    require(missing_tools())
    rng = random.Random()
    with (
        Broker(nodes=3) as cluster,
        Site(cluster, CLIENTS[0]) as one,
        Site(cluster, CLIENTS[1]) as other,
    ):
        soak([one, other], [[("broker_kill", None, rng.randrange(3))]], rng, workers=1)
        for site in (one, other):
            for topic in map(site.topics.of, ("state", "models", "alarms")):
                assert copies(site, topic) == (3, "2")
            name = f"{site.topics.name}.thin"  # which the rights cover
            site.serve("--name", name, "--replication-factor", 2, "--min-insync-replicas", 1)
            wait_for(lambda site=site, name=name: site.admin.describe(f"{name}.state"), site.logs)
            assert copies(site, f"{name}.models") == (2, "1")
