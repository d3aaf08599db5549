"""A learner gives the same results however it is driven, saved and restored."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamhsmm as sh
from streamhsmm.detector import snapshot
from streamhsmm.regimes.state import SECTION, Learned
from tests.regimes.simulated import creep, steps
from tests.regimes.test_starting import PUMP

VALUES = steps([0, 8, 0, 20, 30, 8, 40, 0, 20], 70)
VALUES[[0, 75, 200, 201]] = np.nan
SAMPLE = Path(__file__).parents[1] / "samples" / "learned.snapshot"


def learner(model=None, **options):
    return sh.Detector(model, learn=True, max_regimes=4, **options)


@pytest.mark.parametrize(
    "options", [{}, {"min_duration": 10}, {"incidents": True}, {"model": PUMP}]
)
def test_calls_snapshots_and_pickles_change_nothing(options):
    expected, detector, found = list(learner(**options).update_many(VALUES)), learner(**options), []
    for at, x in enumerate(VALUES):
        if at % 37 == 0:
            detector = sh.Detector.from_bytes(detector.to_bytes())
        if at % 101 == 0:
            detector = pickle.loads(pickle.dumps(detector))
            assert detector.peek(x) == expected[at]
        found.append(detector.update(x))
    assert found == expected
    assert sum(step.alarm is not None for step in found) >= 8


def test_a_snapshot_holds_a_trial():
    values, detector, found = creep([0, 10, 5, 0, 5, 10] * 10, 45, seed=1), learner(), []
    for piece in np.split(values, 36):
        detector = sh.Detector.from_bytes(detector.to_bytes())
        found += detector.update_many(piece)
    assert found == list(learner().update_many(values))
    assert len(found[-1].regime_names) == 3


def test_each_key_has_regimes_of_its_own():
    series = {"a": np.c_[VALUES, -VALUES], "b": steps([[100, 0], [50, 0]], 315)}
    keys, values = ["a", "b"] * 630, np.stack(list(series.values()), axis=1).reshape(-1, 2)
    fleet = sh.KeyedDetector(learn=True, max_regimes=4)
    found = list(fleet.update_many(keys[:500], values[:500]))
    fleet = pickle.loads(pickle.dumps(fleet))
    found += fleet.update_many(keys[500:], values[500:])
    for place, (key, own) in enumerate(series.items()):
        alone = learner()
        for step, expected in zip(found[place::2], alone.update_many(own), strict=True):
            assert step.regime_names == expected.regime_names
            assert (step.regime_probs == expected.regime_probs).all()
        assert sh.Detector.from_bytes(fleet.snapshot(key)).model == alone.model


def test_a_traces_columns_are_all_the_regimes_that_it_knew():
    trace = learner().update_many(pd.Series(VALUES))
    frame = trace.to_frame()
    assert len(trace.regime_names) > len(trace[-1].regime_names) == 4
    for at in 10, 300, -1:
        named = dict(zip(trace[at].regime_names, trace[at].regime_probs, strict=True))
        assert trace.regime_probs[at].tolist() == [named.get(n, 0) for n in trace.regime_names]
        assert frame["regime"].iloc[at] == max(named, key=named.get)
    assert len(learner().update_many([])) == 0


def test_a_fleet_takes_up_series_that_ran_with_other_settings():
    plain, small, fleet = sh.Detector(), learner(), sh.KeyedDetector(learn=True)
    for key, detector in ("plain", plain), ("small", small):
        detector.update_many(steps([0, 8, 20]))
        fleet.restore(key, detector.to_bytes())
    assert [(step.index, step.regime) for step in fleet.update_many(fleet, [8.0, 8.0])] == [
        (300, "regime_0"),
        (300, "regime_1"),
    ]
    fitted, smaller = sh.KeyedDetector(PUMP), sh.KeyedDetector(learn=True, max_regimes=2)
    small.update_many(steps([8, 20]))
    for each, name in (fitted, "busy"), (smaller, "regime_1"):
        each.restore("a", small.to_bytes())
        assert each.update("a", 9.0).regime == name
    assert sh.Detector.from_bytes(smaller.snapshot("a")).model.names == ("regime_1", "regime_2")


def test_under_a_clock_durations_are_in_ticks():
    times = pd.date_range("2024-03-01", periods=1200, freq="5min")
    series = pd.Series(steps([0, 8] * 6), times)[np.arange(1200) % 4 != 2]
    detector = learner(every="5min")
    trace = detector.update_many(series)
    assert [row.duration for row in detector.summary()] == pytest.approx([100, 100], abs=1)
    assert trace.alarms[1].changed_time.replace(tzinfo=None) == times[200]
    late = sh.Detector.from_bytes(detector.to_bytes()).update(0.0, time=times[5])
    assert (late.regime, late.regime_names) == ("regime_1", ("regime_0", "regime_1"))


def test_a_visit_that_far_outlasts_the_others_is_overdue():
    trace = learner(incidents=True).update_many(steps([0, 8] * 20 + [8] * 6, 50))
    assert [each.kind for each in trace.incidents if each.detected_at > 1000] == ["overdue"]


def test_the_learned_model_is_an_ordinary_one(tmp_path):
    values, detector = steps([0, 8, 20] * 5), sh.Detector(learn=True)
    detector.update_many(values)
    detector.model.save(tmp_path / "model.json")
    model = sh.Model.load(tmp_path / "model.json")
    assert sh.segment(model, values).changepoints.tolist() == list(range(100, 1500, 100))
    assert sh.smooth(model, values).regime_probs[150].argmax() == 1
    fitted = sh.fit(values, start=model, max_iterations=3)
    assert [row.level for row in fitted.regimes] == pytest.approx([0, 8, 20], abs=0.2)


@pytest.mark.parametrize(
    ("part", "field", "value"),
    [
        ("head", "slot", 3),
        ("head", "slot_before", 99),
        ("head", "announced", -2),
        ("head", "filled", 9),
        ("entries", "identity", 2**48 + 1),
        ("entries", "identity", 1),
        ("habits", "least_error", 0),
        ("habits", "noise", np.nan),
        ("habits", "asymmetry", 1),
        ("trial", "slot", 3),
        ("trial", "lead", -1),
        ("parts", "states", 0),
        ("parts", "slots", 1e9),
        ("parts", "hazards", 2),
        ("parts", "hypotheses", 0.5),
    ],
)
def test_an_impossible_snapshot_is_refused(part, field, value):
    detector = learner()
    detector.update_many(steps([0, 8]))
    belief, engine = detector._belief(), detector._engine
    target = getattr(Learned(engine.sizes, belief.sections[SECTION]), part)
    if part in ("head", "trial"):
        target[field] = value
    else:
        target[field][0] = value
    with pytest.raises(sh.SnapshotError):
        sh.Detector.from_bytes(snapshot.encode(engine.model, engine.settings, belief, None))


def test_the_sample_snapshot_opens():
    detector = sh.Detector.from_bytes(SAMPLE.read_bytes())
    assert [(row.name, round(row.level), row.visits) for row in detector.summary()] == [
        ("idle", 0, 3),
        ("regime_1", 8, 3),
    ]
    assert detector.update_many(steps([0], 5)).alarms[0].to_regime == "idle"
