import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.discrete.discrete_model import MNLogit

import streamhsmm as sh
from streamhsmm.learning.logistic import statistics
from streamhsmm.smoothing.trellis import Departures
from tests import models
from tests.families import CASES
from tests.state_spaces import carried, markov


def logistic(weights):
    return {"family": "logistic", "weights": np.asarray(weights, float).tolist()}


def test_where_all_is_seen_em_is_a_multinomial_regression():
    emission = carried(
        transition=np.zeros((2, 2)),
        transition_noise=np.eye(2),
        observation=np.eye(2),
        observation_noise=1e-10 * np.eye(2),
        initial_mean=[0, 0],
        initial_covariance=np.eye(2),
    )
    weights = np.random.default_rng(0).normal(size=(3, 3, 2))
    truth, start = (
        sh.Model.from_dict(markov([emission] * 3, np.full((3, 3), 1 / 3), switching=logistic(w)))
        for w in (weights, 0 * weights)
    )
    xs, regimes, _ = truth.sample(400, seed=0)
    fitted = sh.fit(
        sh.History(xs, regimes), start=start, fixed="emission", tolerance=1e-9, max_run_lengths=2
    )
    left = np.flatnonzero(regimes[:-1] == 0)
    peer = MNLogit(regimes[left + 1], xs[left]).fit(disp=False)
    assert_allclose(fitted.model.switching.weights[0], [[0, 0], *peer.params.T], atol=1e-3)
    errors = fitted.standard_errors()["switching.weights"]
    assert_allclose(errors[0], [[0, 0], *peer.bse.T], rtol=0.02)
    assert fitted.bic + 2 * fitted.log_likelihood == pytest.approx((12 + 2) * np.log(400))


def test_the_slope_allows_for_the_doubt_about_the_state():
    rng, emissions = np.random.default_rng(0), [CASES["state_space"].emissions[0]] * 3
    weights, means, roots = (rng.normal(size=shape) for shape in ((3, 3, 2), (5, 2), (5, 2, 2)))
    covariances, outcomes = roots @ roots.swapaxes(1, 2), rng.random((5, 3))
    model = sh.Model.from_dict(
        markov(emissions, np.full((3, 3), 1 / 3), switching=logistic(weights))
    )

    def log_likelihood(rows):
        """Of switches from the first regime, with MacKay's approximation of their odds."""
        apart = rows - rows[0]
        variances = np.einsum("ri,nij,rj->nr", apart, covariances, apart)
        odds = means @ apart.T / np.sqrt(1 + np.pi / 8 * variances)
        return np.sum(outcomes * special.log_softmax(odds, axis=1))

    steps = 1e-6 * np.eye(6).reshape(6, 3, 2)[2:]
    expected = [(log_likelihood(weights[0] + s) - log_likelihood(weights[0])) / 1e-6 for s in steps]
    found = statistics(model, Departures(0, np.ones(5), means, covariances, outcomes))
    assert_allclose(found[0], [0, 0, *expected], atol=1e-4)


def test_weights_are_recovered_through_noise_and_explicit_durations():
    emissions = [
        carried(
            2,
            transition=[[0.8]],
            transition_noise=[[0.5]],
            observation=[[1]],
            observation_offset=[offset],
            observation_noise=[[0.5]],
            initial_mean=[0],
            initial_covariance=[[1]],
        )
        for offset in (0, 5)
    ]
    weights = np.array([[[0], [1.0]], [[-0.6], [0]]])
    truth, start = (
        sh.Model.from_dict(
            models.model_of(emissions, models.negative_binomial(15, 3), switching=logistic(w))
        )
        for w in (weights, 0 * weights)
    )
    xs = truth.sample(3000, seed=0).values
    fitted = sh.fit(xs, start=start, fixed="emission", max_run_lengths=8)
    assert_allclose(fitted.model.switching.weights, weights, atol=0.2)
    held = sh.fit(xs[:100], start=start, fixed="switching", max_iterations=1)
    assert held.model.switching == start.switching
