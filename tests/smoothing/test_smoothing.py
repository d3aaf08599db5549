import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamhsmm as sh
from streamhsmm.smoothing import posterior
from tests import models

OVERLAPPING = sh.Model.from_dict(models.OVERLAPPING)
LASTING = sh.Model.from_dict(
    models.model_of(list(map(models.gaussian, (0, 4))), models.geometric(50) | {"minimum": 20})
)


@pytest.mark.parametrize("content", [models.OVERLAPPING, models.LEVELS, models.roomy("adaptive")])
@pytest.mark.parametrize("max_run_lengths", [2, 16])
def test_pruned_smoothing_agrees_with_the_filter_and_loses_no_mass(content, max_run_lengths):
    model = sh.Model.from_dict(content)
    xs = model.sample(1500, seed=0).values
    xs[[0, 1, 700]] = np.nan
    smoothed = sh.smooth(model, xs, max_run_lengths)
    trace = sh.Detector(model, max_run_lengths).update_many(xs)
    assert smoothed.log_likelihood == pytest.approx(trace.log_predictive.sum(), abs=1e-8)
    assert_allclose(smoothed.regime_probs[-1], trace.regime_probs[-1], atol=1e-12)
    assert_allclose(smoothed.regime_probs.sum(axis=1), 1, atol=1e-9)


def test_pruned_smoothing_and_paths_are_close_to_exact():
    xs = OVERLAPPING.sample(6000, seed=1).values
    pruned, exact = (sh.smooth(OVERLAPPING, xs, slots) for slots in (16, 600))
    assert np.abs(pruned.regime_probs - exact.regime_probs).sum(axis=1).mean() / 2 < 0.01
    assert pruned.renewal_probs.sum() == pytest.approx(exact.renewal_probs.sum(), rel=0.01)
    pruned, exact = (sh.segment(OVERLAPPING, xs, slots) for slots in (16, 600))
    assert np.mean(pruned.regimes != exact.regimes) < 0.01


def test_the_length_of_the_trellis_changes_nothing(monkeypatch):
    model = sh.Model.from_dict(models.roomy("autoregressive"))
    xs = model.sample(900, seed=0).values
    whole = sh.smooth(model, xs), sh.fit(xs, start=model, max_iterations=1)
    monkeypatch.setattr(posterior, "_TRELLIS_BYTES", 1)
    pieces = sh.smooth(model, xs), sh.fit(xs, start=model, max_iterations=1)
    assert_array_equal(whole[0].regime_probs, pieces[0].regime_probs)
    assert whole[1].log_likelihood == pytest.approx(pieces[1].log_likelihood, abs=1e-6)


@pytest.mark.parametrize("lag", [0, 1, 25])
def test_fixed_lag_smoothing_is_smoothing_of_the_stream_so_far(lag):
    model = sh.Model.from_dict(models.roomy("gaussian"))
    xs, smoother = model.sample(120, seed=0).values, sh.FixedLagSmoother(model, lag)
    for t, x in enumerate(xs):
        settled = smoother.update(x)
        if t < lag:
            assert settled is None
        elif t % 10 == 5:
            expected = sh.smooth(model, xs[: t + 1])
            assert settled.index == t - lag
            assert_allclose(settled.regime_probs, expected.regime_probs[t - lag], atol=1e-12)
            assert settled.renewal_prob == pytest.approx(expected.renewal_probs[t - lag])
    rest = np.reshape([step.regime_probs for step in smoother.pending()], (lag, 2))
    assert_allclose(rest, sh.smooth(model, xs).regime_probs[len(xs) - lag :], atol=1e-12)


def test_volatility_segments_report_their_variance():
    emission = {"family": "stochastic_volatility", "mean": 0, "variance": 1, "dof": 3}
    model = sh.Model.from_dict(models.model_of([emission], models.geometric(200)))
    xs = np.random.default_rng(0).normal(size=600) * np.repeat([1, 6, 0.5], 200)
    segments = sh.segment(model, xs).segments
    assert_allclose([s.start for s in segments], [0, 200, 400], atol=3)
    for s in segments:
        squares, n = (xs[s.start : s.stop] ** 2).sum(), s.stop - s.start
        assert s.estimates == {"variance": pytest.approx((3 + squares) / (3 + n - 2))}
    detector = sh.Detector(model)
    detector.update_many(xs[:400])
    assert detector.estimates()["variance"] == pytest.approx(36, rel=0.2)


@pytest.mark.parametrize("model", [LASTING, sh.Model.default()])
def test_a_segmentation_does_not_depend_on_earlier_calls_or_on_other_threads(model):
    """Engines are kept for a model that comes again. A copy of it gets new ones."""

    def cut(model, history, slots):
        return repr(sh.segment(model, history, slots).segments)

    calls = [
        (
            sh.History(
                np.append([4, 4, 4, *[0] * 30], LASTING.sample(3000, seed).values), start=start
            ),
            slots,
        )
        for seed, start in enumerate([None, "absent", "absent", None])
        for slots in (2, 16)
    ]
    expected = [cut(copy.copy(model), *call) for call in calls]
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(lambda call: cut(model, *call), calls * 2)) == expected * 2


def test_an_empty_series_has_empty_results():
    assert sh.smooth(OVERLAPPING, []).regime_probs.shape == (0, 3)
    assert sh.segment(OVERLAPPING, []).segments == []


@pytest.mark.parametrize("model", [sh.Model.default(), sh.Model.local_trend()])
def test_copies_of_a_fixed_lag_smoother_go_on_alike(model):
    xs, smoother = np.random.default_rng(0).normal(size=40), sh.FixedLagSmoother(model, 3)
    for x in xs[:30]:
        smoother.update(x)
    copies = smoother, copy.deepcopy(smoother), pickle.loads(pickle.dumps(smoother))
    first, *others = ([each.update(x).regime_probs.tolist() for x in xs[30:]] for each in copies)
    assert others == [first, first]


def test_the_default_model_takes_its_channels_from_the_history():
    xs = np.random.default_rng(0).normal(size=(200, 2)) + 5 * (np.arange(200) >= 120)[:, None]
    assert sh.segment(sh.Model.default(), iter(xs)).changepoints.tolist() == [120]
    assert sh.smooth(sh.Model.default(), xs).renewal_probs[120] > 0.9
