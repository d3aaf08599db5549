"""Dependence on neighbouring regimes, starts and ends, and labels, all against enumeration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh
from tests import models
from tests.enumeration import Enumeration
from tests.models import gaussian, geometric, table

XS = np.array([0.2, 2.4, np.nan, 1.1, -0.7, 2.9])
EXACT = {"atol": 1e-9, "rtol": 0}
SECOND_ORDER = [[[0.1, 0.9], [0.7, 0.3]], [[0.5, 0.5], [0.2, 0.8]]]


def variety(kind, markov):
    """With `markov`, every duration is geometric, so smoothing takes its quicker way."""
    durations = (
        [geometric(2), geometric(3)]
        if markov
        else [table(0.2, 0.5, 0.3), table(0.4, 0.1, 0.2, 0.3)]
    )
    content = models.model_of(
        [gaussian(0), gaussian(2, 2)], durations, [[0.3, 0.7], [0.6, 0.4]], initial=[0.6, 0.4]
    )
    a, b = content["regimes"]
    if "next" in kind:
        a["variants"] = [{"before": "b", "emission": gaussian(1, 0.5), "duration": geometric(1.5)}]
    if "previous" in kind:
        b["variants"] = [
            {"after": ["b", "a"], "emission": gaussian(3)},
            {"after": ["a"], "emission": gaussian(-1), "duration": geometric(4)},
        ]
    if "order" in kind:
        content["transitions"] = SECOND_ORDER
    if "final" in kind:
        content["final"] = [0.1, 0.4]
    return content


@pytest.mark.parametrize("markov", [False, True])
@pytest.mark.parametrize(
    ("kind", "labels", "end"),
    [
        ("next", None, None),
        ("previous", None, None),
        ("order", None, None),
        ("next previous order", None, None),
        ("plain", [-1, 0, 1, -1, -1, 0], None),
        ("next", [1, -1, -1, 0, -1, -1], "known"),
        ("final", None, "known"),
        ("final", None, "absent"),
        ("final next", None, "unknown"),
    ],
)
def test_inference_equals_enumeration(kind, labels, end, markov):
    content = variety(kind, markov)
    model, exact = sh.Model.from_dict(content), Enumeration(content, XS, labels=labels, end=end)
    history = sh.History(XS, regimes=labels, end=end)
    smoothed, path = sh.smooth(model, history), sh.segment(model, history)
    assert_allclose(smoothed.log_likelihood, exact.log_likelihood, **EXACT)
    assert_allclose(smoothed.regime_probs, exact.regime_probs, **EXACT)
    assert_allclose(smoothed.renewal_probs, exact.renewal_probs, **EXACT)
    assert (list(path.regimes), list(path.changepoints)) == (
        list(exact.best.regimes),
        list(exact.best.starts[1:]),
    )
    if end in (None, "unknown"):
        trace = sh.Detector(model).update_many(XS, regimes=labels)
        assert_allclose(trace.regime_probs[-1], exact.regime_probs[-1], **EXACT)


def test_a_live_stream_that_could_end_is_conditioned_on_going_on():
    content = variety("final", markov=False)
    detector = sh.Detector(sh.Model.from_dict(content))
    step = detector.update_many(XS[:2])[-1]
    with_gap = Enumeration(content, XS[:3])
    assert step.forecast_mean == pytest.approx(with_gap.regime_probs[-1] @ [0, 2])
    expected = Enumeration(content, [*XS[:2], 1.0]).log_likelihood - with_gap.log_likelihood
    assert detector.update(1.0).log_predictive == pytest.approx(expected)


@pytest.mark.parametrize("markov", [False, True])
@pytest.mark.parametrize("kind", ["plain", "next"])
def test_joining_in_mid_segment_is_like_a_long_run_of_gaps(kind, markov):
    content = variety(kind, markov)
    model, joined = sh.Model.from_dict(content), sh.Model.from_dict(content | {"start": 0})
    late = np.append(np.full(150, np.nan), XS)
    expected = sh.smooth(model, late, max_run_lengths=200)
    for found in sh.smooth(joined, XS, 200), sh.smooth(model, sh.History(XS, start="absent"), 200):
        assert_allclose(found.log_likelihood, expected.log_likelihood, **EXACT)
        assert_allclose(found.regime_probs, expected.regime_probs[150:], **EXACT)
        assert_allclose(found.renewal_probs, expected.renewal_probs[150:], **EXACT)
    live = sh.Detector(joined, 200).update_many(XS)
    assert_allclose(live.log_predictive.sum(), expected.log_likelihood, **EXACT)

    either = sh.smooth(sh.Model.from_dict(content | {"start": 0.3}), XS, 200).log_likelihood
    fresh = sh.smooth(model, XS).log_likelihood
    assert_allclose(np.exp(either), 0.3 * np.exp(fresh) + 0.7 * np.exp(expected.log_likelihood))


def test_a_pruned_stationary_start_is_close():
    model = sh.Model.from_dict(models.OVERLAPPING | {"start": 0})
    xs = model.sample(300, seed=0).values
    pruned, exact = (sh.Detector(model, slots).update_many(xs).regime_probs for slots in (16, 2000))
    assert np.abs(pruned - exact).max() < 0.02


@pytest.mark.parametrize("markov", [False, True])
@pytest.mark.parametrize("kind", ["next previous order", "final next"])
def test_em_never_lowers_the_likelihood(kind, markov):
    model = sh.Model.from_dict(variety(kind, markov))
    samples = [model.sample(25, seed) for seed in range(12)]
    histories = [
        sh.History(
            s.values,
            np.where(np.arange(len(s.values)) % 7, -1, s.regimes),
            end="known" if len(s.values) < 25 else None,
        )
        for s in samples
    ]
    fitted = sh.fit(
        sequences=histories, start=model, max_iterations=8, tolerance=0, max_run_lengths=25
    )
    assert np.diff(fitted.log_likelihoods).min() > -1e-9
    assert fitted.log_likelihoods[-1] > fitted.log_likelihoods[0] + 0.1


def test_a_second_order_chain_is_learned():
    emissions, cycle = [gaussian(0), gaussian(5), gaussian(10)], np.full((3, 3, 3), 1 / 3)
    cycle[0, 1], cycle[2, 1] = [0.1, 0, 0.9], [0.8, 0, 0.2]
    cycle[:, 0], cycle[:, 2], cycle[1, 1] = [0, 1, 0], [0, 1, 0], [0.5, 0, 0.5]
    truth = sh.Model.from_dict(models.model_of(emissions, geometric(8), cycle.tolist()))
    found = sh.fit(
        truth.sample(10_000, seed=0).values, 3, duration="geometric", chain_order=2
    ).model
    assert_allclose(np.array(found.transitions)[[0, 2], 1], cycle[[0, 2], 1], atol=0.06)


def test_an_emission_that_depends_on_the_previous_regime_is_learned():
    content = models.model_of([gaussian(0), gaussian(10), gaussian(20)], geometric(15))
    content["regimes"][1]["variants"] = [
        {"after": ["a"], "emission": gaussian(9)},
        {"after": ["c"], "emission": gaussian(11)},
    ]
    xs = sh.Model.from_dict(content).sample(5000, seed=0).values
    middle = sh.fit(xs, 3, duration="geometric", depends_on="previous").model.regimes[1]
    means = {variant.after: variant.emission.mean for variant in middle.variants}
    assert means == pytest.approx({("regime_0",): 9, ("regime_2",): 11}, abs=0.15)


def test_the_chances_of_starting_and_ending_are_learned():
    content = models.model_of(
        [gaussian(0), gaussian(6)], {"family": "poisson", "mean": 8}, initial=[1, 0]
    )
    truth = sh.Model.from_dict(content | {"start": 0.7, "final": [0.05, 0.4]})
    histories = [
        sh.History(truth.sample(1000, seed).values, start="unknown", end="known")
        for seed in range(200)
    ]
    found = sh.fit(
        sequences=histories, n_regimes=2, duration="poisson", restarts=1, max_iterations=12
    ).model
    assert found.start == pytest.approx(0.7, abs=0.1)
    assert found.final == pytest.approx((0.05, 0.4), abs=0.05)
