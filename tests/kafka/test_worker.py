"""A worker in a thread of the test, against the real broker, with each client library."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from confluent_kafka import TopicPartition

import streamhsmm as sh
from streamhsmm.filter.settings import Settings
from streamhsmm_connectors.kafka.client import BrokerError, Record
from streamhsmm_connectors.kafka.confluent_client import ConfluentClient
from streamhsmm_connectors.kafka.connection import connect
from streamhsmm_connectors.kafka.metrics import WorkerMetrics
from streamhsmm_connectors.kafka.models import Catalog
from streamhsmm_connectors.kafka.monitoring import Health
from streamhsmm_connectors.kafka.processing import parcels, process
from streamhsmm_connectors.kafka.python_client import PythonClient
from streamhsmm_connectors.kafka.settings import ClientSettings
from streamhsmm_connectors.kafka.state import PartitionState
from streamhsmm_connectors.kafka.topics import Topics
from streamhsmm_connectors.kafka.worker import Worker

from .harness import CLIENTS, PATIENCE, Site, wait_for
from .offline import base_edition, service_of
from .reference import by_key, library_events, two_levels, wide

pytestmark = pytest.mark.kafka


class Running:
    """`commit(real, parcels, offsets)` stands in for the member's own, if it is given."""

    def __init__(self, site, settings=None, commit=None, give_up_after=PATIENCE, base=None):
        self.health = Health()
        self.metrics = WorkerMetrics(self.health)
        self._site, self._commit = site, commit
        self._settings = ClientSettings(site.broker.address, settings or {})
        self._worker = Worker(service_of(site.topics, base), self.metrics, self.health)
        self.end = ThreadPoolExecutor(1).submit(self._worker.run, self._connect, give_up_after)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._worker.stopping.set()
        self.end.result(PATIENCE)

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"streamhsmm_{name}", labels)

    def _connect(self, stopping):
        client = connect(self._site.client, self._settings, stopping)
        real_join = client.join

        def join(*arguments):
            member = real_join(*arguments)
            real = member.commit
            member.commit = lambda *arguments: self._commit(real, *arguments)
            return member

        if self._commit:
            client.join = join
        return client


def assert_posteriors(site, xs):
    assert site.events("posteriors", len(xs)) == library_events("a", xs)["posteriors"]


def test_a_new_name_starts_from_the_earliest_committed_record(site):
    producer = site.admin.producer({"transactional.id": site.topics.input})
    producer.init_transactions()
    for value, end in [("1", "commit"), ("99", "abort"), ("x", "commit"), ("2", "commit")]:
        producer.begin_transaction()
        producer.produce(site.topics.input, value, "a", 0)
        producer.flush()
        getattr(producer, f"{end}_transaction")()
    with Running(site) as worker:
        assert_posteriors(site, [1, 2])
        assert [event["value"] for event in site.events("rejected", 1)] == ["x"]
        wait_for(lambda: worker.metric("keys") and worker.metric("lag_records", partition="0") == 0)
    assert site.admin.topic_config(site.topics.of("state"))["cleanup.policy"] == "compact"


def test_a_new_name_can_start_from_the_latest(site):
    site.send([("old", 1)])
    with Running(site, {"auto.offset.reset": "latest"}):
        wait_for(lambda: site.send([("new", 1)]) or site.committed("posteriors"))
    assert {key for key, _ in site.committed("posteriors")} == {b"new"}


def test_a_new_owner_waits_for_the_last_ones_open_transaction(site):
    site.send([("a", 1), ("a", 2)])
    service = service_of(site.topics)
    state, counts = (
        PartitionState.restore(site.topics.input, []),
        site.topics.prepare(site.admin, service.kinds),
    )
    outcome = process(service, Catalog(service.base), state, 0, [Record(0, 0, b"a", b"1")])
    last = site.admin.producer(
        {"transactional.id": site.topics.name, "transaction.timeout.ms": 600_000}
    )
    last.init_transactions()
    last.begin_transaction()
    group = site.admin.consumer({"group.id": site.topics.name}).consumer_group_metadata()
    last.send_offsets_to_transaction([TopicPartition(site.topics.input, 0, 1)], group)
    with Running(site) as worker:
        wait_for(lambda: worker.health.why_unready() in ("restoring state", None))
        time.sleep(0.5)  # in which a hasty worker would find no state
        for topic, partition, keys, values in parcels(service, outcome, counts):
            for key, value in zip(keys, values, strict=True):
                last.produce(topic, value, key, partition)
        last.commit_transaction()
        assert_posteriors(site, [1, 2])


@pytest.mark.parametrize("stale", ["input", "state"])
def test_an_old_end_from_a_former_leader_loses_nothing(site, stale, monkeypatch):
    site.send([("a", 1)])
    with Running(site):
        assert_posteriors(site, [1])
    topic = site.topics.input if stale == "input" else site.topics.of("state")
    library = ConfluentClient if site.client == "confluent" else PythonClient
    real, lies = library.ends, {topic: {0: 0}}
    monkeypatch.setattr(library, "ends", lambda *call: lies.pop(call[1], None) or real(*call))
    site.send([("a", 2)])
    with Running(site):
        assert_posteriors(site, [1, 2])
    assert not lies


def test_offsets_that_an_operator_moves_forward_are_obeyed(site):
    site.send([("a", 1)])
    with Running(site):
        assert_posteriors(site, [1])
    site.send([("a", 99), ("a", 2)])
    group = site.admin.consumer({"group.id": site.topics.name})
    group.commit(offsets=[TopicPartition(site.topics.input, 0, 2)], asynchronous=False)
    with Running(site):
        assert_posteriors(site, [1, 2])


def test_the_state_outranks_offsets_that_were_lost(site):
    site.send([("a", 1)])
    with Running(site):
        assert_posteriors(site, [1])
    group = site.admin.consumer({"group.id": site.topics.name})
    group.commit(offsets=[TopicPartition(site.topics.input, 0, 0)], asynchronous=False)
    site.send([("a", 2)])
    with Running(site):
        assert_posteriors(site, [1, 2])


def test_state_is_restored_after_the_broker_has_compacted_it(site):
    topic, xs = site.topics.of("state"), [0.5, -0.5, 1.0] * 3333
    eager = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0.01"}
    site.admin.create_topic(topic, 1, {"cleanup.policy": "compact"} | eager)
    wait_for(lambda: site.admin.partition_count(topic))

    def is_compacted():
        xs.append(0.0)
        site.send([("a", 0.0)])  # only a write closes a segment
        site.events("posteriors", len(xs))
        records = site.admin.read(topic, 0, 0, site.admin.ends(topic, [0])[0])
        keys = {record.key for record in records if record.value}
        return b"series/a" in keys and b"journal/0" not in keys

    with Running(site):
        site.send([("a", {"values": xs})])
        wait_for(is_compacted)
    site.send([("a", 2.0)])
    with Running(site):
        assert_posteriors(site, [*xs, 2.0])


@pytest.mark.parametrize("client", CLIENTS)
def test_series_of_16_mb_outlive_a_crash_between_their_parts(broker, client, monkeypatch):
    monkeypatch.setattr("streamhsmm_connectors.kafka.state._LEAST_COST_TO_SWEEP", 0)
    base, keys = base_edition(wide(), Settings(256)), "ad"  # one in each partition
    xs = np.random.default_rng(0).normal(size=(2, 301, 256)).round(2)
    crashed, sizes = threading.Event(), []

    def commit(real, writes, offsets):
        size = sum(len(value or b"") for parcel in writes for value in parcel.values)
        if size > 16_000_000 and not crashed.is_set():
            crashed.set()
            producer, (topic, partition, names, values) = real.__self__._producer, writes[-1]
            write = producer.produce if client == "confluent" else producer.send
            producer.begin_transaction()
            for name, value in list(zip(names, values, strict=True))[:10]:
                write(topic, value, name, partition=partition)
            producer.flush(PATIENCE)
            raise BrokerError("crashed")
        real(writes, offsets)
        sizes.append(size)

    def send(steps):
        site.send((key, {"values": x[steps].tolist()}) for key, x in zip(keys, xs, strict=True))
        return by_key(site.events("posteriors", 2 * steps.stop))

    with Site(broker, client, partitions=2) as site:
        topic = site.topics.of("state")
        site.admin.create_topic(topic, 2, {"cleanup.policy": "compact"})  # of the default limit
        wait_for(lambda: site.admin.partition_count(topic))
        with Running(site, commit=commit, base=base):
            send(slice(0, 150))
            send(slice(150, 300))
        assert crashed.is_set()
        assert sum(size > 16_000_000 for size in sizes) == 2
        with Running(site, base=base):
            found = send(slice(300, 301))
    for key, x in zip(keys, xs, strict=True):
        expected = sh.Detector(base.model, max_run_lengths=256).update_many(x).log_predictive
        assert [event["log_predictive"] for event in found[key]] == expected.tolist()


def test_a_failure_between_the_transactions_of_one_poll_neither_loses_nor_repeats(
    broker, monkeypatch
):
    monkeypatch.setattr("streamhsmm_connectors.kafka.processing._TRANSACTION_STATE_BYTES", 1)
    attempts = []

    def commit(real, writes, offsets):
        attempts.append(offsets)
        if len(attempts) == 2:
            raise BrokerError("no answer")
        real(writes, offsets)

    with Site(broker, partitions=2) as site:
        site.send([("a", 1), ("d", 1)])
        with Running(site, commit=commit):
            site.events("posteriors", 2)
            site.send([("a", 2), ("d", 2)])
            found = by_key(site.events("posteriors", 4))
    assert found == {key: library_events(key, [1, 2])["posteriors"] for key in "ad"}
    assert {len(offsets) for offsets in attempts} == {1}


@pytest.mark.parametrize("lands", [False, True])
def test_a_commit_of_unknown_outcome_neither_loses_nor_repeats(site, lands, monkeypatch):
    """Nor is the next transaction written, though it has been made ready."""
    monkeypatch.setattr("streamhsmm_connectors.kafka.processing._TRANSACTION_NUMBERS", 1)
    reached = []

    def commit(real, writes, offsets):
        reached.append(offsets[0])
        if len(reached) != 2 or lands:
            real(writes, offsets)
        if len(reached) == 2:
            raise BrokerError("no answer")

    site.send(("a", x) for x in range(4))
    with Running(site, commit=commit):
        assert_posteriors(site, [0, 1, 2, 3])
    assert reached == ([1, 2, 3, 4] if lands else [1, 2, 2, 3, 4])


def test_a_restart_with_another_model_keeps_the_belief(site):
    site.send([("a", 1)])
    with Running(site):
        site.events("posteriors", 1)
    site.send([("a", 2)])
    with Running(site, base=base_edition(two_levels())):
        found = site.events("posteriors", 2)[1]
    expected = library_events("a", [1, 2], [0, 1], {0: None, 1: two_levels()})["posteriors"][1]
    assert found == expected | {"model_version": 0}


def test_lasting_failure_ends_the_worker_with_the_reason(site):
    site.send([("a", 1)])
    worker = Running(site, commit=mock.Mock(side_effect=BrokerError("no room")), give_up_after=0.1)
    with pytest.raises(BrokerError, match=r"no progress for 0\.1 seconds"):
        worker.end.result(PATIENCE)
    assert worker.health.why_unready() == "not connected to the broker"


def test_topics_that_would_lose_data_are_refused(site):
    mistakes = [
        ("state", 2, {}, "cleanup.policy=compact, not delete"),
        ("models", 1, {}, "retention.ms=-1"),
        ("models", 2, {"retention.ms": "-1"}, "must have 1 partition"),
        ("rejected", 1, {"max.message.bytes": "1000"}, "max.message.bytes"),
    ]
    source = f"{site.topics.name}-wide"
    site.admin.create_topic(source, 2, {})
    with contextlib.closing(connect(site.client, site.admin.settings)) as client:
        with pytest.raises(ValueError, match="topic absent does not exist"):
            Topics("absent", site.topics.name).prepare(client, [])
        for number, (kind, partitions, config, reason) in enumerate(mistakes):
            topics = Topics(source, f"{site.topics.name}-{number}")
            client.create_topic(topic := topics.of(kind), partitions, config)
            wait_for(lambda topic=topic: client.partition_count(topic))
            with pytest.raises(ValueError, match=reason):
                topics.prepare(client, [])
