"""Find the period of a series' cycle, if it has one."""

import functools
import math
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.model import observations

_LEAST_CYCLES = 4
_CANDIDATES = 6
_ROUNDING = 1e-9
_SLIGHT = 0.003  # a share of the movement that one spike may account for
_TIE = 16.0  # in chi-square: four standard errors
_SECONDS = 1, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600  # usual between observations
_CALENDAR = sorted({hours * 3600 // step for hours in (1, 24, 168) for step in _SECONDS})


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
    present = np.isfinite(values)
    if present.sum() < 8 * _LEAST_CYCLES:
        return None
    values = values[present.argmax() : len(values) - present[::-1].argmax()]
    values, longest = _standardised(values), len(present) // _LEAST_CYCLES
    if np.isnan(values).all():
        return None

    rough = _best(values, _candidates(_filled(values)))
    if rough is None:
        return None
    period = _exact(values, _exact(values, rough))  # the second time, it knows the noise better
    if _echo_error(values, period) > 1.5 * _echo_error(values, rough) + _SLIGHT:
        period = rough
    parts = [period // k for k in range(2, 13) if period % k == 0 and period >= 2 * k]
    period = _best(values, [period, *parts]) or period
    return period if period <= 1.02 * longest else None


def _standardised(values: Array) -> Array:
    """From about 0 to 1, without a linear trend or spikes. Gaps are NaN, as is a mere line."""
    steps = np.flatnonzero(np.isfinite(values))
    known = values[steps] / 4 - np.quantile(values[steps], 0.5, method="nearest") / 4
    size, half = np.quantile(np.abs(known), 0.99, method="nearest"), len(steps) // 2
    known = known.clip(-4 * size, 4 * size) / (size or 1)
    slope = np.median((known[-half:] - known[:half]) / (steps[-half:] - steps[:half]))
    known -= slope * steps
    low, high = np.quantile(known, [0.01, 0.99], method="nearest")
    standardised = np.full(len(values), np.nan)
    if high - low > _ROUNDING:
        standardised[steps] = ((known - low) / (high - low)).clip(-0.25, 1.25)
    return standardised


def _filled(values: Array) -> Array:
    steps = np.flatnonzero(~np.isnan(values))
    return np.asarray(np.interp(np.arange(len(values)), steps, values[steps]))


def _best(values: Array, lags: list[int]) -> int | None:
    errors, best = {lag: _echo_error(values, lag) for lag in lags}, None
    for lag in sorted(errors):
        if errors[lag] < (0.6 if best is None else 0.75 * errors[best] - _SLIGHT):
            best = lag
    return best


def _candidates(values: Array) -> list[int]:
    """Lags at which the series differs least from itself, next to how much it differs before."""
    n, centred = len(values), values - values.mean()
    lags = np.arange(int(n / (_LEAST_CYCLES - 0.5)) + 2)  # a dip at the longest lag has two sides
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[lags]
    squares = np.append(0, (centred**2).cumsum())
    differences = (squares[n - lags] + squares[n] - squares[lags] - 2 * products) / (n - lags)
    dips = np.maximum.accumulate(differences) - differences
    # Each stretch in which the series is back near itself gives its deepest lag.
    near = np.flatnonzero(dips > 0.25 * np.maximum.accumulate(differences))
    stretches = np.split(near, np.flatnonzero(np.diff(near) > 1 + 0.1 * near[:-1]) + 1)
    found = [int(s[differences[s].argmin()]) for s in stretches if len(s)]
    found = [lag for lag in found if 2 <= lag <= 1.05 * n / _LEAST_CYCLES]
    deepest = sorted(found, key=lambda lag: differences[lag])
    return [_refined(lag, differences) for lag in found[:_CANDIDATES] + deepest[:_CANDIDATES]]


def _refined(lag: int, differences: Array) -> int:
    """A smooth cycle hardly tells a lag from its neighbour, but their multiples drift apart."""
    near = np.arange(lag - lag // 30, min(lag + lag // 30 + 1, len(differences)))
    multiples = np.arange(1, min((len(differences) - 1) // near[-1], 8) + 1)
    return int(near[differences[np.outer(near, multiples)].sum(axis=1).argmin()])


def _exact(values: Array, rough: int) -> int:
    """The period near a rough one whose harmonics fit best. A calendar's period wins a tie."""
    heights, side = _heights(values, rough), rough // 20
    errors = heights - np.resize(_folded(heights, rough), len(heights))
    errors = errors[~np.isnan(errors)]
    noise = max(float(errors @ errors) / max(len(errors) - rough, 1), _ROUNDING**2)
    # Errors that follow each other are worth fewer independent ones.
    alike = min(max(float(errors[1:] @ errors[:-1]) / (len(errors) * noise), 0), 0.99)
    tie = _TIE * (1 + alike) / (1 - alike)

    @functools.cache
    def cost(period: int) -> float:
        return _cost(heights, period, noise)

    best, stride = rough, side
    while stride:
        reach, stride = stride, stride // 8
        best = min(range(best - reach, best + reach + 1, stride or 1), key=cost, default=best)
        best = min(best, rough, key=cost)
    usual = [p for p in _CALENDAR if abs(p - best) <= side and cost(p) < cost(best) + tie]
    return min(usual, key=cost, default=best)


def _heights(values: Array, lag: int) -> Array:
    """Each value less the mean of the cycle around it, for those that have one."""
    cycle = np.resize(_folded(values, lag), len(values))
    sums = np.append(0, (cycle + _filled(values - cycle)).cumsum())
    means = (sums[lag:] - sums[:-lag]) / lag
    return np.asarray(values[lag // 2 :][: len(means)] - means)


def _folded(values: Array, period: int) -> Array:
    """The mean at each phase."""
    steps = np.flatnonzero(~np.isnan(values))
    counts = np.bincount(steps % period, minlength=period)
    sums = np.bincount(steps % period, values[steps], period)
    return _filled(sums / np.where(counts, counts, np.nan))


def _cost(heights: Array, period: int, noise: float) -> float:
    """Chi-square, and a price for each harmonic that is kept. Those that pay it are kept."""
    spectrum, price = np.fft.rfft(_folded(heights, period)), 2 * math.log(period) + 4
    count = np.count_nonzero(~np.isnan(heights))
    kept = 2 * count * np.abs(spectrum / period) ** 2 > price * noise
    errors = heights - np.resize(np.fft.irfft(spectrum * kept, period), len(heights))
    return float(np.nansum(errors**2) / noise + price * kept.sum())


def _echo_error(values: Array, lag: int) -> float:
    """The share of the movement within a cycle that the last two cycles fail to foretell."""
    heights = _heights(values, lag)
    last, before = heights[lag:-lag], heights[: -2 * lag]
    errors = heights[2 * lag :] - (np.fmin(last, before) + np.fmax(last, before)) / 2  # skips gaps
    known = ~np.isnan(errors)
    if known.sum() < max(len(errors) / 10, 8):
        return math.inf
    return float(errors[known].var() / max(heights[2 * lag :][known].var(), 1e-300))
