import copy
import decimal
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import streamhsmm as sh
from tests import models
from tests.models import gaussian, geometric

CALM_AND_STORM = sh.Model.from_dict(models.CALM_AND_STORM)
COUNTS = sh.Model.from_dict(models.roomy("poisson"))
XS = CALM_AND_STORM.sample(2000, seed=0).values


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_infinity=False) | st.sampled_from([0.0, 1.0, None]), max_size=60),
    st.integers(0, 60),
)
def test_any_finite_stream_gives_sound_results_however_it_is_cut(xs, cut):
    whole, detector = sh.Detector().update_many(xs), sh.Detector()
    first = [detector.update(x) for x in xs[:cut]]
    assert [*first, *pickle.loads(pickle.dumps(detector)).update_many(xs[cut:])] == list(whole)
    assert_allclose(whole.regime_probs.sum(axis=1), 1)
    assert np.isfinite([whole.log_predictive, whole.forecast_mean, whole.forecast_variance]).all()
    assert all(0 < alarm.changed_at <= alarm.detected_at for alarm in whole.alarms)


def test_each_change_is_reported_once_and_dated_back():
    model = sh.Model.from_dict(
        models.model_of([gaussian(0), gaussian(1.5)], models.negative_binomial(150, 10))
    )
    sample = model.sample(20_000, seed=0)
    found = sh.Detector(model, threshold=0.999).update_many(sample.values).alarms
    assert len(found) == len(sample.changepoints)
    assert np.median(np.abs([alarm.changed_at for alarm in found] - sample.changepoints)) <= 1
    assert all(
        a.from_regime != a.to_regime and a.change == "level" and a.before + a.after == 1.5
        for a in found
    )


@pytest.mark.parametrize(
    "xs",
    [
        [1, None, True],
        (1.0, float("nan"), 1.0),
        iter([1, None, 1]),
        np.array([1, np.nan, 1], dtype=np.float32),
        np.array([[1], [np.nan], [1]]),
        np.array([1, 0, np.nan, 0, 1])[::2],
        np.ma.array([1, 5, 1], mask=[0, 1, 0]),
        [decimal.Decimal(1), None, np.int8(1)],
    ],
)
def test_observations_come_in_many_forms(xs):
    expected = sh.Detector(CALM_AND_STORM).update_many(np.array([1, np.nan, 1]))
    assert list(sh.Detector(CALM_AND_STORM).update_many(xs)) == list(expected)
    assert (expected.log_predictive[1], expected.index[2]) == (0, 2)


@pytest.mark.parametrize(
    ("model", "x", "problem"),
    [
        (None, np.inf, "is inf"),
        (None, -np.inf, "is -inf"),
        (None, "3", "is '3', not a number"),
        (None, 1j, "not a number"),
        (None, 10**400, "is too large"),
        (None, {"a": 1}, "not a number"),
        (COUNTS, -1, "whole number"),
        (COUNTS, 0.5, "whole number"),
    ],
)
def test_a_refused_value_changes_nothing(model, x, problem):
    detector = sh.Detector(model)
    detector.update_many([1, 2, 3])
    before = detector.to_bytes()
    with pytest.raises(ValueError, match=f"^the observation.* {problem}"):
        detector.update(x)
    with pytest.raises(ValueError, match=f"^observation 2.* {problem}"):
        detector.update_many([1, 2, x])
    assert detector.to_bytes() == before


@pytest.mark.parametrize(
    "arguments",
    [
        {"max_run_lengths": 0},
        {"max_run_lengths": 2.5},
        {"threshold": 0},
        {"threshold": np.nan},
        {"pruning": "trim"},
    ],
)
def test_a_bad_setting_is_named(arguments):
    with pytest.raises(ValueError, match=f"^{next(iter(arguments))}: "):
        sh.Detector(**arguments)


def test_questions_and_copies_leave_the_detector_as_it_was():
    detector = sh.Detector(CALM_AND_STORM)
    assert detector.forecast().variance == pytest.approx([13])
    detector.update_many(XS[:100])
    before, twin = detector.to_bytes(), copy.deepcopy(detector)
    peeked = detector.peek(9.0)
    detector.forecast(5), detector.forecast_quantiles([0.1], 3), detector.expected_time_left()
    assert twin.update(9.0) == peeked
    assert detector.to_bytes() == before


def test_a_known_regime_settles_the_posterior():
    detector = sh.Detector(CALM_AND_STORM)
    assert_array_equal(detector.update(0.0, regime="storm").regime_probs, [0, 1])
    with pytest.raises(ValueError, match="label 0 is 'gale'"):
        detector.update(0.0, regime="gale")


def test_setting_the_same_model_in_another_order_changes_nothing():
    content = models.roomy("normal_inverse_gamma")
    model, reordered = (
        sh.Model.from_dict(content),
        sh.Model.from_dict(content | {"regimes": content["regimes"][::-1]}),
    )
    xs, detector = model.sample(600, seed=0).values, sh.Detector(model)
    detector.update_many(xs[:310])
    detector.set_model(reordered)
    rest, whole = detector.update_many(xs[310:]), sh.Detector(model).update_many(xs)
    assert_allclose(rest.regime_probs[:, ::-1], whole.regime_probs[310:], atol=1e-12)
    dated = [
        [(a.changed_at, a.from_regime) for a in t.alarms if a.detected_at >= 310]
        for t in (rest, whole)
    ]
    assert dated[0] == dated[1] != []


def test_a_new_model_brings_its_own_hazards_at_once():
    detector = sh.Detector(
        sh.Model.from_dict(models.model_of([gaussian(0), gaussian(9)], geometric(1000)))
    )
    detector.update_many(np.zeros(50))
    detector.set_model(
        sh.Model.from_dict(models.model_of([gaussian(0), gaussian(9)], geometric(4)))
    )
    assert detector.update(None).regime_probs == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("case", ["gaussian", "autoregressive", "normal_inverse_gamma"])
def test_a_fitted_model_takes_over_from_the_default_without_an_alarm(case):
    model = sh.Model.from_dict(
        models.model_of(models.CASES[case].emissions, geometric(5000), initial=[0, 1])
    )
    sample, detector = model.sample(300, seed=3), sh.Detector()
    assert not len(sample.changepoints)
    detector.update_many(sample.values[:200])
    detector.set_model(model)
    trace = detector.update_many(sample.values[200:])
    assert (trace.alarms, trace.regime[-1], trace.index[-1]) == ([], "b", 299)
    assert trace.run_length[-1] > 250


def test_a_model_with_other_channels_is_refused():
    detector = sh.Detector()
    detector.update(1.0)
    with pytest.raises(ValueError, match="3 channels, and the stream has 1"):
        detector.set_model(sh.Model.from_dict(models.roomy("gaussian vector")))
