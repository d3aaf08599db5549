"""EM's counts, exactly. A fit that merely recovers its parameters forgives a slip at an edge."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh
from streamhsmm.learning.expectation import expect
from streamhsmm.learning.objective import Objective
from streamhsmm.learning.parameters import laws_of, with_laws, with_values
from streamhsmm.learning.transitions import transition_counts
from streamhsmm.smoothing import markov, posterior
from streamhsmm.smoothing.hidden_trellis import Method
from streamhsmm.smoothing.history import prepare
from tests import models
from tests.enumeration import Enumeration
from tests.model.test_chain import XS, variety
from tests.models import gaussian, geometric

STEP = 1e-6


def lagged(*slopes):
    return {"family": "autoregressive", "intercept": 0, "coefficients": slopes, "variance": 1}


def expected(model, histories):
    return expect(model, 32, [prepare(history, model) for history in histories])


@pytest.mark.parametrize(
    "content",
    [
        variety("next final", markov=False),
        variety("previous final", markov=True),
        models.model_of([lagged(0.5), lagged(0.3, -0.2, 0.1)], geometric(3), [[0.3, 0.7]] * 2),
        models.tiny("jump"),
        models.tiny("bridging_means"),
    ],
)
def test_the_expected_log_likelihood_has_the_slope_of_the_likelihood(content):
    """Fisher's identity, over sequences of several lengths and with each kind of end."""
    model, xs = sh.Model.from_dict(content), np.random.default_rng(0).normal(1, 1.5, 12)
    histories = [sh.History(xs[:4], end="known"), sh.History(xs), sh.History(xs[5:], end="absent")]
    found, laws = expected(model, histories), laws_of(model)

    def slope(moved):
        total = sum(sh.smooth(moved, history, 32).log_likelihood for history in histories)
        return pytest.approx((total - found.log_likelihood) / STEP, abs=1e-3)

    objective = Objective(model, found)
    for unit, law in laws.items():
        for field in law.learned.keys() - {"pmf"}:
            change = {(unit, field): np.add(getattr(law, field), STEP)}
            after, before = (objective.at(c, [unit], objective.sums) for c in (change, {}))
            assert (after - before) / STEP == slope(with_laws(model, with_values(laws, change)))
    probs, shift = np.array(model.transitions), np.array([[1, -1], [-2, 2]])
    moved = dataclasses.replace(model, transitions=(probs + STEP * shift).tolist())
    assert np.sum(transition_counts(model, found) * shift / probs) == slope(moved)
    if model.final:
        ends = np.array([found.finished, found.continued]) @ model.chain.membership
        moved = dataclasses.replace(model, final=np.add(model.final, STEP).tolist())
        assert np.sum(ends[0] / model.final - ends[1] / np.subtract(1, model.final)) == slope(moved)


@pytest.mark.parametrize("law", [geometric(9), models.negative_binomial(9, 3)])
def test_a_stretch_reaches_back_for_its_lags(law, monkeypatch):
    model = sh.Model.from_dict(models.model_of([lagged(0.5), lagged(0.3, -0.2, 0.1)], law))
    histories = [sh.History(model.sample(100, seed=0).values)]
    whole = expected(model, histories)
    monkeypatch.setattr(posterior, "_TRELLIS_BYTES", 1)
    monkeypatch.setattr(posterior, "_STRETCH", 7)
    for ours, theirs in zip(expected(model, histories).emissions, whole.emissions, strict=True):
        assert_allclose(ours, theirs)


def test_pooled_segments_keep_their_weight(monkeypatch):
    model = sh.Model.from_dict(models.tiny("jump"))
    series = prepare(sh.History(model.sample(500, seed=0).values), model)

    def listed():
        weights = []

        def visit(stretch):
            weights.extend(w for each in stretch.segments for w in each.weights if each.state)

        posterior.forward_backward(model, series, 16, visit, True, Method())
        return weights

    unpooled = listed()
    monkeypatch.setattr(posterior, "_MOST_UNPOOLED", 0)
    pooled = listed()
    assert min(unpooled) < posterior._GRAIN <= min(pooled)
    assert sum(pooled) == pytest.approx(sum(unpooled), abs=posterior._GRAIN)


def test_a_segment_joined_midway_is_at_risk_only_while_it_is_seen(monkeypatch):
    model = sh.Model.from_dict(variety("plain", markov=True))
    quick = expected(model, [sh.History(XS, start="absent", end="absent")])
    monkeypatch.setattr(markov, "applies", lambda model, series: False)
    general = expected(model, [sh.History(XS, start="absent", end="absent")])
    for ours, theirs in zip(quick.durations, general.durations, strict=True):
        assert_allclose(ours.sum(axis=1), theirs.sum(axis=1), atol=1e-6)


def test_first_regimes_and_starts_are_counted():
    content = models.model_of([gaussian(0), gaussian(50)], geometric(5), start=0.5)
    low_first = [0, 50, 50, 50, 50]
    histories = [sh.History(low_first, start="known")] * 6
    histories += [sh.History(low_first[::-1], start="known")] * 2
    histories += [sh.History(low_first, start="absent")] * 2
    fitted = sh.fit(sequences=histories, start=sh.Model.from_dict(content), fixed=["a", "b"])
    assert_allclose([*fitted.model.initial, fitted.model.start], [0.75, 0.25, 0.8])
    sure = dataclasses.replace(fitted.model, start=1.0)
    given_starts = sum(sh.smooth(sure, history).log_likelihood for history in histories)
    assert fitted.log_likelihood == pytest.approx(given_starts + np.log(0.8**8 * 0.2**2))


def test_a_switch_counts_at_the_place_that_it_left():
    grid = {"family": "grid", "lower": [0], "upper": [1], "matrices": np.full((2, 2, 2), 0.5)}
    model = sh.Model.from_dict(models.model_of([gaussian(0)] * 2, geometric(2), switching=grid))
    found = expected(model, [sh.History([0, 1, 1, 0], regimes=[0, 1, 1, 0])])
    assert_allclose(found.switches, [[[0, 1], [0, 0]], [[0, 0], [1, 1]]], atol=1e-9)


def test_a_known_end_changes_the_best_path():
    laws = [models.table(0.01, 0.01, 0.98), models.table(0.5, 0.5)]
    content, xs = models.model_of([gaussian(0), gaussian(1)], laws), [1.0, 1.0, -1.0]
    model, paths = sh.Model.from_dict(content), []
    for end in None, "known":
        paths.append(sh.segment(model, sh.History(xs, end=end)).regimes.tolist())
        assert paths[-1] == Enumeration(content, xs, end=end).best.regimes.tolist()
    assert paths[0] != paths[1]


def test_the_held_out_score_is_of_the_last_quarter_alone():
    xs = np.random.default_rng(0).normal(size=200)
    fitted = sh.fit(xs, [1, 2], criterion="held_out", restarts=1, max_iterations=2)
    mean, variance = xs[:150].mean(), xs[:150].var()
    score = -0.5 * np.sum((xs[150:] - mean) ** 2 / variance + np.log(2 * np.pi * variance))
    assert fitted.scores[1] == pytest.approx(score)
