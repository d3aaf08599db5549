import random

import numpy as np
import pytest

from streamhsmm_connectors.kafka import state
from streamhsmm_connectors.kafka.topics import MAX_RECORD_BYTES

from . import state_sample
from .offline import Partition
from .reference import KINDS, library_events, two_levels


@pytest.mark.parametrize("seed", range(4))
def test_a_restart_after_any_transaction_changes_no_result(seed, monkeypatch):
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
    assert any(key.startswith(b"series/") for key in restarted.compacted())
    for kind in KINDS:
        assert restarted.events(kind) == steady.events(kind)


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


def test_a_deleted_series_leaves_the_topic():
    partition = Partition(kinds=())
    partition.send([("a", {"values": [1] * 10_000})])
    assert b"series/a" in partition.compacted()
    partition.send([("a", None)])
    assert b"series/a" not in partition.compacted()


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
        (b"head", lambda value: b"2" + value[1:], "format '2', and this release reads 1"),
        (b"head", lambda value: value.replace(b"feed", b"other"), "input topic other"),
    ],
)
def test_state_that_cannot_be_trusted_is_refused(key, damage, reason):
    partition = Partition()
    partition.send([("a", 1)])
    partition.written["name.state"].append((key, damage(partition.compacted()[key])))
    with pytest.raises(ValueError, match=reason):
        partition.restart()


def test_the_sample_of_format_1_is_restored():
    partition, count = Partition(), len(state_sample.SERIES) + 1
    partition.written["name.state"] = state_sample.load()
    kinds = {key.partition(b"/")[0] for key in partition.compacted()}
    assert kinds == {b"head", b"model", b"series", b"journal"}
    partition.restart()
    partition.publish(state_sample.MODELS[1], "fitted")
    partition.send([("fitted", 2.0), ("default", 2.0), ("deleted", 2.0)])
    assert partition.places() == [("fitted", count), ("default", count), ("deleted", 0)]
    xs = [*state_sample.SERIES, 1.5, 2.0]
    expected = library_events("fitted", xs, [1] * len(xs), state_sample.MODELS)["posteriors"][-1]
    found = partition.events("posteriors")[0]
    assert found["regime_probs"] == pytest.approx(expected["regime_probs"])
