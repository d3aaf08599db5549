"""What is learned, against least squares, quadrature and scipy."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import streamhsmm as sh
from streamhsmm.regimes import renewal
from streamhsmm.regimes.layout import BINS
from tests.regimes.simulated import steps


def learned_from(values):
    detector = sh.Detector(learn=True)
    return detector, detector.update_many(values)


@pytest.mark.parametrize(
    "values",
    [
        steps([0, 6] * 8, 40),
        lfilter([1], [1, -1.2, 0.5], steps([1], 500)),
        steps([0, 9], 30)[:33],
        np.random.default_rng(0).exponential(2, 2000),
    ],
    ids=["at a likely change", "with lags", "while a new regime has no name", "skewed"],
)
def test_the_predictive_is_a_density_with_the_forecast_mean(values):
    detector, trace = learned_from(values)
    grid = np.linspace(-30, 40, 701)
    density = np.exp([detector.peek(x).log_predictive for x in grid]) * 0.1
    assert density.sum() == pytest.approx(1, abs=0.005)
    assert density @ grid == pytest.approx(trace.forecast_mean[-1], abs=0.06)
    assert trace.regime_probs.sum(axis=1) == pytest.approx(1)


def test_a_vector_autoregression_is_that_of_least_squares():
    rng, values = np.random.default_rng(0), np.zeros((3000, 2))
    first, second = np.array([[0.5, 0.3], [-0.4, 0.2]]), np.array([[-0.3, 0], [0.2, 0.1]])
    for t, noise in enumerate(rng.multivariate_normal([1, 0], [[1, 0.5], [0.5, 2]], 2998), 2):
        values[t] = first @ values[t - 1] + second @ values[t - 2] + noise
    rows = np.column_stack([np.ones(2998), values[1:-1], values[:-2]])
    fitted = np.linalg.lstsq(rows, values[2:], rcond=None)[0]
    noise = np.cov((values[2:] - rows @ fitted).T)

    detector, trace = learned_from(values)
    (regime,) = detector.model.regimes
    assert np.hstack(regime.emission.coefficients) == pytest.approx(fitted[1:].T, abs=0.03)
    assert np.array(regime.emission.variance) == pytest.approx(noise, abs=0.1)
    assert np.abs(trace.forecast_mean[2000:-1] - (rows @ fitted)[1999:]).mean() < 0.12
    assert trace.forecast_variance[-1] == pytest.approx(noise.diagonal(), rel=0.07)
    exact = stats.multivariate_normal(cov=noise).logpdf(values[2:] - rows @ fitted)
    assert trace.log_predictive[1000:].mean() == pytest.approx(exact[998:].mean(), abs=0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_skewed_noise_is_forecast_better_than_by_any_symmetric_t(sign):
    values = sign * np.random.default_rng(0).exponential(size=5000)
    symmetric = stats.t(*stats.t.fit(values)).logpdf(values[2000:]).mean()
    assert learned_from(values)[1].log_predictive[2000:].mean() > symmetric + 0.1


def test_a_long_calm_after_brief_visits_is_not_expected_to_end_at_once():
    detector, _ = learned_from(steps([0, 30] * 4 + [0], [100] + [15] * 7 + [400]))
    assert detector.model.regimes[0].duration.hazards.mean == pytest.approx(445 / 4, abs=1)
    assert detector.forecast_quantiles([0.05, 0.95]) == pytest.approx([-1.64, 1.7], abs=0.25)


def test_a_missing_channel_is_left_out_of_the_density():
    rng = np.random.default_rng(0)
    detector, _ = learned_from(rng.multivariate_normal([0, 5], [[1, 1.6], [1.6, 4]], 3000))
    scores = [detector.peek(x).log_predictive for x in ([np.nan, 5], [0, np.nan])]
    assert scores == pytest.approx([stats.norm.logpdf(5, 5, 2), stats.norm.logpdf(0)], abs=0.1)


def test_many_segments_give_the_hazards_of_their_gamma_law():
    table, edges = np.zeros(BINS), np.linspace(renewal.SHORTEST, renewal.LONGEST, BINS + 1)
    renewal.tabulate(table, 1e9, 200, 4)
    ages, law = 200 * np.exp(edges[1:] / 2 + edges[:-1] / 2), stats.gamma(4, scale=50)
    usual = (ages > 30) & (ages < 400)
    assert table[usual] == pytest.approx((law.pdf(ages) / law.sf(ages))[usual], rel=0.1)


def test_the_model_and_the_table_tell_the_regimes_their_lengths_and_their_order():
    levels, lengths = [0, 10, 20] * 30, [30, 60, 90] * 30
    detector, _ = learned_from(steps(levels, lengths))
    model, table = detector.model, detector.summary()
    assert [regime.emission.mean for regime in model.regimes] == pytest.approx([0, 10, 20], abs=0.3)
    means = [regime.duration.hazards.mean for regime in model.regimes]
    assert means == pytest.approx([30, 60, 90], abs=1)
    assert np.array(model.transitions) == pytest.approx(np.roll(np.eye(3), 1, axis=1), abs=0.05)
    assert [row.visits for row in table] == [30, 30, 30]
    assert [row.share for row in table] == pytest.approx([1 / 6, 1 / 3, 1 / 2], abs=0.005)
    lines = [line.split() for line in str(table).splitlines()]
    assert lines[0] == ["regime", "level", "spread", "visits", "duration", "share"]
    assert [lines[2][0], *lines[2][3:]] == ["regime_1", "30", "60", "33%"]


def test_the_table_tells_a_rhythm_and_a_correlation():
    wave = np.sin(2 * np.pi * np.arange(2000) / 12)[:, None] * [1, -1]
    (row,) = table = learned_from(wave + 0.03 * steps([[0, 0]], 2000))[0].summary()
    assert row.period == pytest.approx([12, 12], abs=0.3)
    assert "-1.00 (0, 1)" in str(table)
    with pytest.raises(ValueError, match="learn=True"):
        sh.Detector().summary()
