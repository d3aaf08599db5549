"""`min_change`, `direction` and `min_duration`, as a detector's user meets them."""

import dataclasses
import json
import pickle
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamhsmm as sh
from streamhsmm.filter import policy
from tests import models

VALUES = models.mixed_changes()
ALL = {"min_change": 0.1, "direction": "up", "min_duration": 30}
LEVELS = sh.Model.from_dict(
    models.model_of([models.gaussian(mean) for mean in (100, 107, 140, 150)], models.geometric(100))
)
SAMPLE = Path(__file__).parents[1] / "samples" / "waiting-alarm.snapshot"
either_model = pytest.mark.parametrize("model", [None, LEVELS], ids=["default", "given"])


def alarms(values, model=None, **settings):
    return sh.Detector(model, **settings).update_many(values).alarms


def waiting(model=LEVELS):
    """A detector that holds back the change at 300."""
    detector = sh.Detector(model, **ALL)
    assert not detector.update_many(VALUES[:310]).alarms
    return detector


@either_model
@pytest.mark.parametrize(
    ("settings", "dates"),
    [
        ({}, [100, 110, 200, 300, 400]),
        ({"min_change": 0.1}, [100, 110, 300, 400]),
        ({"direction": "up"}, [100, 200, 300]),
        ({"direction": "down"}, [110, 400]),
        ({"min_duration": 30}, [200, 300, 400]),
        (ALL, [300]),
    ],
)
def test_each_setting_mutes_its_own_changes(model, settings, dates):
    assert [alarm.changed_at for alarm in alarms(VALUES, model, **settings)] == dates


@either_model
def test_a_delayed_alarm_differs_only_in_its_time_and_the_steps_not_at_all(model):
    plain, choosy = (sh.Detector(model, **each).update_many(VALUES) for each in ({}, ALL))
    assert choosy.alarms == [dataclasses.replace(plain.alarms[3], detected_at=329)]
    for name in "regime_probs", "run_length", "change_prob", "log_predictive", "forecast_mean":
        assert_array_equal(getattr(choosy, name), getattr(plain, name))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("last", "expected"), [(100, []), (120, [(210, 100, 120)])])
def test_an_excursion_ends_at_the_old_level_or_at_a_third(channels, last, expected):
    levels = np.repeat([100, 160, last], [200, 10, 100])[:, None]
    values = levels + np.random.default_rng(0).normal(size=(len(levels), channels))
    found = [(a.changed_at, a.before, a.after) for a in alarms(values.squeeze(), min_duration=30)]
    assert found == [pytest.approx(alarm, abs=2) for alarm in expected]


def test_a_gap_counts_towards_the_duration_but_raises_no_alarm():
    values = VALUES.copy()
    values[320:335] = np.nan
    assert [alarm.detected_at for alarm in alarms(values, LEVELS, **ALL)] == [335]


@pytest.mark.parametrize("transform", ["difference", "log_return"])
def test_under_a_transform_the_share_is_of_the_feeds_own_level(transform):
    slope = 2.0 if transform == "difference" else 0.002
    content = models.low_and_high(0, slope, (slope / 10) ** 2, 100) | {"transform": transform}
    moved = np.cumsum(np.repeat([0, slope], 100))
    values = 1000 + moved if transform == "difference" else 1000 * np.exp(moved)
    [alarm] = alarms(values, sh.Model.from_dict(content), min_change=0.099)
    assert (alarm.changed_at, alarm.detected_at) == (100, 149)


@either_model
def test_no_cut_snapshot_pickle_or_peek_changes_the_results(model):
    detector, steps = sh.Detector(model, **ALL), []
    for i, x in enumerate(VALUES):
        detector.peek(0.0)
        steps.append(detector.update(float(x)))
        if i % 7 == 0:
            detector = sh.Detector.from_bytes(detector.to_bytes(), model)
        if i % 11 == 0:
            detector = pickle.loads(pickle.dumps(detector))
    assert steps == list(sh.Detector(model, **ALL).update_many(VALUES))
    assert {name: getattr(detector, name) for name in ALL} == ALL


def test_each_key_waits_for_itself():
    fleet, rows = sh.KeyedDetector(**ALL), np.column_stack([VALUES, np.roll(VALUES, 5)])[5:]
    assert not fleet.update_many(["a", "b"] * 310, rows[:310].ravel()).alarms
    fleet = pickle.loads(pickle.dumps(fleet))
    fleet.set_model(LEVELS)
    found = fleet.update_many(["a", "b"] * 50, rows[310:360].ravel()).alarms
    assert [(a.key, a.changed_at, a.detected_at) for a in found] == [
        ("a", 295, 324),
        ("b", 300, 329),
    ]
    assert {name: getattr(fleet, name) for name in ALL} == ALL


def test_a_waiting_alarm_follows_its_regimes_into_a_new_model():
    content = models.model_of([models.gaussian(140), models.gaussian(107)], models.geometric(100))
    content["regimes"][0]["name"] = "new"
    detector = waiting()
    detector.set_model(sh.Model.from_dict(content))
    [alarm] = detector.update_many(VALUES[310:400]).alarms
    assert (alarm.detected_at, alarm.from_regime, alarm.to_regime) == (329, "b", "new")


def test_a_restored_series_takes_the_fleets_settings():
    for settings, times in ({"min_duration": 50}, [349]), ({}, []):
        fleet = sh.KeyedDetector(LEVELS, **settings)
        fleet.restore("a", waiting().to_bytes())
        found = fleet.update_many(["a"] * 80, VALUES[310:390]).alarms
        assert [alarm.detected_at for alarm in found] == times


def test_a_saved_sample_still_tells_its_alarm():
    [alarm] = sh.Detector.from_bytes(SAMPLE.read_bytes(), LEVELS).update_many(VALUES[310:]).alarms
    assert (alarm.changed_at, alarm.detected_at, alarm.before, alarm.after) == (300, 329, 107, 140)


def forged(word=None, value=None, **header):
    """A waiting detector's snapshot, with another word in its section or another header."""
    data = waiting().to_bytes()
    end = 10 + struct.unpack_from("<I", data, 6)[0]
    text = json.dumps(json.loads(data[10:end]) | header).encode()
    numbers = np.frombuffer(data[end:-4], "<f8").copy()
    if word:
        numbers[policy.Held.dtype.names.index(word) - policy.WORDS] = value
    body = data[:6] + struct.pack("<I", len(text)) + text + numbers.tobytes()
    return body + struct.pack("<I", zlib.crc32(body))


@pytest.mark.parametrize("word", ["status", "channel", "change", "to_regime", "changed_at"])
@pytest.mark.parametrize("value", [-1, 1000, np.nan])
def test_an_impossible_waiting_alarm_is_refused(word, value):
    with pytest.raises(sh.SnapshotError, match="holds back is impossible"):
        sh.Detector.from_bytes(forged(word, value), LEVELS)


@pytest.mark.parametrize(
    "sections", [[], {}, {"policy": -1}, {"policy": 10**9}, {"policy": 1, "x": policy.WORDS - 1}]
)
def test_wrong_sections_are_refused(sections):
    with pytest.raises(sh.SnapshotError, match="malformed"):
        sh.Detector.from_bytes(forged(sections=sections), LEVELS)


@pytest.mark.parametrize("kind", [sh.Detector, sh.KeyedDetector])
def test_the_settings_are_off_by_default_and_read_only(kind):
    for detector in kind(), kind(min_change=None, direction="both", min_duration=None):
        assert (detector.min_change, detector.direction, detector.min_duration) == (0, None, 0)
    for name, value in ALL.items():
        with pytest.raises(AttributeError):
            setattr(detector, name, value)


@pytest.mark.parametrize("kind", [sh.Detector, sh.KeyedDetector])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("min_change", [-0.1, np.nan, np.inf, "10%", True]),
        ("direction", ["upward", "", 1, ["up"]]),
        ("min_duration", [-1, 2.5, np.inf, "30", True, 10**30]),
    ],
)
def test_a_bad_value_is_refused_by_name(kind, name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name}: "):
            kind(**{name: value})
