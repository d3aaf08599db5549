"""The unpruned counts equal those of the general walk, given a slot for every age."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh
from streamhsmm.smoothing import bounded, posterior
from streamhsmm.smoothing.hidden_trellis import Method
from streamhsmm.smoothing.history import prepare
from streamhsmm.smoothing.posterior import add_padded
from tests import models
from tests.families import CASES

LAWS = [models.table(0, 0.2, 0, 0.5, 0.3), models.negative_binomial(9, 3) | {"maximum": 21}]


def by_step(forward_backward):
    stretches = {}

    def visit(stretch):
        stretches[stretch.first] = np.column_stack([stretch.state_probs, stretch.renewal_probs])

    counts = forward_backward(visit)
    return counts, counts and np.concatenate([stretches[first] for first in sorted(stretches)])


def model_of(emissions):
    content = models.model_of(emissions[:2], LAWS[0])
    content["regimes"][1]["duration"] = LAWS[1]
    return sh.Model.from_dict(content | {"transitions": [[0.2, 0.8], [0.7, 0.3]]})


def assert_counts_are_general(model, history):
    series = prepare(history, model)
    assert bounded.applies(model, series)
    quick, steps = by_step(lambda visit: bounded.forward_backward(model, series, visit))
    general, expected = by_step(
        lambda v: posterior.forward_backward(model, series, 64, v, True, Method())
    )
    assert_allclose(steps, expected, atol=1e-9)
    for name in "log_likelihood", "first", "renewals", "closed":
        assert_allclose(getattr(quick, name), getattr(general, name), atol=1e-9)
    for ours, theirs in zip(quick.durations, general.durations, strict=True):
        assert_allclose(add_padded(ours, -theirs), 0, atol=1e-9)


@pytest.mark.parametrize("n", [1, 7, 300])
@pytest.mark.parametrize("family", ["gaussian", "gaussian vector", "poisson", "autoregressive"])
def test_counts_equal_the_general_passes(family, n):
    model = model_of(CASES[family].emissions)
    xs, regimes, _ = model.sample(n, seed=n)
    xs = np.array(xs, dtype=float)
    xs[3::11] = np.nan
    labels = [int(r) if t % 17 == 5 else None for t, r in enumerate(regimes)]
    assert_counts_are_general(model, sh.History(xs, labels))


def test_so_do_those_of_more_states_than_lanes():
    laws = [models.negative_binomial(3 + r, 4) | {"maximum": 6 + 2 * r} for r in range(11)]
    transitions = np.random.default_rng(0).dirichlet(np.ones(11), 11).tolist()
    content = models.model_of(list(map(models.gaussian, range(11))), laws, transitions)
    model = sh.Model.from_dict(content)
    assert_counts_are_general(model, sh.History(model.sample(99, seed=0).values))


@pytest.mark.parametrize("gap", [0, 1e-90])
def test_an_outweighed_segment_is_kept_if_its_law_can_still_favour_it(gap):
    """The first values all but rule `a` out, yet only from the start can it reach the last."""
    rare = models.table(0.5, *[gap] * 46, 0.5)
    emissions = [models.gaussian(0), models.gaussian(4)]
    model = sh.Model.from_dict(models.model_of(emissions, [rare, models.table(*[0.05] * 20)]))
    assert_counts_are_general(model, sh.History(np.repeat([4, -2, 8], [18, 30, 18])))


def test_data_that_the_durations_forbid_still_gives_a_finite_model():
    model = model_of([models.gaussian(0), models.gaussian(30)])
    xs = np.random.default_rng(0).normal(size=400) + 30 * (np.arange(400) % 40 == 0)
    xs[77] = 1e9
    assert np.isfinite(sh.fit(xs, start=model, max_iterations=5).log_likelihoods).all()
