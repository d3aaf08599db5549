"""Expectation Correction, against a naive version and against Barber (2006)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh
from tests import state_spaces
from tests.families import CASES
from tests.smoothing import naive_correction


@pytest.mark.parametrize(
    ("method", "samples"),
    [("expectation_correction", 0), ("expectation_correction", 6), ("kim", 0)],
)
def test_one_component_equals_the_naive_algorithm(method, samples):
    """The regimes' noises differ, so their predictions have different volumes."""
    emissions = [e | {"reset": False} for e in CASES["state_space"].emissions]
    for emission in emissions:  # or the values alone would tell the regimes apart
        emission |= {"observation_offset": [0, 0], "observation_noise": [[2, 1], [1, 3]]}
    content = state_spaces.markov(emissions, [[0.7, 0.3], [0.4, 0.6]])
    model = sh.Model.from_dict(content)
    xs = model.sample(12, seed=0).values
    found = sh.smooth(model, xs, 2, method=method, samples=samples)
    half = np.random.default_rng(0).standard_normal((3, 2))
    normals = np.vstack([half, -half]) if samples else np.zeros((1, 2))
    expected = naive_correction.smoothed(content, xs, method == "kim", normals)
    for ours, naive in zip((found.regime_probs, *found.states), expected, strict=True):
        assert_allclose(ours, naive, atol=1e-9)


def test_barbers_own_draw_of_the_multi_path_problem():
    xs = state_spaces.BARBERS_DRAW
    exact = state_spaces.exact_smoothing(state_spaces.multi_path(1), xs)[1]
    for (forward, backward), published in state_spaces.TABLE_2.items():
        model = sh.Model.from_dict(state_spaces.multi_path(forward))
        found = sh.smooth(model, xs, 1, components=backward).regime_probs
        assert np.abs(found - exact).mean() < 2 * published
