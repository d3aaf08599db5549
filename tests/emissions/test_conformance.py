"""What every emission family must do. A new family adds one row to `tests/families.py`."""

import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamhsmm as sh
from streamhsmm.emissions import FAMILIES
from tests import models
from tests.enumeration import Enumeration
from tests.families import CASES

every_case = pytest.mark.parametrize("case", CASES)
EXACT = {"atol": 1e-9, "rtol": 0}


def short_series(case, gaps):
    """A tiny model and a draw from it. Families that first learn a scale get values for that."""
    content = models.tiny(case)
    warm_up = 0
    if case.startswith(("adaptive", "seasonal")):
        warm_up = 5 + content["regimes"][0]["emission"].get("period", 0)
        for regime in content["regimes"]:  # few paths, in spite of the longer series
            regime["duration"] = models.table(0, 0, 0.3, 0.3, 0.2, 0.2)
    model = sh.Model.from_dict(content)
    xs = model.sample(6 + warm_up, seed=1).values
    if gaps:
        xs[warm_up + 2] = np.nan
        xs.reshape(len(xs), -1)[warm_up + 4, 0] = np.nan
    return content, model, xs


def test_every_family_has_a_case():
    assert {case.emissions[0]["family"] for case in CASES.values()} == set(FAMILIES)


@pytest.mark.parametrize(
    ("case", "gaps"),
    [(c, gaps) for c in CASES for gaps in (False, True) if CASES[c].exact_with_gaps or not gaps],
)
def test_inference_equals_enumeration(case, gaps):
    content, model, xs = short_series(case, gaps)
    detector, log_likelihood = sh.Detector(model, max_run_lengths=len(xs), threshold=1), 0
    for t, x in enumerate(xs):
        step, exact = detector.update(x), Enumeration(content, xs[: t + 1], case)
        log_likelihood += step.log_predictive
        assert_allclose(log_likelihood, exact.log_likelihood, **EXACT)
        assert_allclose(step.regime_probs, exact.regime_probs[-1], **EXACT)
        ages, probs = detector.run_length_posterior()
        assert_allclose(np.bincount(ages, probs), exact.run_length_probs, **EXACT)
        assert exact.run_length_probs[step.run_length] > exact.run_length_probs.max() - 1e-9

    smoothed = sh.smooth(model, xs, max_run_lengths=len(xs))
    assert_allclose(smoothed.log_likelihood, exact.log_likelihood, **EXACT)
    assert_allclose(smoothed.regime_probs, exact.regime_probs, **EXACT)
    assert_allclose(smoothed.renewal_probs, exact.renewal_probs, **EXACT)
    path = sh.segment(model, xs, max_run_lengths=len(xs))
    found = [
        p.log_prob
        for p in exact.paths
        if list(p.starts[1:]) == list(path.changepoints) and (p.regimes == path.regimes).all()
    ]
    assert_allclose(max(found), exact.best.log_prob, **EXACT)


@pytest.mark.parametrize("case", [c for c in CASES if c != "vector_field"])  # tested on its own
def test_forecasts_are_those_of_the_predictive_density(case):
    _, model, xs = short_series(case, gaps=True)
    detector = sh.Detector(model, max_run_lengths=32)
    step = detector.update_many(xs)[-1]
    channel = -1  # the others are left as gaps, which marginalises them
    mean, variance = (np.ravel(m)[channel] for m in (step.forecast_mean, step.forecast_variance))
    if model.outcomes:
        grid = np.arange(min(model.outcomes, 200))
        widths = np.ones(len(grid))
    else:  # dense near the centre, and far enough out for a Student-t(3) tail
        stretch = np.arange(-16, 16, 0.01)
        grid, widths = mean + np.sinh(stretch), 0.01 * np.cosh(stretch)

    def density(x):
        value = np.full(np.prod(model.shape, dtype=int), np.nan)
        value[channel] = x
        return np.exp(detector.peek(value if model.shape else float(x)).log_predictive)

    mass = widths * [density(x) for x in grid]
    assert_allclose(mass.sum(), 1, atol=1e-9)
    assert_allclose(mass @ grid, mean, atol=1e-7)
    assert_allclose(mass @ (grid - mean) ** 2, variance, rtol=1e-5)

    levels = [0.05, 0.5, 0.9]
    quantiles = detector.forecast_quantiles(levels).reshape(3, -1)[:, channel]
    if model.outcomes:
        assert_array_equal(quantiles, np.searchsorted(mass.cumsum(), levels))
    else:
        assert_allclose(np.interp(quantiles, grid, mass.cumsum() - mass / 2), levels, atol=2e-3)


@every_case
def test_results_do_not_depend_on_calls_or_snapshots(case):
    model = sh.Model.from_dict(models.roomy(case))
    xs = model.sample(300, seed=2).values
    xs[[0, 50, 51, 170]] = np.nan
    whole = list(sh.Detector(model, max_run_lengths=11).update_many(xs))
    detector, pieces = sh.Detector(model, max_run_lengths=11), []
    for start, stop in itertools.pairwise([0, 0, 1, 7, 8, 120, 300]):
        reloaded = sh.Model.from_dict(json.loads(json.dumps(model.to_dict())))
        detector = sh.Detector.from_bytes(detector.to_bytes(), reloaded)
        chunk = xs[start:stop]
        pieces += map(detector.update, chunk) if start == 8 else detector.update_many(chunk)
    assert pieces == whole


@every_case
def test_a_huge_value_leaves_the_filter_working(case):
    model = sh.Model.from_dict(models.roomy(case))
    xs = model.sample(300, seed=3).values
    xs[100] = model.outcomes - 1 if model.outcomes else -1.7e308
    trace = sh.Detector(model).update_many(xs)
    assert_allclose(trace.regime_probs.sum(axis=1), 1)
    assert not np.isnan([trace.log_predictive, trace.change_prob]).any()
    assert np.isfinite([trace.forecast_mean[-1], trace.forecast_variance[-1]]).all()


@every_case
def test_unpruned_em_never_lowers_the_likelihood(case):
    model = sh.Model.from_dict(models.tiny(case))
    sequences = [model.sample(40, seed).values for seed in range(3)]
    if CASES[case].exact_with_gaps:
        sequences[0].reshape(40, -1)[[9, 20, 21], 0] = np.nan
    before = sum(sh.smooth(model, xs, max_run_lengths=40).log_likelihood for xs in sequences)
    fitted = sh.fit(
        sequences=sequences, start=model, max_iterations=6, tolerance=0, max_run_lengths=40
    )
    gains = np.diff([before, *fitted.log_likelihoods])
    assert gains.min() > -1e-9
    assert gains.sum() > 0.1


@pytest.mark.parametrize(
    "case",
    [c for c, row in CASES.items() if row.identifiable],
)
def test_parameters_are_recovered_from_scratch(case):
    truth = sh.Model.from_dict(models.roomy(case))
    xs = truth.sample(2500 if case == "bridging_means" else 12_000, seed=4).values
    family = truth.regimes[0].emission.family
    order = 2 if family in ("autoregressive", "state_space") else None
    fitted = sh.fit(xs, 2, family, order=order, max_duration=150, restarts=2, tolerance=1e-5).model
    # Whichever way round the regimes came out, the truth must explain new data hardly better.
    fresh = truth.sample(2000, seed=5).values
    loss = sh.smooth(truth, fresh).log_likelihood - sh.smooth(fitted, fresh).log_likelihood
    assert loss / len(fresh) < 0.01

    def worst_error(regimes):
        errors = []
        for true, found in zip(truth.regimes, regimes, strict=True):
            errors.append(abs(np.log(found.duration.hazards.mean / true.duration.hazards.mean)))
            for name in true.emission.learned:
                a, b = np.asarray(getattr(true.emission, name)), getattr(found.emission, name)
                errors.append(np.max(np.abs(b - a) / np.maximum(np.abs(a), 1)))
        return max(errors)

    assert min(map(worst_error, itertools.permutations(fitted.regimes))) < 0.45
