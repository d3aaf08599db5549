"""What conformance leaves out for the vector forms of `autoregressive` and `student_t`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import streamhsmm as sh
from tests import models
from tests.families import CASES, Piece

AUTOREGRESSION = CASES["autoregressive vector"].emissions[0]
HEAVY = CASES["student_t vector"].emissions[0]


def alone(emission):
    return sh.Model.from_dict(models.model_of([emission], models.geometric(1e12)))


def test_gaps_among_the_lags_are_marginalised():
    xs, n = alone(AUTOREGRESSION).sample(14, seed=0).values, 12
    xs[[3, 4, 5, 9]], xs[2, 0], xs[6, 1] = np.nan, np.nan, np.nan
    feedback = np.eye(2 * n + 4)
    for lag, matrix in enumerate(AUTOREGRESSION["coefficients"], 1):
        feedback[4:] -= np.kron(np.eye(n + 2, k=-lag), matrix)[4:]
    response = np.linalg.inv(feedback)[4:]
    mean = response @ np.append(xs[:2], np.tile(AUTOREGRESSION["intercept"], n))
    shocks = np.kron(np.eye(n), AUTOREGRESSION["variance"])
    covariance, seen = response[:, 4:] @ shocks @ response[:, 4:].T, ~np.isnan(xs[2:].ravel())
    exact = stats.multivariate_normal(mean[seen], covariance[seen][:, seen])
    trace = sh.Detector(alone(AUTOREGRESSION)).update_many(xs)
    assert trace.log_predictive.sum() == pytest.approx(exact.logpdf(xs[2:].ravel()[seen]))


def test_an_explosive_autoregression_outlives_a_long_gap():
    model = alone(AUTOREGRESSION | {"coefficients": [[[3, 1], [1, -2]]]})
    xs = np.ones((1005, 2))
    xs[0, 1] = xs[2:1000] = np.nan
    trace = sh.Detector(model).update_many(xs)
    assert not np.isnan(trace.log_predictive).any()
    assert_allclose(trace.forecast_variance[-1], [1, 2])


@pytest.mark.parametrize("fixed", [[], ["intercept"]])
def test_one_regime_is_least_squares(fixed):
    xs = alone(AUTOREGRESSION).sample(300, seed=0).values
    found = sh.fit(xs, start=alone(AUTOREGRESSION), fixed=fixed).model.regimes[0].emission
    design = np.column_stack([xs[1:-1], xs[:-2], np.ones(298)][: 3 - len(fixed)])
    target = xs[2:] - len(fixed) * np.array(AUTOREGRESSION["intercept"])
    best = np.linalg.lstsq(design, target, rcond=None)[0]
    assert_allclose(np.hstack(found.coefficients), best[:4].T, atol=1e-9)
    assert_allclose(found.variance, (target - design @ best).T @ (target - design @ best) / 298)


def test_em_finds_the_peak_of_a_t_with_missing_channels():
    xs = alone(HEAVY).sample(60, seed=0).values
    xs[::4, 0] = xs[::7, 1] = np.nan
    fitted = sh.fit(xs, start=alone(HEAVY), fixed="dof", tolerance=1e-12)

    def loss(factor):
        emission = fitted.model.regimes[0].emission.to_dict()
        emission["scale"] = factor * np.array(emission["scale"])
        return -CASES["student_t vector"].log_likelihood(emission, Piece(xs, 0, 60, 60, None))

    assert optimize.minimize_scalar(loss, bounds=(0.8, 1.2)).x == pytest.approx(1, abs=1e-4)


def test_a_list_of_scales_is_a_diagonal_matrix():
    assert alone(HEAVY | {"scale": [2, 3]}) == alone(HEAVY | {"scale": [[4, 0], [0, 9]]})


@pytest.mark.parametrize(
    ("emission", "message"),
    [
        (HEAVY | {"scale": [1, 2, 3]}, "scale: must have 2 channels"),
        (AUTOREGRESSION | {"coefficients": [0.5, 0.1]}, "coefficients: must hold a 2 by 2"),
        (AUTOREGRESSION | {"coefficients": np.zeros((129, 2, 2))}, "more than 256 values"),
    ],
)
def test_mistakes_are_named(emission, message):
    with pytest.raises(sh.ModelError, match=message):
        alone(emission)


def test_smooth_movements_are_cut_into_stretches_and_not_phases():
    activity = np.repeat([0, 1, 0, 1], 500)
    phase = np.cumsum(np.where(activity, 0.11, 0.05))[:, None] + [0, 1]
    xs = np.exp(np.sin(phase * [1, 2])) + np.random.default_rng(0).normal(0, 0.003, phase.shape)

    def cuts(*arguments, **more):
        model = sh.fit(xs, 2, *arguments, restarts=2, max_iterations=5, **more).model
        return sh.segment(model, xs).changepoints

    assert_allclose(cuts("autoregressive"), [500, 1000, 1500], atol=40)
    assert len(cuts("autoregressive", min_duration=1)) > 20
    assert np.diff(cuts(min_duration=300)).min() >= 300
