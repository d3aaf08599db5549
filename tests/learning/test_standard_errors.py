import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import streamhsmm as sh
from tests import models
from tests.models import gaussian, geometric, negative_binomial

NOISE = np.random.default_rng(0).normal(size=500)
STEPS = sh.Model.from_dict(models.roomy("gaussian")).sample(600, seed=0).values


def test_one_regime_has_the_textbook_errors():
    xs = NOISE.reshape(-1, 2) @ [[1, 0.8], [0, 3]]
    covariance, n = np.cov(xs.T, bias=True), len(xs)
    variances = covariance.diagonal()
    errors = sh.fit(xs, 1, restarts=1).standard_errors()
    assert list(errors) == ["regime_0.emission.mean", "regime_0.emission.variance"]
    assert_allclose(errors["regime_0.emission.mean"], np.sqrt(variances / n), rtol=0.01)
    wishart = np.sqrt((covariance**2 + np.outer(variances, variances)) / n)
    assert_allclose(errors["regime_0.emission.variance"], wishart, rtol=0.01)


def test_known_regimes_give_the_binomial_errors():
    emissions = [{"family": "categorical", "probabilities": [0.5, 0.3, 0.2]}] * 3
    model = sh.Model.from_dict(models.model_of(emissions, geometric(5)))
    xs, regimes, changepoints = model.sample(1500, seed=0)
    fitted = sh.fit(sh.History(xs, regimes), start=model)
    errors, probs = fitted.standard_errors(), np.array(fitted.model.transitions)
    left = np.bincount(regimes[changepoints - 1])[:, None]
    assert_allclose(errors["transitions"], np.sqrt(probs * (1 - probs) / left), rtol=0.01)
    shares = np.bincount(xs[regimes == 1].astype(int)) / (n := np.sum(regimes == 1))
    expected = np.sqrt(shares * (1 - shares) / n)
    assert_allclose(errors["b.emission.probabilities"], expected, rtol=0.01)


@pytest.mark.parametrize("case", ["student_t", "jump"])
def test_the_errors_are_those_of_the_unpruned_likelihoods_curvature(case):
    content = models.model_of(models.CASES[case].emissions, negative_binomial(12, 3))
    xs = sh.Model.from_dict(content).sample(300, seed=1).values
    fitted = sh.fit(xs, start=sh.Model.from_dict(content), fixed=["b"], tolerance=1e-7)
    names, errors = zip(*fitted.standard_errors().items(), strict=True)

    def log_likelihood(shifts):
        content = fitted.model.to_dict()
        for name, shift in zip(names, shifts, strict=True):
            _, part, field = name.split(".")
            content["regimes"][0][part][field] += shift
        return sh.smooth(sh.Model.from_dict(content), xs, 128).log_likelihood

    steps, curvature = 0.02 * np.diag(errors), np.zeros((len(names),) * 2)
    for i, j in itertools.combinations_with_replacement(range(len(names)), 2):
        for a, b in itertools.product((1, -1), repeat=2):
            curvature[i, j] += a * b * log_likelihood(a * steps[i] + b * steps[j]) / 0.04**2
        curvature[j, i] = curvature[i, j]
    assert_allclose(np.sqrt(np.linalg.inv(-curvature).diagonal()), 1, atol=0.06)


def test_the_errors_match_the_scatter_of_estimates():
    truth = sh.Model.from_dict(models.model_of([gaussian(0), gaussian(1.5)], geometric(15)))
    scores = []
    for seed in range(20):
        fitted = sh.fit(truth.sample(1000, seed).values, start=truth, tolerance=1e-5)
        for name, error in fitted.standard_errors().items():
            regime, part, field = name.split(".")
            found, true = (
                getattr(getattr(model.regimes["ab".index(regime)], part), field)
                for model in (fitted.model, truth)
            )
            scores.append((found - true) / error)
    assert np.mean(np.abs(scores) < 1.96) > 0.9
    assert np.std(scores) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e12, 0), (1, 1e5)])
def test_units_do_not_matter(scale, offset):
    plain, moved = (
        sh.fit(xs, 2, "autoregressive", "geometric", restarts=1).standard_errors()
        for xs in (STEPS, STEPS * scale + offset)
    )
    for name, power in ("emission.coefficients", 0), ("emission.variance", 2), ("duration.mean", 0):
        assert_allclose(moved[f"regime_0.{name}"], plain[f"regime_0.{name}"] * scale**power, 0.02)


def test_a_bound_is_named():
    fitted = sh.fit(np.append(NOISE, np.full(100, 5.0)), 2, duration="geometric", restarts=1)
    assert "Ran to a bound: regime_1.emission.variance." in str(fitted)
    with pytest.warns(UserWarning, match="regime_1.emission.variance ran to a bound"):
        errors = fitted.standard_errors()
    assert np.isnan(errors["regime_1.emission.variance"])
    assert errors["regime_0.emission.mean"] == pytest.approx(NOISE.std() / 500**0.5, rel=0.01)
    assert "at a bound" in fitted.summary(standard_errors=True)
    assert "bound" not in str(sh.fit(NOISE, 1, restarts=1))


def test_what_the_history_cannot_tell_is_named():
    twins = sh.Model.from_dict(models.model_of([gaussian(0)] * 2, geometric(20)))
    with pytest.warns(UserWarning, match="does not determine a.duration.mean, b.duration.mean"):
        errors = sh.fit(NOISE, start=twins, tied="emission").standard_errors()
    assert errors["a.duration.mean"] == np.inf
    assert errors["b.emission.mean"] == pytest.approx(500**-0.5, rel=0.02)


def test_the_summary_shows_them_on_request_and_a_pickle_keeps_them():
    fitted = sh.fit(STEPS, 2, duration="geometric", restarts=1, fixed="duration")
    assert fitted.summary() == str(fitted)
    rows = [line.split() for line in fitted.summary(standard_errors=True).splitlines()[-4:]]
    errors = pickle.loads(pickle.dumps(fitted)).standard_errors()
    assert {name: float(error) for name, _, error in rows} == pytest.approx(errors, rel=0.05)
    assert float(rows[2][1]) == pytest.approx(fitted.regimes[1].level, abs=0.001)
    with pytest.raises(ValueError, match="has no history"):
        dataclasses.replace(fitted, _evidence=None).standard_errors()


def test_too_many_parameters_are_refused():
    xs = np.random.default_rng(0).normal(size=(100, 32))
    content = models.model_of([gaussian([0] * 32, np.eye(32))], geometric(1e12))
    with pytest.raises(ValueError, match="at most 500 free parameters, and this fit has 560"):
        sh.fit(xs, start=sh.Model.from_dict(content), max_iterations=1).standard_errors()


def test_a_catch_all_changes_no_error_and_has_none():
    xs = sh.Model.from_dict(models.OVERLAPPING).sample(4000, seed=0).regimes[::8] * 6 + NOISE
    plain, guarded = (
        sh.fit(xs, 3, duration="geometric", restarts=1, catch_all=c) for c in (False, True)
    )
    expected = plain.standard_errors()
    expected["transitions"] = np.pad(expected["transitions"], (0, 1))
    assert_equal(guarded.standard_errors(), expected)
    assert list(guarded.diagnose().durations) == list(plain.model.names)
