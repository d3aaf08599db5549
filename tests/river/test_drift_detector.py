import math
import pickle

import numpy as np
import pandas as pd
import pytest
from river import drift, forest, tree
from river.datasets import synth

import streamhsmm as sh
from streamhsmm.river import DriftDetector
from tests.river.streams import levels, two_levels


def drifts(detector, values):
    found = []
    for index, value in enumerate(values):
        detector.update(value)
        assert not (detector.drift_detected and detector.warning_detected)
        if detector.drift_detected:
            found.append(index)
    return found


def errors(*rates, length=1000, seed=0):
    chances = np.repeat(rates, length)
    return (np.random.default_rng(seed).random(len(chances)) < chances).tolist()


def accuracy_after_the_change(learner):
    stream = [*synth.STAGGER(0, seed=1).take(1000), *synth.STAGGER(2, seed=2).take(500)]
    right = []
    for x, y in stream:
        right.append(learner.predict_one(x) == y)
        learner.learn_one(x, y)
    return np.mean(right[1000:])


@pytest.mark.parametrize("model", [None, two_levels()])
def test_real_values_give_the_librarys_alarms(model):
    values = levels(0, 8, 0, 8)
    alarms = sh.Detector(model, 8, 0.95).update_many(values).alarms
    detector = DriftDetector(model, threshold=0.95, max_run_lengths=8)
    assert len(alarms) >= 3
    assert drifts(detector, values) == [alarm.detected_at for alarm in alarms]
    assert detector.alarm == alarms[-1]


@pytest.mark.parametrize("kind", [bool, int, float, np.bool_, np.float32])
def test_a_rise_in_errors_is_found_once_and_dated(kind):
    detector = DriftDetector()
    [found] = drifts(detector, map(kind, errors(0.1, 0.4)))
    assert 1000 < found < 1100
    assert abs(detector.alarm.changed_at - 1000) < 30


@pytest.mark.parametrize("rate", [0, 0.01, 0.1, 0.5, 1])
def test_a_steady_error_rate_seldom_drifts_or_warns(rate):
    detector, flags = DriftDetector(), []
    for error in errors(rate, length=20_000):
        detector.update(error)
        flags.append((detector.drift_detected, detector.warning_detected))
    drift_count, warning_count = np.sum(flags, axis=0)
    assert drift_count <= 1
    assert warning_count < 400


def test_a_warning_comes_before_the_drift():
    detector, warned = DriftDetector(), False
    for error in errors(0.2, 0.35):
        detector.update(error)
        if detector.drift_detected:
            break
        warned = detector.warning_detected
    assert detector.drift_detected
    assert warned


@pytest.mark.parametrize(
    ("direction", "in_errors", "in_values"),
    [("auto", [2], [1, 2]), ("both", [1, 2], [1, 2]), ("up", [2], [2]), ("down", [1], [1])],
)
def test_direction_chooses_between_a_fall_and_a_rise(direction, in_errors, in_values):
    found = drifts(DriftDetector(direction=direction), errors(0.6, 0.05, 0.4, length=400))
    assert [index // 400 for index in found] == in_errors
    found = drifts(DriftDetector(direction=direction), levels(20, 0, 10))
    assert [index // 100 for index in found] == in_values


def test_small_and_brief_changes_are_no_drift():
    values = np.repeat([100, 150, 100, 108, 150, 100], [200, 10, 190, 200, 200, 200])
    values = values + np.array(levels(0, length=1000))
    assert drifts(DriftDetector(min_change=0.2, min_duration=30, direction=None), values) == [
        629,
        829,
    ]


def test_a_burst_of_errors_is_no_drift_unless_it_lasts():
    values = [0] * 500 + [1] * 20 + [0] * 480 + [1] * 200
    assert len(drifts(DriftDetector(), values)) == 2
    assert drifts(DriftDetector(min_duration=50), values) == [1049]


def test_a_rise_is_up_even_after_falls_that_were_too_small_to_tell():
    values = levels(200, 180, 160, 140, 120, 100, 130)
    assert [i // 100 for i in drifts(DriftDetector(min_change=0.25, direction="up"), values)] == [6]


def test_direction_is_that_of_the_transformed_values():
    model = sh.Model.from_dict(two_levels().to_dict() | {"transform": "difference"})
    found = drifts(DriftDetector(model, direction="up"), np.cumsum(levels(8, 0, 8)))
    assert [index // 100 for index in found] == [2]


@pytest.mark.parametrize("rate", [0, 0.5])
def test_leaving_zeros_and_ones_is_a_drift(rate):
    detector = DriftDetector()
    found = drifts(detector, errors(rate) + levels(20))
    assert 1000 <= found[0] < 1020
    assert abs(detector.alarm.changed_at - 1000) <= 5


@pytest.mark.parametrize("gap", [None, math.nan, pd.NA])
def test_gaps_do_not_end_an_error_stream(gap):
    values = [gap if i % 7 == 0 else x for i, x in enumerate(errors(0.6, 0.1, 0.3))]
    assert [index // 1000 for index in drifts(DriftDetector(), values)] == [2]


@pytest.mark.parametrize("bad", [math.inf, "1"])
def test_a_refused_value_changes_nothing(bad):
    detector = DriftDetector()
    drifts(detector, errors(0.2, length=50))
    before = pickle.dumps(detector)
    with pytest.raises(sh.ObservationError):
        detector.update(bad)
    assert pickle.dumps(detector) == before


def test_vectors_drift_but_have_no_direction():
    vectors = np.column_stack([levels(0, 9), levels(0, 0, seed=1)])
    assert [index // 100 for index in drifts(DriftDetector(), vectors)] == [1]
    with pytest.raises(ValueError, match="no direction"):
        DriftDetector(direction="up").update(vectors[0])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("direction", "upward"),
        ("threshold", 0),
        ("warning_threshold", 2),
        ("min_change", -1),
        ("min_duration", 0.5),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        DriftDetector(**{name: value})


@pytest.mark.parametrize("in_background", [True, False])
def test_a_retraining_classifier_recovers(in_background):
    learner = tree.HoeffdingTreeClassifier()
    retraining = drift.DriftRetrainingClassifier(learner.clone(), DriftDetector(), in_background)
    assert accuracy_after_the_change(retraining) > accuracy_after_the_change(learner) + 0.15


def test_a_forest_recovers():
    adaptive = forest.ARFClassifier(
        3, drift_detector=DriftDetector(), warning_detector=DriftDetector(threshold=0.5), seed=0
    )
    fixed = forest.ARFClassifier(
        3, drift_detector=drift.NoDrift(), warning_detector=drift.NoDrift(), seed=0
    )
    assert accuracy_after_the_change(adaptive) > accuracy_after_the_change(fixed) + 0.05
    assert adaptive.n_warnings_detected() >= adaptive.n_drifts_detected() >= 3


def test_an_interruption_as_it_leaves_the_errors_loses_no_later_value(monkeypatch):
    leave = DriftDetector._leave_errors

    def interrupted(self, x):
        leave(self, x)
        raise KeyboardInterrupt

    detector = DriftDetector()
    for x in 0, 1, 0:
        detector.update(x)
    monkeypatch.setattr(DriftDetector, "_leave_errors", interrupted)
    with pytest.raises(KeyboardInterrupt):
        detector.update(2.5)
    for x in [0, 1] * 100 + [50, 51] * 20:
        detector.update(x)
    assert detector.alarm.changed_at == 204
