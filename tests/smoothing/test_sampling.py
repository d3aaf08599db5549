import collections

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamhsmm as sh
from streamhsmm.smoothing import intervals, posterior, sampling
from tests import models
from tests.enumeration import Enumeration
from tests.models import gaussian


@pytest.mark.parametrize(
    ("case", "labels", "end"),
    [
        ("gaussian", None, None),
        ("gaussian", [-1, -1, 1, -1, -1], "known"),
        ("jump", None, "absent"),
        ("bridging_means", None, None),
    ],
)
def test_paths_are_as_frequent_as_enumeration_says(case, labels, end):
    content, xs = models.tiny(case), [0.5, 1.5, np.nan, 2.5, 1.0]
    exact, expected = Enumeration(content, xs, case, labels, end), collections.Counter()
    for path, weight in zip(exact.paths, exact.weights, strict=True):
        expected[*path.regimes, *path.starts[1:]] += 10_000 * weight
    history = sh.History(xs, labels and [None if r < 0 else r for r in labels], end=end)
    paths = sh.sample_paths(sh.Model.from_dict(content), history, 10_000)
    found = collections.Counter((*path.regimes, *path.changepoints) for path in paths)
    assert found.keys() <= expected.keys()
    common = [key for key, count in expected.items() if count > 5]
    cells = [[counts[key] for key in common] for counts in (found, expected)]
    assert stats.chisquare(*([*row, 10_001 - sum(row)] for row in cells)).pvalue > 0.001


@pytest.mark.parametrize(
    "content",
    [
        models.roomy("gaussian") | {"start": 0.3},
        models.roomy("adaptive"),
        sh.Model.local_trend(trend=False).to_dict(),
    ],
)
def test_pruned_paths_have_the_smoothed_marginals(content, monkeypatch):
    model = sh.Model.from_dict(content)
    xs = model.sample(200, seed=0).values
    xs[[0, 1, 70]] = np.nan
    smoothed = sh.smooth(model, xs, 4, method="kim")
    monkeypatch.setattr(posterior, "_TRELLIS_BYTES", 1)
    monkeypatch.setattr(sampling, "_DRAWS_AT_ONCE", 20_000)
    paths = sh.sample_paths(model, xs, 4000, max_run_lengths=4)
    changes = np.bincount(np.concatenate([path.changepoints for path in paths]), minlength=200)
    regimes = np.mean([path.regimes for path in paths], axis=0)
    assert_allclose(regimes, smoothed.regime_probs[:, 1], atol=0.03)
    assert_allclose(changes[3:] / 4000, smoothed.renewal_probs[3:], atol=0.03)


def test_the_interval_of_a_lone_change_is_that_of_its_exact_posterior():
    once = [models.geometric(50), models.geometric(1e12)]
    content = models.model_of([gaussian(0), gaussian(1)], once, initial=[1, 0])
    xs = np.random.default_rng(1).normal(size=120) + (np.arange(120) >= 60)
    log_probs = np.arange(1, 120) * np.log(0.98) - np.cumsum(xs - 0.5)[:-1]
    below = np.cumsum(np.exp(log_probs - np.logaddexp.reduce(log_probs)))
    found = sh.segment(sh.Model.from_dict(content), xs).intervals(0.8, n=4000)
    assert [*found.low, *found.high] == (1 + np.searchsorted(below, [0.1, 0.9])).tolist()
    assert found.high - found.low > 3
    assert found.probs == pytest.approx(1)


def test_a_change_counts_once_and_never_for_one_that_runs_the_other_way():
    def path(states, starts):
        return sampling.Path(np.array(states), np.array(starts))

    own, regimes = path([0, 1, 0], [0, 50, 54]), np.arange(2)
    for other, expected in [
        (path([0, 1, 0], [0, 53, 60]), [53, 60]),
        (path([0, 1, 0, 1, 0], [0, 10, 12, 49, 51]), [49, 51]),
        (path([0], [0]), [np.nan, np.nan]),
    ]:
        assert_array_equal(intervals._counterparts(own, other, regimes), expected)
    renewals = path([0, 0, 0], [0, 50, 80]), path([0, 0], [0, 52])
    assert_array_equal(intervals._counterparts(*renewals, regimes), [52, np.nan])


def test_seeds_empty_series_and_mistakes():
    model = sh.Model.from_dict(models.OVERLAPPING)
    xs = model.sample(600, seed=0).values
    first, again, other = (sh.sample_paths(model, xs, 1, seed)[0].regimes for seed in (0, 0, 1))
    assert (first == again).all()
    assert (first != other).any()
    assert [path.segments for path in sh.sample_paths(model, [], 2)] == [[], []]
    assert [len(part) for part in sh.segment(model, []).intervals()] == [0, 0, 0]
    with pytest.raises(ValueError, match="n: must be a whole number"):
        sh.sample_paths(model, xs, 0)
    with pytest.raises(ValueError, match="level: must be"):
        sh.segment(model, xs).intervals(95)
