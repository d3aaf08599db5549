"""What operators and producers do to a service's topics, on a real broker with each client."""

import contextlib
import re

import pytest
from confluent_kafka.admin import NewPartitions

from streamhsmm_connectors.kafka import topics as topics_module
from streamhsmm_connectors.kafka.client import BrokerError
from streamhsmm_connectors.kafka.connection import connect
from streamhsmm_connectors.kafka.topics import Replication, Topics

from .harness import CLIENTS, PATIENCE, RIGHTS, Site, wait_for
from .reference import library_events

pytestmark = pytest.mark.kafka


def last_words(worker):
    assert worker.popen.wait(PATIENCE) == 1
    return worker.log.splitlines()[-1]


def test_an_input_that_is_made_again_stops_the_worker_until_it_is_accepted(site):
    old, new = [1.0, 2.0, 3.0], [4.0, 5.0, 6.0, 7.0]
    site.send(("a", x) for x in old)
    worker = site.serve()
    site.events("posteriors", 3)
    site.administer("delete_topics", site.topics.input)
    wait_for(lambda: not site.admin.describe(site.topics.input))
    site.create_input()
    producer = site.admin.producer({})
    for x in new:
        producer.produce(site.topics.input, f"{x}", "a")
    producer.flush(PATIENCE)
    assert re.search("made again|does not exist", last_words(worker))
    site.client = CLIENTS[site.client == CLIENTS[0]]  # both must spell an ID alike
    flag = last_words(site.serve()).split()[-1]
    assert flag == f"--new-input={site.admin.describe(site.topics.input).id}"
    site.serve(flag, "-Xauto.offset.reset=latest")
    assert site.events("posteriors", 7) == library_events("a", old + new)["posteriors"]


def test_asking_for_a_topic_that_is_gone_does_not_make_it(site):
    name, gone = site.topics.name, f"{site.topics.name}-gone"
    with contextlib.closing(connect(site.client, site.admin.settings)) as client:
        for ask in client.join(name, gone).poll, lambda: client.glance(gone, 0, 0):
            with contextlib.suppress(BrokerError):
                ask()
    assert not site.admin.describe(gone)


@pytest.mark.parametrize("flags", [[], ["-Xgroup.instance.id=only"]], ids=["dynamic", "static"])
def test_added_partitions_are_read(site, flags):
    worker = site.serve(*flags, "-Xsession.timeout.ms=30000")
    worker.wait_for(worker.is_ready)
    site.administer("create_partitions", NewPartitions(site.topics.input, 2))
    producer = site.admin.producer({})
    producer.produce(site.topics.input, "1", "a", 1)
    producer.flush(PATIENCE)
    assert site.events("posteriors", 1) == library_events("a", [1])["posteriors"]


def test_under_the_documented_rights_a_worker_restarts_and_names_what_it_may_not_do(site):
    site.restrict()
    for count in (1, 2):
        site.send([("a", count)])
        worker = site.serve()
        worker.wait_for(lambda count=count: len(site.committed("posteriors")) == count)
        if count == 1:
            assert worker.end() == 0
    assert site.run("refit")[0] == 0
    site.administer("create_partitions", NewPartitions(site.topics.input, 2))
    assert "one for each of the 2" in last_words(worker)


def test_topics_that_cannot_be_checked_are_refused(site):
    site.restrict([(*rest, names.replace("DESCRIBE_CONFIGS", "")) for *rest, names in RIGHTS])
    assert "without DescribeConfigs" in last_words(site.serve())


def test_only_an_advised_setting_may_be_refused(site, monkeypatch):
    monkeypatch.setattr(topics_module, "_COMPACTED_SOON", {"segment.bytes": "1"})
    with contextlib.closing(connect(site.client, site.admin.settings)) as client:
        with pytest.raises(ValueError, match=r"cannot create the topic .*replication factor of 2"):
            Topics(site.topics.input, site.topics.name, Replication(2)).prepare(client, [])
        site.topics.prepare(client, [])
        config = client.topic_config(site.topics.of("state"))
    assert (config["cleanup.policy"], config["max.message.bytes"]) == ("compact", str(1 << 21))


def test_every_codec_is_read(site):
    codecs = "gzip", "snappy", "lz4", "zstd"
    producers = [site.admin.producer({"compression.type": codec}) for codec in codecs]
    for codec, producer in zip(codecs, producers, strict=True):
        producer.produce(site.topics.input, "1" + " " * 1000, codec)  # or it is sent as it is
    for producer in producers:
        producer.flush(PATIENCE)
    site.serve()
    assert {event["key"] for event in site.events("posteriors", 4)} == set(codecs)


@pytest.mark.parametrize("client", CLIENTS)
def test_a_key_in_two_partitions_is_reported_by_one_worker_or_by_two(broker, client):
    with Site(broker, client, partitions=2) as site:
        first = site.serve("--key", "id")
        for partition in (0, 1):
            site.send([(None, {"id": "a", "value": 1})], partition)
        (warning,) = first.wait_for(lambda: first.logged("key in two partitions"))
        assert (warning["key"], warning["partitions"]) == ("a", [0, 1])
        second = site.serve("--key", "id")
        second.wait_for(lambda: second.metric("streamhsmm_split_keys_total"))
