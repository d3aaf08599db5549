"""Long streams that are like a user's quiet stretch, for calibration."""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.emissions.support import is_bounded
from streamhsmm.model import Model

_LEAST_QUIET = 100
_BLOCK = 20  # values resampled together, which keeps bursts whole
_NEAR = 3  # lags at which bursts are looked for
_MOST_LAGS = 12
_POOLED = 100  # values behind the size of a phase's noise


def resampled(
    model: Model, quiet: Array, count: int, length: int, rng: np.random.Generator
) -> list[Array]:
    """An autoregression takes out the memory, and its errors are drawn again."""
    period = getattr(model.regimes[0].emission, "period", None)
    whole = ~np.isnan(quiet).reshape(len(quiet), -1).any(axis=1)
    if whole.sum() < (needed := max(_LEAST_QUIET, 4 * (period or 0))):
        raise ValueError(f"too little data: quiet has {whole.sum()} values, and needs {needed}")
    if len(quiet) >= length * count / 4:
        return [quiet]
    any_real = model.outcomes is None and not is_bounded(model.support)  # sums may leave the rest
    if period and any_real:
        return _with_cycle(quiet, period, count, length, rng)
    return [_like(quiet[whole], length, rng, any_real) for _ in range(count)]


def _with_cycle(
    quiet: Array, period: int, count: int, length: int, rng: np.random.Generator
) -> list[Array]:
    """Each phase keeps its mean, and the size of its noise as its neighbours share it."""
    from scipy.ndimage import uniform_filter1d

    shape = quiet.shape[1:]
    cycles = np.ma.masked_invalid(
        quiet[: len(quiet) // period * period].reshape(-1, period, *shape)
    )
    width = min(1 + 2 * (_POOLED // len(cycles) // 2), period)
    variances = cycles.var(axis=0, ddof=1)
    variances = np.where(
        np.ma.getmaskarray(variances), np.ma.filled(variances.mean(0), 0), variances
    )
    sizes = np.sqrt(uniform_filter1d(variances, width, axis=0, mode="wrap").clip(0))
    rest = ((cycles - cycles.mean(axis=0)).filled(np.nan) / np.where(sizes, sizes, 1)).reshape(
        -1, *shape
    )
    rest = rest[~np.isnan(rest).reshape(len(rest), -1).any(axis=1)]
    rest *= math.sqrt(len(cycles) / (len(cycles) - 1))
    phases, means = np.arange(length) % period, cycles.mean(axis=0).filled(np.nan)
    return [means[phases] + sizes[phases] * _like(rest, length, rng, True) for _ in range(count)]


def _like(quiet: Array, length: int, rng: np.random.Generator, has_memory: bool) -> Array:
    from scipy.signal import lfilter

    columns = np.atleast_2d(quiet.T)
    feedbacks = [_autoregression(column) if has_memory else np.ones(1) for column in columns]
    errors = [_errors(*pair) for pair in zip(columns, feedbacks, strict=True)]
    # Blocks replay the stretch's worst moment again and again, so they are used only if needed.
    block = _BLOCK if any(map(_clusters, errors)) else 1
    starts = rng.integers(len(quiet), size=length // block + 1)
    picks = (starts[:, None] + np.arange(block)).ravel()[:length] % len(quiet)
    drawn = [
        column[picks] if len(feedback) == 1 else column.mean() + lfilter([1], feedback, own[picks])
        for column, feedback, own in zip(columns, feedbacks, errors, strict=True)
    ]
    return np.column_stack(drawn).reshape(length, *quiet.shape[1:])


def _errors(values: Array, feedback: Array) -> Array:
    errors = np.convolve(values - values.mean(), feedback)[: len(values)]
    errors[: len(feedback) - 1] = 0  # these had no lags
    return np.asarray(errors - errors.mean())


def _clusters(errors: Array) -> bool:
    """Whether high errors, or large ones, tend to follow each other: a test of their ranks."""
    from scipy.stats import rankdata

    for values in errors, np.abs(errors - np.median(errors)):
        ranks = rankdata(values) - (len(values) + 1) / 2
        alike = sum(ranks[lag:] @ ranks[:-lag] for lag in range(1, _NEAR + 1))
        if alike > 3 * (ranks @ ranks) * math.sqrt(_NEAR / len(values)):
            return True
    return False


def _autoregression(values: Array) -> Array:
    """The error filter that BIC prefers, by the Levinson-Durbin recursion. It is always stable."""
    centred, n = (values - values.mean()) / (np.ptp(values) or 1), len(values)
    products = np.array([centred[lag:] @ centred[: n - lag] for lag in range(_MOST_LAGS + 1)])
    if not products[0] or np.mean(np.diff(values) == 0) > 0.1:  # filtering would break the ties
        return np.ones(1)
    feedback, variance, scored = np.ones(1), products[0], []
    for order in range(_MOST_LAGS):
        scored.append((n * math.log(variance) + order * math.log(n), order, feedback))
        reflection = -(feedback @ products[order + 1 : 0 : -1]) / variance
        feedback = np.append(feedback, 0) + reflection * np.append(0, feedback[::-1])
        variance *= max(1 - reflection**2, 1e-12)
    return min(scored)[2]
