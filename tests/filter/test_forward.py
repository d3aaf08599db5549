import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import trapezoid

import streamhsmm as sh
from tests import models
from tests.enumeration import AGES, Enumeration, duration_pmf


def distance(a, b):
    return np.abs(a - b).sum(axis=1).mean() / 2


def exact_posterior(content, xs):
    """The textbook recursion over every (regime, age), for Gaussian regimes."""
    pmf = np.array([duration_pmf(regime["duration"])[:-1] for regime in content["regimes"]])[
        :, :900
    ]
    survival = pmf[:, ::-1].cumsum(axis=1)[:, ::-1]
    hazards = np.divide(pmf, survival, out=np.ones_like(pmf), where=survival > 0)
    means = [regime["emission"]["mean"] for regime in content["regimes"]]
    weights, entering, posterior = np.zeros_like(pmf), np.array(content["initial"]), []
    for likelihood in stats.norm.pdf(xs[:, None], means):
        weights = (
            np.column_stack([entering, (weights * (1 - hazards))[:, :-1]]) * likelihood[:, None]
        )
        weights /= weights.sum()
        entering = (weights * hazards).sum(axis=1) @ content["transitions"]
        posterior.append(weights.sum(axis=1))
    return np.array(posterior)


@pytest.mark.parametrize("max_run_lengths", [1, 16])
def test_geometric_durations_give_hmmlearns_results(max_run_lengths):
    means, lengths = [-1, 0.5, 2], np.array([10, 25, 5])
    transitions = np.array([[0, 0.3, 0.7], [0.4, 0.2, 0.4], [0.9, 0.1, 0]])
    content = models.model_of(
        [models.gaussian(m, 1.5) for m in means],
        [*map(models.geometric, lengths.tolist())],
        transitions.tolist(),
    )
    model = sh.Model.from_dict(content)
    xs = model.sample(400, seed=0).values
    peer = GaussianHMM(3)
    peer.startprob_, peer.means_, peer.covars_ = (
        np.full(3, 1 / 3),
        np.c_[means],
        np.full((3, 1), 1.5),
    )
    peer.transmat_ = np.diag(1 - 1 / lengths) + transitions / lengths[:, None]

    trace = sh.Detector(model, max_run_lengths).update_many(xs)
    for t in 0, 30, 399:
        assert_allclose(trace.regime_probs[t], peer.predict_proba(xs[: t + 1, None])[-1], atol=1e-9)
    assert_allclose(trace.log_predictive.sum(), peer.score(xs[:, None]), atol=1e-9, rtol=0)
    assert_allclose(sh.smooth(model, xs).regime_probs, peer.predict_proba(xs[:, None]), atol=1e-9)


def test_sixteen_merged_run_lengths_are_nearly_exact_and_beat_dropping():
    model = sh.Model.from_dict(models.OVERLAPPING)
    xs = model.sample(10_000, seed=0).values
    exact = exact_posterior(models.OVERLAPPING, xs)
    merged, dropped = (
        sh.Detector(model, pruning=rule).update_many(xs) for rule in ("merge", "drop")
    )
    assert distance(merged.regime_probs, exact) < 0.002
    assert 0.005 < distance(dropped.regime_probs, exact) < 0.1


def test_merging_copes_with_a_sharp_minimum_duration():
    content = models.model_of(
        [models.gaussian(0), models.gaussian(0.7)], models.geometric(20) | {"minimum": 100}
    )
    model = sh.Model.from_dict(content)
    xs = model.sample(5000, seed=0).values
    assert (
        distance(sh.Detector(model).update_many(xs).regime_probs, exact_posterior(content, xs))
        < 0.01
    )


def test_dropping_keeps_the_heaviest_and_a_proper_density():
    model = sh.Model.from_dict(models.LEVELS)
    xs = [0.2, -0.1, 4.0, 0.3, 0.1]
    exact, pruned = sh.Detector(model), sh.Detector(model, 5, pruning="drop")
    for detector in exact, pruned:
        detector.update_many(xs)
    ages, probs = exact.run_length_posterior()
    grid = np.sinh(np.arange(-8, 8, 0.01))
    assert_allclose(
        trapezoid([np.exp(pruned.peek(x).log_predictive) for x in grid], grid), 1, atol=1e-4
    )
    pruned.update(0.0)
    assert_array_equal(
        pruned.run_length_posterior().run_lengths, [1, *np.delete(ages, probs.argmin()) + 1]
    )


def test_the_run_length_is_the_likeliest_over_all_regimes():
    model = sh.Model.from_dict(models.OVERLAPPING)
    detector = sh.Detector(model, max_run_lengths=24)
    for x in model.sample(1500, seed=1).values:
        step = detector.update(x)
        ages, probs = detector.run_length_posterior()
        assert probs[ages == step.run_length] > probs.max() - 1e-9


def test_change_prob_is_the_chance_of_a_renewal_since_the_last_alarm():
    content = models.model_of(
        [models.gaussian(0), models.gaussian(3)], models.negative_binomial(6, 2)
    )
    xs, since = np.array([0.2, -0.4, 1.2, 2.4, 3.5, 2.8, 1.0, -0.5, 0.1]), 0
    trace = sh.Detector(sh.Model.from_dict(content)).update_many(xs)
    for step in trace:
        exact = Enumeration(content, xs[: step.index + 1])
        prob = exact.weights @ [path.starts[-1] > since for path in exact.paths]
        assert step.change_prob == pytest.approx(prob, abs=1e-9)
        assert (step.alarm is not None) == (prob >= 0.9)
        since = step.index if step.alarm else since
    assert [(a.changed_at, a.from_regime, a.to_regime) for a in trace.alarms] == [
        (3, "a", "b"),
        (6, "b", "a"),
    ]


def test_time_left_and_later_forecasts_equal_enumeration():
    content = models.tiny("gaussian")
    xs = [0.3, 2.5, 1.8]
    detector = sh.Detector(sh.Model.from_dict(content), max_run_lengths=3)
    detector.update_many(xs)

    exact, left = Enumeration(content, xs), 0
    for path, weight in zip(exact.paths, exact.weights, strict=True):
        age = len(xs) - path.starts[-1]
        pmf = duration_pmf(content["regimes"][path.regimes[-1]]["duration"])[age - 1 : -1]
        left += weight * pmf @ (AGES[age - 1 :] - age) / pmf.sum()
    assert detector.expected_time_left() == pytest.approx(left, abs=1e-9)

    probs = Enumeration(content, [*xs, *[np.nan] * 3]).regime_probs[3:]
    means, variances = np.array([0, 2]), np.array([1, 2])
    forecast = detector.forecast(3)
    assert_allclose(forecast.mean, probs @ means, atol=1e-9)
    assert_allclose(forecast.variance, probs @ (variances + means**2) - forecast.mean**2, atol=1e-9)
    median = detector.forecast_quantiles(0.5, steps_ahead=3)
    assert probs[-1] @ stats.norm.cdf(median, means, variances**0.5) == pytest.approx(0.5)


def test_gaps_in_one_autoregression_are_marginalised_exactly():
    emission = {
        "family": "autoregressive",
        "intercept": 1,
        "coefficients": [0.5, 0.3],
        "variance": 2,
    }
    model = sh.Model.from_dict(models.model_of([emission], models.geometric(50)))
    xs = np.array([4, 5, 6, np.nan, 3, np.nan, np.nan, 7, 5, 4, 6])
    # Given the first two values, the rest are jointly normal.
    n = len(xs) - 2
    response = np.linalg.inv(np.eye(n) - 0.5 * np.eye(n, k=-1) - 0.3 * np.eye(n, k=-2))
    mean = response @ (1 + np.pad([0.5 * 5 + 0.3 * 4, 0.3 * 5], (0, n - 2)))
    seen = ~np.isnan(xs[2:])
    expected = stats.multivariate_normal.logpdf(
        xs[2:][seen], mean[seen], (2 * response @ response.T)[seen][:, seen]
    )
    trace = sh.Detector(model).update_many(xs)
    assert_array_equal(trace.log_predictive[[0, 1, 3]], 0)
    assert trace.log_predictive.sum() == pytest.approx(expected, abs=1e-9)


def test_an_impossible_observation_is_scored_so_and_teaches_nothing():
    emissions = [
        {"family": "categorical", "probabilities": p} for p in ([0.9, 0.1, 0], [0.2, 0.8, 0])
    ]
    model = sh.Model.from_dict(models.model_of(emissions, models.geometric(20)))
    impossible, gap = (sh.Detector(model).update_many([0, x, 1]) for x in (2, None))
    assert impossible.log_predictive[1] == -np.inf
    assert_allclose(impossible.regime_probs, gap.regime_probs)


def test_a_newborn_too_light_to_divide_by_is_impossible():
    emissions, laws = [models.gaussian(0), models.gaussian(100)], models.geometric(1e6)
    model = models.model_of(emissions, laws, [[1, 1e-308], [1, 0]]) | {"initial": [1, 0]}
    trace = sh.Detector(sh.Model.from_dict(model)).update_many([0, 100, 0])
    assert trace.regime_probs.sum(axis=1) == pytest.approx(1)
    assert np.isfinite(trace.forecast_mean).all()
