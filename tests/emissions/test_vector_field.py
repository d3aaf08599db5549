import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats

import streamhsmm as sh
from streamhsmm_connectors.plots.vector_fields import plot_fields
from tests.families import CASES, Piece, vector_field
from tests.state_spaces import markov

EVEN = np.full((2, 2), 0.5)


def crossing():
    """An eastward and a northward flow, and a central zone where the first joins the second."""
    x, y = np.meshgrid(*[np.linspace(0, 1, 9)] * 2, indexing="ij")
    east = np.stack([np.full_like(x, 0.03), 0.01 * np.sin(4 * x)], axis=-1)
    north = np.stack([0.02 * (0.5 - y), np.full_like(x, 0.03)], axis=-1)
    turn = np.where(np.hypot(x - 0.5, y - 0.5) < 0.2, 0.1, 0.001)
    matrices = np.stack(
        [np.stack([1 - turn, turn], -1), np.broadcast_to([0.001, 0.999], (9, 9, 2))], -2
    )
    square = {"lower": [0, 0], "upper": [1, 1]}
    emissions = [
        {
            "family": "vector_field",
            "velocities": field.tolist(),
            "variance": (2.5e-5 * np.eye(2)).tolist(),
        }
        | square
        for field in (east, north)
    ]
    return markov(
        emissions, EVEN, switching={"family": "grid", "matrices": matrices.tolist()} | square
    )


def trajectories(model, count):
    """Each until it leaves the square."""
    samples = [model.sample(40, seed).values for seed in range(count)]
    inside = [np.cumprod(((xs >= 0) & (xs <= 1)).all(axis=1)).astype(bool) for xs in samples]
    return [xs[kept] for xs, kept in zip(samples, inside, strict=True) if kept.sum() > 3]


def test_switching_on_a_grid_equals_enumeration():
    matrices = np.random.default_rng(0).dirichlet([1, 1], (3, 2, 2))
    switching = {
        "family": "grid",
        "lower": [-2, -2],
        "upper": [2, 2],
        "matrices": matrices.tolist(),
    }
    emissions = CASES["vector_field"].emissions
    model = sh.Model.from_dict(markov(emissions, EVEN, switching=switching))
    xs = model.sample(6, seed=0).values
    probs = interpolate.RegularGridInterpolator([[-2, 0, 2], [-2, 2]], matrices)(xs.clip(-2, 2))
    fits = np.array(
        [[vector_field(e, Piece(xs, t, t + 1, 1, None)) for e in emissions] for t in range(6)]
    )
    paths, steps = np.array(list(itertools.product((0, 1), repeat=6))), np.arange(6)
    log_probs = fits[steps, paths].sum(axis=1) + np.log(
        0.5 * probs[steps[:-1], paths[:, :-1], paths[:, 1:]].prod(axis=1)
    )

    smoothed, trace = sh.smooth(model, xs), sh.Detector(model).update_many(xs)
    assert_allclose(
        [smoothed.log_likelihood, trace.log_predictive.sum()],
        special.logsumexp(log_probs),
        atol=1e-9,
        rtol=0,
    )
    assert_allclose(smoothed.regime_probs[:, 1], special.softmax(log_probs) @ paths, atol=1e-9)
    assert (sh.segment(model, xs).regimes == paths[log_probs.argmax()]).all()


def test_forecasts_are_those_of_the_predictive_density():
    model = sh.Model.from_dict(markov(CASES["vector_field"].emissions, EVEN))
    detector = sh.Detector(model)
    step = detector.update_many([[0, 1], [0.5, 0.2], [np.nan, 0]])[-1]
    points = np.stack(np.meshgrid(*[np.arange(-9, 9, 0.4)] * 2), axis=-1).reshape(-1, 2)
    mass = 0.16 * np.exp([detector.peek(point).log_predictive for point in points])
    assert_allclose([mass.sum(), *mass @ points], [1, *step.forecast_mean], atol=1e-7)
    assert_allclose(mass @ (points - step.forecast_mean) ** 2, step.forecast_variance, atol=1e-6)
    spread = np.sqrt(step.forecast_variance)
    assert_allclose(
        detector.forecast_quantiles(stats.norm.cdf(1)), step.forecast_mean + spread, atol=0.1
    )


def test_crossing_fields_and_their_switching_zone_are_recovered():
    truth = sh.Model.from_dict(crossing())
    paths = trajectories(truth, 200)
    fitted = sh.fit(
        sequences=paths, n_regimes=2, emission="vector_field", grid=9, restarts=1, max_iterations=8
    )
    found, places = fitted.model, np.concatenate(paths)[::10]
    order = np.argsort([-regime.emission.by_node[:, 0].mean() for regime in found.regimes])
    for true, r in zip(truth.regimes, order, strict=True):
        ours, theirs = (
            e.grid.basis(places) @ e.by_node for e in (found.regimes[r].emission, true.emission)
        )
        assert np.sqrt(np.mean((ours - theirs) ** 2)) < 0.002  # the speed is 0.03
        assert_allclose(found.regimes[r].emission.variance, true.emission.variance, atol=4e-6)

    turns = found.switching.grid.basis(places) @ found.switching.by_node[:, order[0], order[1]]
    distances = np.hypot(*(places - 0.5).T)
    assert turns[distances < 0.12].mean() == pytest.approx(0.1, abs=0.04)
    assert turns[distances > 0.35].mean() < 0.01
    single = sh.fit(
        sequences=paths, n_regimes=1, emission="vector_field", grid=9, restarts=1, max_iterations=2
    )
    assert fitted.bic < single.bic


def test_the_picture_shows_each_regimes_arrows():
    model = sh.Model.from_dict(crossing())
    panels = plot_fields(model, trajectories(model, 5)).axes
    for panel, regime in zip(panels, model.regimes, strict=False):
        assert_allclose(panel.collections[-1].U, regime.emission.by_node[:, 0])
    assert [panel.get_title() for panel in panels] == ["a", "b", ""]
