"""A parameter that is changed, in whatever way, changes what the estimator does."""

import inspect
import pickle

import pytest

import streamhsmm as sh
from streamhsmm.river import AnomalyDetector, DriftDetector, Forecaster, RegimeTransformer
from tests.river.streams import levels, taught, two_levels
from tests.river.test_conformance import ESTIMATORS, advance

VALUES = levels(0, 8, 5, 0, 9, length=50)
# For each parameter: another value, and the parameters under which that makes a difference.
OTHERS = {
    "model": (two_levels(2, 5), {}),
    "refit_every": (120, {"model": two_levels(3, 4)}),
    "window_size": (60, {"model": two_levels(3, 4), "refit_every": 120}),
    "max_run_lengths": (2, {}),
    "threshold": (0.01, {}),
    "warning_threshold": (0.001, {}),
    "direction": ("down", {}),
    "min_change": (100.0, {}),
    "min_duration": (20, {}),
    "on": ("y", {}),
    "learn": (True, {}),
    "max_regimes": (2, {"learn": True}),
    "incidents": (True, {}),
}
PARAMETERS = [(kind, name) for kind in ESTIMATORS for name in inspect.signature(kind).parameters]


def answers(estimator, values=VALUES):
    return [advance(estimator, x) for x in values]


@pytest.mark.parametrize(("kind", "name"), PARAMETERS)
def test_a_changed_parameter_acts_as_one_given_to_the_constructor(kind, name):
    value, others = OTHERS[name]
    assigned, mutated, given = kind(**others), kind(**others), kind(**others, **{name: value})
    cloned = assigned.clone({name: value}, include_attributes=True)
    setattr(assigned, name, value)
    mutated.mutate({name: value})
    expected = answers(given)
    assert expected != answers(kind(**others))
    for estimator in assigned, mutated, cloned:
        assert repr(estimator) == repr(given)
        assert answers(estimator) == expected


@pytest.mark.parametrize("values", [VALUES, [0] * 100 + [1] * 100], ids=["values", "errors"])
def test_a_threshold_changes_in_mid_stream(values):
    detector, given = DriftDetector(threshold=0.999), DriftDetector(threshold=0.4)
    assert answers(detector, values[:40]) == answers(given, values[:40])
    detector.threshold = 0.4
    assert answers(detector, values[40:]) == answers(given, values[40:])
    assert detector.alarm.probability < 0.999


def test_a_new_model_and_fewer_hypotheses_keep_the_belief():
    forecaster, expected = Forecaster(two_levels()), sh.Detector(two_levels())
    answers(forecaster, VALUES[:90])
    expected.update_many(VALUES[:90])
    detector, forecaster.model = forecaster.detector, two_levels(1, 7)
    expected.set_model(two_levels(1, 7))
    assert detector.to_bytes() == expected.to_bytes()
    forecaster.max_run_lengths = 3
    assert len(detector.run_length_posterior().probs) <= 6
    assert sh.Detector.from_bytes(detector.to_bytes(), detector.model).update(8).run_length == 41
    forecaster.model = None
    assert (detector.model, detector.update(8).index) == (sh.Model.default(), 90)


def test_a_refitted_model_outlives_other_changes_and_a_due_refit_is_made():
    forecaster = Forecaster(two_levels(), refit_every=1000)
    answers(forecaster)
    forecaster.refit_every = 100
    forecaster.learn_one(9.0)
    refitted, forecaster.window_size = forecaster.detector.model, 10
    assert forecaster.detector.model == refitted != two_levels()


def test_a_model_ends_the_following_of_errors():
    detector = DriftDetector()
    answers(detector, [0] * 50)
    detector.model = two_levels(0, 1, 0.01)
    answers(detector, [0, 1])
    assert (detector.alarm.changed_at, detector.alarm.to_regime) == (51, "high")


def test_features_that_stay_in_on_keep_their_series():
    transformer = RegimeTransformer(two_levels())
    taught(taught(transformer, [0] * 10), [0] * 10, name="y")
    transformer.on = ["x"]
    transformer.on = None
    features = transformer.transform_one({"x": 0, "y": 0})
    assert (features["x_run_length"], features["y_run_length"]) == (11, 1)
    transformer.mutate({"model": two_levels([0, 0], [8, 8], [1, 1]), "on": ["x", "y"]})
    assert transformer.transform_one({"x": 0, "y": 0})["x_y_run_length"] == 1


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        (DriftDetector, {"max_run_lengths": 4, "threshold": 2}, "threshold"),
        (DriftDetector, {"direction": "sideways"}, "direction"),
        (DriftDetector, {"threshold": 0.5, "treshold": 0.5}, "treshold"),
        (Forecaster, {"model": two_levels([0, 0], [8, 8], [1, 1])}, "2 channels"),
        (AnomalyDetector, {"window_size": 5, "on": []}, "at least one feature"),
    ],
)
def test_a_refused_change_changes_nothing(kind, changes, message):
    estimator = kind()
    answers(estimator, VALUES[:30])
    before = pickle.dumps(estimator)
    with pytest.raises(ValueError, match=message):
        estimator.mutate(changes)
    assert pickle.dumps(estimator) == before
