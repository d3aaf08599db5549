import random
import re
from hashlib import sha256

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm.filter.settings import Settings
from streamhsmm.model.default import default_model
from streamhsmm_connectors.kafka import state, state_format
from streamhsmm_connectors.kafka.client import Record
from streamhsmm_connectors.kafka.models import Edition
from streamhsmm_connectors.kafka.topics import MAX_RECORD_BYTES

from . import state_sample
from .offline import Partition
from .reference import KINDS, library_events, two_levels, wide

SWEPT = {"values": [0.5, -0.5] * 5000}  # enough to be snapshot at once


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(state_format, "PART_BYTES", 1000)


def series_records(partition):
    return {key for key in partition.compacted() if key.startswith((b"series/", b"part/"))}


@pytest.mark.parametrize("seed", range(4))
def test_a_restart_after_any_transaction_changes_no_result(seed, monkeypatch, small_parts):
    # Sweeps that come often and take several transactions.
    monkeypatch.setattr(state, "_LEAST_COST_TO_SWEEP", 500)
    monkeypatch.setattr(state, "_SNAPSHOT_COST", 30)
    monkeypatch.setattr(state, "_SWEEP_BYTES", 3000)
    monkeypatch.setattr(state, "_DELETIONS", 3)
    rng, keys = random.Random(seed), "abcdefgh"
    steady, restarted = Partition(expire_after=10**6), Partition(expire_after=10**6)
    for turn in range(120):
        if rng.random() < 0.1:
            model, key = rng.choice([None, two_levels(turn)]), rng.choice([None, *"abc"])
            steady.publish(model, key)
            restarted.publish(model, key)
        records = [
            (rng.choice(keys), None if rng.random() < 0.02 else rng.gauss(turn // 20 % 2 * 5, 1))
            for _ in range(rng.randint(1, 20))
        ]
        steady.send(records)
        restarted.send(records)
        if rng.random() < 0.4:
            restarted.restart(compacted=rng.random() < 0.5)
    assert any(key.startswith(b"part/") for key in restarted.compacted())
    for kind in KINDS:
        assert restarted.events(kind) == steady.events(kind)


@pytest.mark.parametrize(
    "last", [{"values": [9]}, {"values": [9.5, 8.5] * 5000}], ids=["journal", "snapshot"]
)
def test_a_summary_outlives_a_restart_and_goes_with_its_series(last):
    partition = Partition()
    partition.send([("a", {"values": [0.5, -0.5] * 50}), ("a", {"values": [9.5, 8.5] * 50})])
    partition.send([("a", last)])
    partition.restart(compacted=True)
    summary, (alarm,) = partition.state.summary("a"), partition.events("alarms")
    assert (summary.pop("last_alarm"), alarm["offset"]) == (alarm, 1)
    events = partition.events("posteriors")[-1] | partition.events("forecasts")[-1]
    assert summary == {name: events[name] for name in state_format.LATEST}
    partition.send([("a", None)])
    assert b"alarm/a" not in partition.compacted()


def test_the_model_of_workers_of_format_1_is_found_in_their_state():
    charter = state_format.find_charter(Record(0, 0, *pair) for pair in state_sample.load(1))
    assert (charter.input, charter.base.model) == ("feed", default_model())


def test_the_state_stays_small_however_long_the_stream():
    partition, rng, sizes = Partition(kinds=()), np.random.default_rng(0), []
    for turn in range(200):
        if turn % 20 == 0:
            partition.publish(two_levels(turn / 1000))
        partition.send((f"key-{k}", {"values": rng.normal(size=10).tolist()}) for k in range(100))
        sizes.append(sum(map(len, partition.compacted().values())))
    assert max(sizes[100:]) < 1.2 * max(sizes[:50])
    assert sum(key.startswith(b"model/") for key in partition.compacted()) <= 2
    written = sum(len(value or b"") for _, value in partition.written["name.state"])
    assert written / 200_000 < 60


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("ending", [("a", None), ("another", 1)], ids=["deleted", "expired"])
def test_a_forgotten_series_leaves_the_topic(ending, restarts, small_parts):
    partition = Partition(kinds=(), expire_after=60)
    partition.send([("a", SWEPT)])
    assert {b"series/a", b"part/1/a"} < series_records(partition)
    if restarts:
        partition.restart()
    partition.send([ending], time=100_000)
    assert not series_records(partition)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("deletions", [[], [("a", None)]], ids=["refitted", "begun again"])
def test_a_series_that_shrinks_leaves_no_parts_behind(deletions, restarts, small_parts):
    partition = Partition(kinds=())
    partition.send([("a", SWEPT)])
    before = series_records(partition)
    if restarts:
        partition.restart()
    partition.publish(two_levels())
    partition.send([*deletions, ("a", SWEPT)])
    snapshot = partition.state.fleet.snapshot("a")[1]
    assert len(series_records(partition)) == -(-len(snapshot) // 1000) < len(before)
    partition.restart(compacted=True)
    assert partition.state.fleet.snapshot("a")[1] == snapshot


def test_no_series_name_is_taken_for_a_part_of_another(small_parts):
    partition, keys = Partition(kinds=()), ["a", "1/a", "a/1", "part/1/a", "", "/"]
    for scale, key in enumerate(keys, 1):
        partition.send([(key, {"values": [scale * x for x in SWEPT["values"]]})])
    snapshots = [partition.state.fleet.snapshot(key)[1] for key in keys]
    partition.restart(compacted=True)
    assert [partition.state.fleet.snapshot(key)[1] for key in keys] == snapshots


@pytest.mark.parametrize(
    ("model", "slots", "least"),
    [(default_model((256,)), 16, 1_000_000), (wide(), 256, 16_000_000)],
    ids=["default", "wide"],
)
def test_a_large_series_is_restored_from_records_of_ordinary_size(model, slots, least, monkeypatch):
    monkeypatch.setattr(state, "_LEAST_COST_TO_SWEEP", 0)
    base, key = Edition.base(model, Settings(slots)), "k" * 1024
    xs = np.random.default_rng(0).normal(size=(300, 256))
    partition = Partition(base.model, base.settings, kinds=())
    for rows in np.split(xs, 2):
        partition.send((key, x) for x in rows.tolist())
    sizes = [len(name) + len(value) for name, value in partition.compacted().items()]
    assert max(sizes) < MAX_RECORD_BYTES
    assert sum(sizes) > least
    partition.restart(compacted=True)
    detector = sh.Detector(model, max_run_lengths=slots)
    detector.update_many(xs)
    assert sha256(partition.state.fleet.snapshot(key)[1]).digest() == (
        sha256(detector.to_bytes()).digest()
    )


def test_a_state_past_the_limit_is_refused_at_the_start_and_in_a_published_model():
    reason = r"state takes \d+ bytes, and the limit is 32000000.*--max-run-lengths"
    with pytest.raises(ValueError, match=reason):
        Edition.base(None, Settings(200_000))
    partition = Partition(two_levels(), Settings(200_000))
    assert not partition.publish(two_levels(1))
    (refusal,) = partition.publish(default_model())
    assert re.search(reason, refusal.reason)
    assert partition.catalog.version == 1


def test_long_keys_still_fit_in_a_record():
    partition, rng = Partition(kinds=()), random.Random(0)
    keys = ["".join(chr(rng.randrange(0x10000, 0x20000)) for _ in range(256)) for _ in range(1500)]
    partition.send((key, 1) for key in keys)
    assert max(len(value) for value in partition.compacted().values()) < MAX_RECORD_BYTES
    partition.restart()
    assert len(partition.state.fleet) == 1500


@pytest.mark.parametrize(
    ("key", "damage", "reason"),
    [
        (b"journal/0", lambda value: None, "incomplete"),
        (b"journal/0", lambda value: value[:-8], "damaged|Unterminated|Expecting"),
        (b"head", lambda value: b"3" + value[1:], "format '3', and this release reads 1 to 2"),
        (b"head", lambda value: value.replace(b"feed", b"other"), "input topic other"),
    ],
)
def test_state_that_cannot_be_trusted_is_refused(key, damage, reason):
    partition = Partition()
    partition.send([("a", 1)])
    partition.written["name.state"].append((key, damage(partition.compacted()[key])))
    with pytest.raises(ValueError, match=reason):
        partition.restart()


@pytest.mark.parametrize(
    ("key", "source", "reason"),
    [
        (b"part/1/a", None, r"holds \d+ parts of 'a', which has \d+"),
        (b"part/99/a", b"part/1/a", r"holds \d+ parts of 'a', which has \d+"),
        (b"part/1/a", b"part/2/a", "checksum does not match"),
        (b"series/a", None, "parts of 'a', but not that series"),
    ],
)
def test_parts_that_do_not_make_a_snapshot_are_refused(key, source, reason, small_parts):
    partition = Partition(kinds=())
    partition.send([("a", SWEPT)])
    partition.written["name.state"].append((key, source and partition.compacted()[source]))
    with pytest.raises(ValueError, match=reason):
        partition.restart()


@pytest.mark.parametrize("version", range(1, state_format.FORMAT + 1))
def test_the_sample_of_each_format_is_restored(version):
    partition, count = Partition(), len(state_sample.SERIES) + 1
    partition.written["name.state"] = state_sample.load(version)
    kinds = {key.partition(b"/")[0] for key in partition.compacted()}
    assert kinds == {b"head", b"model", b"series", b"journal"} | (
        {b"part"} if version > 1 else set()
    )
    partition.restart()
    partition.publish(state_sample.MODELS[1], "fitted")
    partition.send([("fitted", 2.0), ("default", 2.0), ("deleted", 2.0)])
    assert partition.places() == [("fitted", count), ("default", count), ("deleted", 0)]
    xs = [*state_sample.SERIES, 1.5, 2.0]
    expected = library_events("fitted", xs, [1] * len(xs), state_sample.MODELS)["posteriors"][-1]
    found = partition.events("posteriors")[0]
    assert found["regime_probs"] == pytest.approx(expected["regime_probs"])
    partition.restart()  # from records of that format and of the newest
    partition.send([("fitted", None), ("default", None)])
    assert not series_records(partition)
