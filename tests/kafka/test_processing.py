import json
import time
from unittest import mock

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm.filter.settings import Settings
from streamhsmm_connectors.kafka.client import Record
from streamhsmm_connectors.kafka.models import lots_of, publication
from streamhsmm_connectors.kafka.processing import Outcome, portions, transactions
from streamhsmm_connectors.kafka.reader import Reader
from tests.models import mixed_changes

from .offline import Partition
from .reference import KINDS, by_key, library_events, two_levels

JUMP = np.random.default_rng(0).normal(6 * (np.arange(80) >= 50)).tolist()


def model_of(emission, **rest):
    duration = {"family": "geometric", "mean": 50}
    regime = {"name": "only", "emission": emission, "duration": duration}
    return sh.Model.from_dict({"regimes": [regime], **rest})


def test_every_form_of_record_gives_the_librarys_events():
    partition = Partition()
    partition.send(
        [
            ("ü", 3),
            ("ü", {"value": 2.5, "timestamp": "2024-01-02", "unit": "ignored"}),
            ("ü", b"null"),
            ("ü", b"NaN"),
            ("ü", {"values": [None, *JUMP], "timestamp": 17}),
        ]
    )
    timestamps = [None, "2024-01-02", None, None] + [17] * 81
    places = [(0, min(index, 4)) for index in range(85)]
    expected = library_events(
        "ü", [3, 2.5, None, None, None, *JUMP], None, None, timestamps, places
    )
    assert expected["alarms"]
    for kind in KINDS:
        assert partition.events(kind) == expected[kind]
        assert {key for key, _ in partition.written[f"name.{kind}"]} == {"ü".encode()}


@pytest.mark.parametrize("settings", [{}, {"every": 1, "incidents": True}], ids=["plain", "timed"])
@pytest.mark.parametrize(
    "odd",
    [
        None,
        ("counts", 2.5),
        ("vector", 1),
        ("published vector", 1),
        ("a", True),
        ("a", {"value": 1, "timestamp": 2**64}),
        ("a", {"value": 1, "timestamp": "soon \ud800"}),
        ("a", {"value": 1, "op": "d", "before": None, "after": None}),
    ],
)
def test_plain_records_are_taken_at_once_as_they_would_be_one_by_one(odd, settings, monkeypatch):
    records = [("a", {"value": x, "timestamp": tick}) for tick, x in enumerate(JUMP)]
    records[5:5] = [("counts", 3), ("new", b"null"), ("é", {"value": None}), *filter(None, [odd])]

    def run():
        partition = Partition(settings=Settings(**settings), kinds=(*KINDS, "incidents"))
        partition.publish(model_of({"family": "poisson", "rate": 3}), "counts")
        vector = model_of({"family": "gaussian", "mean": [0, 0], "variance": [1, 1]})
        partition.publish(vector, "published vector")
        partition.send([("vector", [1, 2]), ("a", 0)])
        with mock.patch.object(Reader, "read", wraps=partition.service.reader.read) as read:
            outcome = partition.send(records, time=50_000)
        return read.called, outcome.newcomers, partition.written

    was_slow, *found = run()
    monkeypatch.setattr(Reader, "read_at_once", lambda *_: None)
    assert found == list(run()[1:])
    assert odd or not was_slow


def test_late_and_repeated_timestamps_are_taken_in_order_of_arrival():
    partition, timestamps = Partition(), [5, 5, 2]
    partition.send(("a", {"value": x, "timestamp": t}) for x, t in enumerate(timestamps))
    expected = library_events("a", [0, 1, 2], timestamps=timestamps)
    assert partition.events("posteriors") == expected["posteriors"]


UNREADABLE = {
    "has no key": (None, 1),
    "not UTF-8": (b"\xff", 1),
    "key is longer than 1024": ("k" * 1025, 1),
    "not JSON: Expecting": ("a", b""),
    "not JSON: 'utf-8'": ("a", b"\xff\x1b"),
    "not JSON: Extra": ("a", b"1 2"),
    "'12', not a number": ("a", "12"),
    "is inf": ("a", b"1e999"),
    "too large for a float": ("a", 10**400),
    "has 2 channels": ("a", [1, 2]),
    "more than 256 channels": ("new", [0] * 257),
    "must have 1 to": ("a", []),
    "not a number": ("a", b"[" * 200 + b"]" * 200),
    "nested too deeply": ("a", b"[" * 100_000),
    "longer than 1000000": ("a", b" " * 10**6 + b"1"),
    'one of "value" and "values"': ("a", {"value": 1, "values": [1]}),
    "list of 1 to 10000": ("a", {"values": [0] * 10_001}),
    "values[1] is 'x'": ("a", {"values": [1, "x"]}),
    '"timestamp" must be': ("a", {"value": 1, "timestamp": {"at": 1}}),
    "at most 64 characters": ("a", {"value": 1, "timestamp": "t" * 65}),
}


@pytest.mark.parametrize("reason", UNREADABLE)
def test_an_unreadable_record_is_rejected_and_leaves_no_trace(reason):
    partition = Partition()
    partition.send([("a", 1), UNREADABLE[reason], ("a", 2)])
    (rejected,) = partition.events("rejected")
    assert reason in rejected["reason"]
    assert (rejected["topic"], rejected["partition"], rejected["offset"]) == ("feed", 0, 1)
    assert len(json.dumps(rejected)) < 2000
    assert partition.events("posteriors") == library_events("a", [1, 2])["posteriors"]


@pytest.mark.parametrize(
    ("model", "good", "bad"),
    [
        (model_of({"family": "poisson", "rate": 3}), 2, 2.5),
        (model_of({"family": "gaussian", "mean": [0, 0], "variance": [1, 1]}), [1, None], 1),
        (model_of({"family": "gaussian", "mean": 0, "variance": 1}, transform="log_return"), 1, 0),
    ],
)
def test_the_model_decides_what_is_an_observation(model, good, bad):
    partition = Partition(model)
    partition.send([("a", good), ("a", bad), ("a", b"null"), ("a", {"values": [good, good]})])
    partition.restart()
    partition.send([("a", good)])
    assert [event["offset"] for event in partition.events("rejected")] == [1]
    expected = sh.Detector(model).update_many([good, None, good, good, good]).log_predictive
    assert [e["log_predictive"] for e in partition.events("posteriors")] == expected.tolist()


@pytest.mark.parametrize("model", [None, sh.Model.default(4)], ids=["default", "period"])
@pytest.mark.parametrize("together", [False, True])
def test_each_series_takes_its_channels_from_its_first_value(model, together):
    partition = Partition(model)
    records = [("v", b"null"), ("s", 1), ("v", [1, 2]), ("s", [1, 2]), ("v", 3), ("v", [2, None])]
    for lot in [records] if together else ([record] for record in records):
        partition.send(lot)
        partition.restart()
    assert [event["offset"] for event in partition.events("rejected")] == [3, 4]
    detector, found = sh.Detector(model), by_key(partition.events("forecasts"))
    expected = [detector.update(x).forecast_mean for x in (None, [1, 2], [2, None])]
    assert [event["forecast_mean"] for event in found["v"][1:]] == np.array(expected[1:]).tolist()


def test_a_published_model_is_only_for_series_with_its_channels():
    partition = Partition()
    partition.publish(two_levels())
    partition.send([("s", 1), ("v", [1, 2])])
    assert [event["model_version"] for event in partition.events("posteriors")] == [1, 0]


def test_a_publication_may_name_its_series_and_its_threshold():
    catalog, keys = Partition().catalog, [f"sensor-{number}" for number in range(20_000)]
    values = [publication(lot, two_levels(), 0.5) for lot in lots_of(keys)]
    assert 1 < len(values) < 5
    assert not catalog.take([Record(i, 0, None, value) for i, value in enumerate(values)], 9)
    assert {catalog.edition_for(key).settings.threshold for key in keys} == {0.5}
    assert catalog.edition_for("another") is catalog.base


def test_a_tombstone_starts_its_series_afresh():
    partition = Partition()
    partition.send([("a", 1), ("b", 1), ("a", None), ("b", 2), ("a", 2), ("unknown", None)])
    assert partition.places() == [("a", 0), ("b", 0), ("b", 1), ("a", 0)]
    assert not partition.events("rejected")


def test_a_silent_series_expires_by_the_inputs_clock_even_across_a_restart():
    partition = Partition(expire_after=60)
    partition.send([("silent", 1), ("slow", 1)], time=1_000_000)
    partition.send([("slow", 1)], time=1_050_000)
    partition.restart()
    assert partition.send([("busy", 1)], time=1_070_000).forgotten == ["silent"]
    partition.send([("silent", 1), ("slow", 1)], time=1_071_000)
    assert partition.places()[-2:] == [("silent", 0), ("slow", 2)]


def test_a_timestamp_from_the_future_expires_nothing():
    partition, now = Partition(expire_after=86_400), int(1000 * time.time())
    partition.send([("a", 1)], time=now)
    assert not partition.send([("b", 1)], time=2 * now).forgotten


def test_latest_keeps_each_series_last_result_and_every_alarm():
    partition = Partition(latest_only=True)
    partition.send([("a", {"values": JUMP}), ("b", 1), ("b", 2)])
    assert partition.places() == [("a", 79), ("b", 1)]
    assert partition.events("alarms") == library_events("a", JUMP)["alarms"]


def test_alarms_alone():
    partition = Partition(kinds=("alarms",))
    partition.send([("a", {"values": JUMP})])
    assert partition.written.keys() == {"name.alarms", "name.state"}


@pytest.mark.parametrize("compacted", [False, True])
def test_a_waiting_alarm_outlives_restarts_and_a_new_model(compacted):
    partition = Partition(settings=Settings(min_change=0.1, direction="up", min_duration=30))
    for turn, values in enumerate(np.split(mixed_changes(), 50)):
        partition.send([("a", {"values": values.tolist()})])
        partition.restart(compacted)
        if turn == 30:
            partition.publish(two_levels(100, 140))
    [alarm] = partition.events("alarms")
    assert (alarm["changed_at"], alarm["detected_at"], alarm["model_version"]) == (300, 329, 1)


def test_a_service_with_state_can_be_given_a_min_duration():
    before, after = Partition(), Partition(settings=Settings(min_duration=20))
    before.send([("a", {"values": JUMP[:40]})])
    after.written = before.written
    after.restart()
    after.send([("a", {"values": JUMP[40:]})])
    assert [(a["changed_at"], a["detected_at"]) for a in after.events("alarms")] == [(50, 69)]


def test_a_series_runs_the_newest_model_that_is_for_it():
    models = {0: None, 1: two_levels(), 2: two_levels(1, 5), 3: None}
    partition = Partition()
    for turn, key in enumerate([None, "b", None, None]):
        partition.send((name, x) for x in JUMP[20 * turn : 20 * turn + 20] for name in "ab")
        assert not partition.publish(models.get(turn + 1), key)
    found = by_key(partition.events("posteriors"))
    for key, versions in {"a": [0, 1, 1, 3], "b": [0, 1, 2, 3]}.items():
        expected = library_events(key, JUMP, np.repeat(versions, 20).tolist(), models)
        assert found[key] == expected["posteriors"]


def test_a_switch_raises_no_burst_of_alarms():
    partition, rng = Partition(), np.random.default_rng(1)
    for model in (two_levels(), two_levels(0.1, 5), None, None):
        partition.send((f"{key}", {"values": rng.normal(size=100).tolist()}) for key in range(50))
        partition.publish(model)
    soon_after = [
        a for a in partition.events("alarms") if a["index"] >= 100 > a["index"] % 100 * 10
    ]
    assert len(soon_after) <= 2


BROKEN = {
    "not JSON": b"{",
    "expected an object": b"[]",
    "reads format 1 to 2": b'{"format": 3, "key": null, "model": null}',
    '"key" must be': b'{"format": 1, "key": [], "model": null}',
    "regimes": b'{"format": 1, "key": null, "model": {"regimes": 3}}',
}


@pytest.mark.parametrize("reason", BROKEN)
def test_a_broken_model_is_refused(reason):
    catalog = Partition().catalog
    ((version, found),) = catalog.take([Record(6, 0, None, BROKEN[reason])], 7)
    assert (version, catalog.version, catalog.offset) == (7, 0, 7)
    assert reason in found


def test_a_model_of_other_channels_is_refused():
    model = model_of({"family": "gaussian", "mean": [0, 0], "variance": [1, 1]})
    assert "2 channels" in Partition(two_levels()).publish(model)[0].reason


def test_partitions_share_a_transaction_until_their_state_is_large():
    sizes = [10, 10, 20_000_000, 5_000_000, 5_000_000, 10]
    outcomes = (Outcome(p, 0, state={b"key": bytes(size)}) for p, size in enumerate(sizes))
    groups = [[outcome.partition for outcome in group] for group in transactions(outcomes)]
    assert groups == [[0, 1, 2], [3, 4], [5]]


def test_portions_are_bounded_and_hold_each_new_record_once():
    value = json.dumps({"values": [0] * 8000}).encode()
    records = [Record(offset, 0, b"a", value) for offset in (3, 4, 5, 4, 5, 6, 7, 8)]
    cut = portions({0: records, 1: records}, {0: 4})
    offsets = [{p: [r.offset for r in lot] for p, lot in portion.items()} for portion in cut]
    assert offsets == [{0: [4, 5, 6]}, {0: [7, 8]}]
