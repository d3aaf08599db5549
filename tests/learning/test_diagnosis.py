import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import streamhsmm as sh
from streamhsmm.learning import residuals
from tests import models
from tests.models import gaussian, geometric

N = 800
NOISE = np.random.default_rng(0).normal(size=N)
LEVELS = 8 * sh.Model.from_dict(models.low_and_high(0, 1, 1, 60)).sample(N, seed=0).regimes


def failed(diagnosis):
    return {name: check.finding for name, check in diagnosis.checks.items() if not check.passed}


@pytest.mark.parametrize("case", ["gaussian vector", "autoregressive", "poisson", "jump"])
def test_the_right_family_passes(case):
    model = sh.Model.from_dict(models.roomy(case))
    xs = model.sample(N, seed=0).values
    xs.reshape(N, -1)[100:110, 0] = np.nan
    diagnosis = sh.fit(xs, start=model, max_iterations=3).diagnose()
    assert [check.verdict for check in diagnosis.checks.values()] == ["ok"] * 4
    assert np.isnan(diagnosis.residuals).sum() == 10 + model.chain.warm_up


@pytest.mark.parametrize(
    ("noise", "check", "words"),
    [
        (0.5 * stats.t(3).ppf(stats.norm.cdf(NOISE)), "shape", "heavier tails"),
        (stats.gamma(2).ppf(stats.norm.cdf(NOISE)) / 2, "shape", "skewed upwards"),
        (stats.norm.cdf(NOISE), "shape", "flatter"),
        (signal.lfilter([1], [1, 0, -0.3], NOISE), "memory", "at lag 2"),
        (NOISE * np.exp(0.5 * np.sin(np.arange(N) / 5)), "volatility", "stochastic_volatility"),
    ],
)
def test_a_wrong_family_is_flagged(noise, check, words):
    diagnosis = sh.fit(LEVELS + noise, 2, duration="geometric", restarts=1).diagnose()
    assert not diagnosis.passed
    assert words in failed(diagnosis)[check]
    assert set(failed(diagnosis)) <= {check, "shape"}
    assert f"{check} FAILED" in " ".join(str(diagnosis).split())


def test_counts_that_vary_too_much_are_flagged():
    counts = np.random.default_rng(0).negative_binomial(5, 0.5, 300)
    assert "gamma_poisson" in failed(sh.fit(counts, 1, "poisson", restarts=1).diagnose())["shape"]


def test_a_wrong_duration_law_is_flagged():
    regular = models.model_of([gaussian(0), gaussian(4)], models.negative_binomial(20, 50))
    xs = sh.Model.from_dict(regular).sample(N, seed=0).values
    assert sh.fit(xs, 2, restarts=1).diagnose().passed
    found = failed(sh.fit(xs, 2, duration="geometric", restarts=1).diagnose())
    assert "more regular than their law says" in found["durations"]


def test_lengths_are_uniform_under_the_right_law_even_where_segments_are_unclear_or_cut():
    model = sh.Model.from_dict(models.model_of([gaussian(0), gaussian(1)], geometric(10), start=0))
    cut = [sh.History(model.sample(30, seed).values) for seed in range(200)]
    prepared = [sh.smoothing.history.prepare(history, model) for history in cut]
    found = residuals.duration_quantiles(model, prepared, 16, np.random.default_rng(0))
    assert stats.kstest(np.append(found["a"], found["b"]), "uniform").pvalue > 0.01


def test_one_regime_gives_the_textbook_residuals_and_tests():
    xs = NOISE[1:300] + 0.15 * NOISE[:299]
    diagnosis = sh.fit(xs, 1, restarts=1).diagnose()
    assert_allclose(diagnosis.residuals[:, 0], stats.norm.cdf(stats.zscore(xs)), atol=1e-9)
    for name, series in ("memory", xs), ("volatility", stats.zscore(xs) ** 2):
        expected = acorr_ljungbox(series, [20])["lb_pvalue"].item()
        assert diagnosis.checks[name].p_value == pytest.approx(expected, rel=0.1)
    assert diagnosis.checks["durations"].verdict == "untested"


def test_each_further_channel_asks_for_stronger_evidence():
    xs = np.c_[NOISE[1:300] + 0.15 * NOISE[:299], NOISE[400:699]]
    alone, together = (sh.fit(x, 1, restarts=1).diagnose().checks["memory"] for x in (xs[:, 0], xs))
    assert together.p_value == pytest.approx(2 * alone.p_value)


def test_newer_data_can_be_tested():
    fitted = sh.fit(NOISE[:400], 1, restarts=1)
    assert fitted.diagnose(NOISE[400:]).passed
    assert "above their forecasts" in failed(fitted.diagnose(NOISE[400:] + 0.5))["shape"]
    assert {check.verdict for check in fitted.diagnose([1, None]).checks.values()} == {"untested"}
    with pytest.raises(ValueError, match="no observations"):
        fitted.diagnose([])


def test_a_long_history_is_checked_in_runs_from_all_over_it(monkeypatch):
    fitted = sh.fit(sequences=np.split(LEVELS + NOISE, [90]), n_regimes=2, restarts=1)
    whole = fitted.diagnose().residuals[:, 0]
    monkeypatch.setattr(residuals, "_MOST_CHECKED", 200)
    monkeypatch.setattr(residuals, "_RUN", 50)
    expected = np.where(np.arange(N) % 200 < 50, whole, np.nan)
    assert_allclose(fitted.diagnose().residuals[:, 0], expected)
