import functools
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh
from tests import models
from tests.models import gaussian, negative_binomial

THREE = sh.Model.from_dict(
    models.model_of([gaussian(0), gaussian(4, 2), gaussian(9)], negative_binomial(40, 5))
)
CALM_AND_STORM = sh.Model.from_dict(models.CALM_AND_STORM)
SAMPLE = THREE.sample(2000, seed=0)
NOISE = np.random.default_rng(0).normal(size=300)
brief_fit = functools.partial(sh.fit, restarts=1, max_iterations=8)


def field(fitted, name):
    return [getattr(regime.emission, name) for regime in fitted.model.regimes]


def test_the_result_describes_its_model():
    fitted = sh.fit(SAMPLE.values, 3, restarts=2)
    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(
        sh.smooth(fitted.model, SAMPLE.values).log_likelihood
    )
    assert_allclose([r.level for r in fitted.regimes], [0, 4, 9], atol=0.2)
    assert_allclose(
        [r.share for r in fitted.regimes], np.bincount(SAMPLE.regimes) / 2000, atol=0.01
    )
    assert all(word in str(fitted) for word in ("regime_2", "duration", "Converged"))
    assert fitted.model == sh.fit(SAMPLE.values, 3, restarts=2).model
    assert not brief_fit(SAMPLE.values, 3, max_iterations=1).converged


def test_units_do_not_matter():
    plain = sh.fit(SAMPLE.values, 3, restarts=2)
    for scale, offset in (1e-6, 0), (1e9, 0), (1, 1e9):
        moved = sh.fit(SAMPLE.values * scale + offset, 3, restarts=2)
        means, variances = np.array([field(moved, "mean"), field(moved, "variance")])
        assert_allclose((means - offset) / scale, field(plain, "mean"), atol=1e-3)
        assert_allclose(variances / scale**2, field(plain, "variance"), rtol=1e-3)


@pytest.mark.parametrize("criterion", ["bic", "held_out"])
def test_the_number_of_regimes_is_chosen(criterion):
    fitted = brief_fit(SAMPLE.values, range(1, 5), criterion=criterion)
    assert len(fitted.model.regimes) == 3
    assert list(fitted.scores) == [1, 2, 3, 4]


def test_the_best_restart_is_kept():
    fits = [brief_fit(SAMPLE.values[:500], 4, restarts=n, max_iterations=1) for n in (1, 2, 4)]
    one, two, four = (fitted.log_likelihood for fitted in fits)
    assert one <= two <= four > one


def test_plain_noise_gives_one_regime_that_never_alarms():
    model = brief_fit(NOISE).model
    assert len(model.regimes) == 1
    assert not sh.Detector(model).update_many(np.tile(NOISE, 30)).alarms


def test_parameters_can_be_fixed_and_tied():
    start = sh.Model.from_dict(
        models.model_of([gaussian(1), gaussian(3, 3), gaussian(8)], negative_binomial(20, 2))
    )
    fitted = sh.fit(
        SAMPLE.values, start=start, fixed=["a.mean", "transitions", "c.duration"], tied=["variance"]
    )
    a, b, c = fitted.model.regimes
    assert (a.emission.mean, c.duration, fitted.model.transitions) == (
        1,
        start.regimes[2].duration,
        start.transitions,
    )
    assert b.duration.mean > 30
    centres = np.array([1, b.emission.mean, c.emission.mean])[SAMPLE.regimes]
    assert_allclose(field(fitted, "variance"), np.mean((SAMPLE.values - centres) ** 2), rtol=0.02)
    assert len(set(field(fitted, "variance"))) == 1


def test_a_tied_mean_weighs_each_regime_by_its_precision():
    sample = CALM_AND_STORM.sample(3000, seed=0)
    history = sh.History(sample.values + 10 + 3 * sample.regimes, sample.regimes)
    fitted = sh.fit(history, start=CALM_AND_STORM, tied="mean", fixed="variance", max_iterations=1)
    assert_allclose(
        field(fitted, "mean"), np.average(history.values, weights=1 / (1 + 24 * sample.regimes))
    )


def test_labels_name_the_regimes():
    names = np.array(["idle", "busy", "flat out"], dtype=object)[SAMPLE.regimes]
    names[np.arange(2000) % 50 > 0] = None
    fitted = sh.fit(sh.History(SAMPLE.values, regimes=names))
    assert dict(zip(fitted.model.names, field(fitted, "mean"), strict=True)) == pytest.approx(
        {"idle": 0, "busy": 4, "flat out": 9}, abs=0.2
    )


def test_a_process_pool_gives_the_same_model():
    halves = np.split(SAMPLE.values, 2)
    sequences = [sh.History(halves[0]), sh.History(halves[1], end="absent")]  # two bundles
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        shared = sh.fit(sequences=sequences, start=THREE, max_iterations=3, executor=pool)
    assert shared.model == sh.fit(sequences=sequences, start=THREE, max_iterations=3).model


def test_a_warm_start_keeps_names_and_spares_a_regime_that_is_not_seen():
    drifted = CALM_AND_STORM.sample(4000, seed=1).values * 1.5 + 0.5
    both = sh.fit(drifted, start=CALM_AND_STORM)
    assert both.model.names == ("calm", "storm")
    assert_allclose(field(both, "variance"), [2.25, 56], rtol=0.15)

    calm_only = sh.fit(np.random.default_rng(0).normal(size=5000) * 1.1, start=CALM_AND_STORM).model
    assert calm_only.regimes[1] == CALM_AND_STORM.regimes[1]
    assert (
        sh.Detector(calm_only).update_many(np.append(NOISE, 5 * NOISE[:20])).regime[-1] == "storm"
    )


AWKWARD = {
    "constant": np.full(200, 7.0),
    "zeros": np.zeros(200),
    "constant stretches": np.concatenate([np.zeros(100), NOISE[:100], np.full(100, 5.0)]),
    "spikes": np.where(np.arange(300) % 120 == 50, 1e300, NOISE),
    "mostly gaps": np.where(np.arange(300) % 5 == 4, NOISE, np.nan),
    "tiny": NOISE * 1e-100,
}


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize(
    "emission",
    [
        "gaussian",
        "student_t",
        "autoregressive",
        "normal_inverse_gamma",
        "linear_trend",
        "jump",
        "stochastic_volatility",
        "autoregressive_volatility",
    ],
)
def test_awkward_data_gives_a_finite_model(kind, emission):
    fitted = sh.fit(AWKWARD[kind], 4, emission, restarts=1, max_iterations=6)
    json.dumps(fitted.model.to_dict(), allow_nan=False)
    assert np.isfinite(fitted.log_likelihoods).all()
    assert np.isfinite(sh.Detector(fitted.model).update_many(NOISE).regime_probs).all()


@pytest.mark.parametrize("emission", ["gaussian", "student_t", "autoregressive"])
def test_awkward_vectors_give_a_finite_model(emission):
    xs = np.column_stack([NOISE, 2 * NOISE, np.ones(300), AWKWARD["spikes"]])
    fitted = sh.fit(xs, 3, emission, restarts=1, max_iterations=5, keep_wild=True, catch_all=True)
    assert np.isfinite(fitted.log_likelihoods).all()


def test_prices_are_fitted_through_their_log_returns():
    content = models.model_of(
        [gaussian(0, 1e-4), gaussian(0, 16e-4)], models.geometric(80), transform="log_return"
    )
    prices = sh.Model.from_dict(content).sample(4000, seed=0).values
    prices[100] = np.nan
    fitted = brief_fit(prices, 2, transform="log_return")
    assert_allclose(field(fitted, "variance"), [1e-4, 16e-4], rtol=0.12)
    live = sh.Detector(fitted.model).update_many(prices)
    assert live.log_predictive.sum() == pytest.approx(fitted.log_likelihood)
    with pytest.raises(ValueError, match=r"observation 1 is -3, but must be positive"):
        sh.fit([1, -3] * 50, 2, transform="log_return")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"xs": [1.0, 2.0, 3.0], "n_regimes": 2}, "too little data: 3 values"),
        ({"xs": [np.nan] * 100, "n_regimes": 2}, "too little data"),
        ({"xs": NOISE, "n_regimes": 2, "min_duration": 200}, "need at least 400"),
        ({"xs": NOISE, "min_duration": 9, "max_duration": 9}, "must be below max_duration"),
        ({"xs": [], "n_regimes": 2}, "too little data"),
        ({"xs": NOISE, "n_regimes": 0}, "n_regimes: must be a whole number"),
        ({"xs": NOISE, "emission": "gausian"}, "emission: .*did you mean 'gaussian'"),
        ({"xs": NOISE, "n_regimes": 2, "emission": "poisson"}, "observation 0 .* whole number"),
        ({"xs": NOISE, "n_regimes": 2, "emission": "categorical"}, "observation 0 .* whole number"),
        ({"xs": np.c_[NOISE, NOISE], "n_regimes": 2, "emission": "jump"}, "takes one channel"),
        ({"xs": NOISE, "start": THREE, "emission": "poisson"}, "emission is set by start"),
        ({"xs": NOISE, "start": THREE, "fixed": ["a.maen"]}, "fixed: .*did you mean 'a.mean'"),
        ({"sequences": [NOISE, [1, np.inf]]}, "sequence 1: observation 1 is inf"),
        ({"xs": sh.History(NOISE, ["x"] * 300), "start": THREE}, "label 0 is 'x'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sh.fit(**arguments)


STEPS = np.random.default_rng(0).normal(size=400) + 4 * (np.arange(400) // 50 % 2)


def test_rounding_and_flicker_are_not_taken_for_regimes():
    rounded = np.round(20 + 0.05 * np.random.default_rng(0).normal(size=1000), 1)
    assert len(brief_fit(rounded).regimes) == 1
    narrowest = min(field(brief_fit(rounded, 3), "variance"))
    assert 0.1 / np.sqrt(2 * np.pi * narrowest) < 1.001  # the probability of its commonest reading
    assert len(brief_fit(np.round(STEPS / 2)).regimes) == 2
    flicker = STEPS + 40 * (np.arange(400) % 2)
    assert "will alarm all the time" in str(brief_fit(flicker, 2))
    assert "will alarm all the time" not in str(brief_fit(flicker))


def test_a_fall_in_the_likelihood_is_taken_back():
    xs = np.where(abs(np.arange(400) - 175) < 75, 2, STEPS)
    fitted = sh.fit(xs, 2, "bridging_means", max_duration=80, restarts=2)
    assert fitted.log_likelihood == max(fitted.log_likelihoods)
    assert fitted.log_likelihood == pytest.approx(sh.smooth(fitted.model, xs).log_likelihood)


def test_the_table_is_of_the_model_and_not_of_a_spike():
    fitted = brief_fit(np.where(np.arange(400) == 123, 1e4, STEPS), 2, "student_t", keep_wild=True)
    assert [round(regime.level) for regime in fitted.regimes] == [0, 4]


def test_an_offset_costs_a_state_space_nothing():
    def scores(offset):
        fit = functools.partial(brief_fit, STEPS + offset, max_iterations=5, max_run_lengths=4)
        warm, cold = fit(start=sh.Model.local_trend(1, offset)), fit(2, "state_space")
        return warm.log_likelihood, cold.log_likelihood

    assert scores(1e9) == pytest.approx(scores(0), abs=3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"xs": [STEPS, STEPS[:300]]}, "sequences="),
        ({"xs": [sh.History(STEPS)]}, "sequences="),
        ({"xs": STEPS, "order": 3}, "order: applies only to"),
        ({"xs": STEPS, "grid": 3}, "grid: applies only to"),
    ],
)
def test_a_likely_slip_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sh.fit(n_regimes=2, **arguments)
