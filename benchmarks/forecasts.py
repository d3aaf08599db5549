"""Volatility forecasts beside GARCH: fit on the first half of a market series, score the second."""

import numpy as np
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


def ours(returns, half, **structure):
    """Each day's log score, mean, variance, and whether the 90% interval held."""
    detector = sh.Detector(
        sh.fit(returns[:half], 3, duration="negative_binomial", **structure).model
    )
    step, rows = detector.update_many(returns[:half])[-1], []
    for x in returns[half:].tolist():
        low, high = detector.forecast_quantiles([0.05, 0.95])
        before, step = step, detector.update(x)
        rows.append(
            (step.log_predictive, before.forecast_mean, before.forecast_variance, low <= x <= high)
        )
    return np.transpose(rows)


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
            "stochastic_volatility": ours(returns, half, emission="stochastic_volatility"),
            "Student-t GARCH(1,1)": garch(returns, half),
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
