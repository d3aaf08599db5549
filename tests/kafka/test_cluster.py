"""Three brokers, with replication 3 and the documented ACLs."""

import random

import pytest

from .broker import Broker, missing_tools
from .harness import CLIENTS, Site
from .soak import soak

pytestmark = pytest.mark.kafka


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
                assert site.admin.describe(topic).replicas == 3
                assert site.admin.topic_config(topic)["min.insync.replicas"] == "2"
