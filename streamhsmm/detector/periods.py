"""Find the period of a series' cycle, if it has one."""

from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.model import observations

_LEAST_CYCLES = 4
_CANDIDATES = 6


def find_period(xs: Any) -> int | None:
    """Find a cycle that repeats at least four times, for `Model.default(period)`.

    A longer period wins over one that divides it, as a week does over a day, if it repeats
    clearly better.

    Parameters
    ----------
    xs
        A series of one channel. None and NaN are gaps.

    Returns
    -------
    The number of observations in the cycle, or None if there is none.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> find_period(np.sin(2 * np.pi * np.arange(500) / 24) + 0.3 * rng.normal(size=500))
    24
    >>> find_period(rng.normal(size=500).cumsum()) is None
    True
    """
    values = observations.as_array(xs)
    if values.ndim > 1:
        raise ValueError("a period is found for one channel at a time")
    present = np.flatnonzero(np.isfinite(values))
    if len(present) < 8 * _LEAST_CYCLES:
        return None
    low, high = np.quantile(values[present], [0.01, 0.99], method="nearest")
    if low == high:
        return None
    values = np.interp(np.arange(len(values)), present, values[present].clip(low, high))
    values = (values / 2 - low / 2) / (high / 2 - low / 2)

    best = _best(values, _candidates(values))
    if best is None:
        return None
    return _best(values, [best // k for k in range(1, 13) if best % k == 0 and best >= 2 * k])


def _best(values: Array, lags: list[int]) -> int | None:
    errors, best = {lag: _echo_error(values, lag) for lag in lags}, None
    for lag in sorted(errors):
        if errors[lag] < (0.6 if best is None else 0.75 * errors[best]):
            best = lag
    return best


def _candidates(values: Array) -> list[int]:
    """Lags at which the series differs least from itself, next to how much it differs before."""
    n, centred = len(values), values - values.mean()
    lags = np.arange(n // _LEAST_CYCLES + 2)
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[lags]
    squares = np.append(0, (centred**2).cumsum())
    differences = (squares[n - lags] + squares[n] - squares[lags] - 2 * products) / (n - lags)
    dips = np.maximum.accumulate(differences) - differences
    # Each stretch in which the series is back near itself gives its deepest lag.
    near = np.flatnonzero(dips > 0.25 * np.maximum.accumulate(differences))
    stretches = np.split(near, np.flatnonzero(np.diff(near) > 1 + 0.1 * near[:-1]) + 1)
    found = [int(s[differences[s].argmin()]) for s in stretches if len(s)]
    found = [lag for lag in found if 2 <= lag < lags[-1]]
    deepest = sorted(found, key=lambda lag: differences[lag])
    return [_refined(lag, differences) for lag in found[:_CANDIDATES] + deepest[:_CANDIDATES]]


def _refined(lag: int, differences: Array) -> int:
    """A smooth cycle hardly tells a lag from its neighbour, but their multiples drift apart."""
    near = np.arange(lag - lag // 30, min(lag + lag // 30 + 1, len(differences)))
    multiples = np.arange(1, min((len(differences) - 1) // near[-1], 8) + 1)
    return int(near[differences[np.outer(near, multiples)].sum(axis=1).argmin()])


def _echo_error(values: Array, lag: int) -> float:
    """The share of the movement within a cycle that the last two cycles fail to foretell."""
    sums = np.append(0, values.cumsum())
    heights = values[lag - 1 :] - (sums[lag:] - sums[:-lag]) / lag
    errors = heights[2 * lag :] - (heights[lag:-lag] + heights[: -2 * lag]) / 2
    return float(errors.var() / max(heights[2 * lag :].var(), 1e-300))
