"""Volatility forecasts beside GARCH: fit on the first half of a market series, score the second."""

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import sp500
from river.drift import datasets
from scipy import stats

import streamhsmm as sh
from benchmarks.measure import print_table


def markets():
    """Daily log returns, in per cent."""
    brent = [price for _, price in datasets.BrentSpotPrice()]
    for name, prices in ("S&P 500", sp500.load()["Adj Close"]), ("Brent", brent):
        yield name, 100 * np.diff(np.log(np.asarray(prices, dtype=float)))


def ours(returns, half, regimes=3, learned_from=None):
    """Each day's log score, mean, variance, and whether the 90% interval held."""
    history = returns[learned_from or slice(half)]
    detector = sh.Detector(sh.fit(history, regimes, "stochastic_volatility", keep_wild=True).model)
    step, rows = detector.update_many(returns[:half])[-1], []
    for x in returns[half:].tolist():
        low, high = detector.forecast_quantiles([0.05, 0.95])
        before, step = step, detector.update(x)
        rows.append(
            (step.log_predictive, before.forecast_mean, before.forecast_variance, low <= x <= high)
        )
    return np.transpose(rows)


def over_a_slow_scale(returns, half):
    """As docs/markets.md describes. The first day, which has no past, takes the second's scale."""
    scale = pd.Series(np.abs(returns)).ewm(alpha=0.02).mean().shift().bfill().to_numpy() ** 0.7
    (scores, mean, variance, covered), scale = ours(returns / scale, half, 1), scale[half:]
    return scores - np.log(scale), mean * scale, variance * scale**2, covered


def garch(returns, half):
    params = arch_model(returns, dist="t").fit(last_obs=half, disp="off").params
    variance = arch_model(returns, dist="t").fix(params).conditional_volatility[half:] ** 2
    law = stats.t(params["nu"], params["mu"], np.sqrt(variance * (params["nu"] - 2) / params["nu"]))
    covered = np.abs(law.cdf(returns[half:]) - 0.5) <= 0.45
    return law.logpdf(returns[half:]), np.full(len(variance), params["mu"]), variance, covered


def losses(returns, mean, variance):
    """Preston's four: the squared and absolute error of the variance, and of its logarithm."""
    squares = (returns - mean) ** 2
    errors, logs = squares - variance, np.log(squares / variance)
    return [np.mean(loss) for loss in (errors**2, np.abs(errors), logs**2, np.abs(logs))]


def main():
    rows = []
    for market, returns in markets():
        half = len(returns) // 2
        found = {
            "Three regimes": ours(returns, half),
            "One, over a slow scale": over_a_slow_scale(returns, half),
            "Student-t GARCH(1,1)": garch(returns, half),
            "Three, in hindsight": ours(returns, half, learned_from=slice(half, None)),
        }
        for name, (scores, mean, variance, covered) in found.items():
            four = [f"{loss:.3f}" for loss in losses(returns[half:], mean, variance)]
            rows.append((market, name, f"{np.mean(scores):.4f}", f"{np.mean(covered):.1%}", *four))
    print_table(
        "The second half, a day ahead",
        ["Market", "Model", "Log score", "90% interval covers", "MSE", "MAE", "[LE]²", "abs LE"],
        rows,
    )


if __name__ == "__main__":
    main()
