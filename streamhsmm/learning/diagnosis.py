"""Tests of a model against a history, with verdicts in plain words."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.emissions.base import ANY_COUNT
from streamhsmm.learning.residuals import duration_quantiles, value_quantiles
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory

LEVEL = 0.01  # of each check, so a right model fails one of the four at most once in 25 histories
LAGS = 20

_LEAST_VALUES, _LEAST_SEGMENTS = 30, 8
_TAIL = 0.001  # at each end
_LARGEST_SCORE = 4.0  # one wild value must not hide the memory in all the others
_DEGREES = 4  # of the smooth test: centre, width, skew and tails

# What a residual's mean, variance, skewness and kurtosis show, if too low and if too high.
_SHAPES = (
    ("values lie below their forecasts: refit", "values lie above their forecasts: refit"),
    ("forecasts are wider than the noise: refit", "forecasts are narrower than the noise: refit"),
    (
        "the noise is skewed downwards: try another family, or transform the values",
        "the noise is skewed upwards: try another family, or the values' logarithms",
    ),
    (
        "the noise is flatter than the family allows: try more regimes",
        "the noise has heavier tails than the family allows: try student_t",
    ),
)
_SPREAD_COUNTS = "counts vary more than the family allows: try gamma_poisson, or more regimes"
_FOR_MEMORY = "try autoregressive, a higher order, or seasonal"
_FOR_VOLATILITY = "try stochastic_volatility, or more regimes"


class Check(NamedTuple):
    """One verdict of a `Diagnosis`.

    Attributes
    ----------
    passed
        False if `p_value` is under 0.01.
    p_value
        How often a right model would look this bad. NaN if there was too little to test.
    finding
        What was found, and what to try.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).standard_t(3, size=1000)
    >>> sh.fit(xs, n_regimes=1).diagnose().checks["shape"].finding
    'The noise has heavier tails than the family allows: try student_t.'
    """

    passed: bool
    p_value: float
    finding: str

    @property
    def verdict(self) -> str:
        """In a word: "ok", "FAILED" or "untested"."""
        return "untested" if math.isnan(self.p_value) else "ok" if self.passed else "FAILED"


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What `Fit.diagnose` returns. Printed, it is a table of verdicts.

    Attributes
    ----------
    checks
        A `Check` for each of "shape", "memory", "volatility" and "durations".
    residuals
        (steps, channels): where each value fell in its one-step forecast, from 0 to 1. Sequences
        are end to end, and steps that were not checked are NaN.
    autocorrelations
        (2, lags, channels), from lag 1: of the residuals' normal scores, and of their squares.
    durations
        For each regime, where the lengths of its segments fell in their law, from 0 to 1.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=1000)
    >>> sh.fit(xs, n_regimes=1).diagnose().passed
    True
    >>> sh.fit(xs[1:] + xs[:-1], n_regimes=1).diagnose().checks["memory"].passed
    False
    """

    checks: dict[str, Check]
    residuals: Array = field(repr=False)
    autocorrelations: Array = field(repr=False)
    durations: dict[str, Array] = field(repr=False)

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return all(check.passed for check in self.checks.values())

    def __str__(self) -> str:
        lines = [f"{'check':10}  verdict  p-value"]
        for name, check in self.checks.items():
            p = check.p_value
            shown = "-" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
            lines.append(f"{name:10}  {check.verdict:8} {shown:>7}  {check.finding}")
        return "\n".join(lines)


Fault = tuple[float, str]  # a test's p-value, and what to say if it is the one that fails


def diagnose(
    model: Model, sequences: list[PreparedHistory], max_run_lengths: int, catch_all: bool
) -> Diagnosis:
    rng = np.random.default_rng(0)
    each = value_quantiles(model, sequences, max_run_lengths, rng)
    durations = duration_quantiles(model, sequences, max_run_lengths, rng)
    if catch_all:  # its law was never meant to fit
        del durations[model.names[-1]]
    residuals = np.concatenate(each)
    apart = np.concatenate([np.pad(u, ((0, LAGS), (0, 0)), constant_values=np.nan) for u in each])
    scores = normal_scores(apart).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    correlations = np.zeros((2, LAGS, residuals.shape[1]))
    faults: dict[str, list[Fault]] = {"shape": [], "memory": [], "volatility": []}
    for c, column in enumerate(residuals.T):
        if len(seen := column[~np.isnan(column)]) < _LEAST_VALUES:
            continue
        place = f"in channel {c}, " if model.shape else ""
        correlations[0, :, c], memory, strongest = _memory(scores[:, c])
        correlations[1, :, c], volatility, of_squares = _memory(scores[:, c] ** 2)
        found = {
            "shape": (_uniformity(seen), _shape_of(seen, model)),
            "memory": (memory, f"errors are correlated ({strongest}): {_FOR_MEMORY}"),
            "volatility": (
                volatility,
                f"squared errors are correlated ({of_squares}): {_FOR_VOLATILITY}",
            ),
        }
        for name, (p, text) in found.items():
            faults[name].append((p, place + text))
    few = "There are too few values."
    checks = {
        "shape": _check(faults["shape"], "Values fall evenly within their forecasts.", few),
        "memory": _check(faults["memory"], "An error does not foretell the next ones.", few),
        "volatility": _check(faults["volatility"], "Large errors do not come in runs.", few),
        "durations": _check(
            [_lengths(name, u) for name, u in durations.items() if len(u) >= _LEAST_SEGMENTS],
            "Segments last as their laws say.",
            "Switching bends the laws." if model.switching else "There are too few segments.",
        ),
    }
    return Diagnosis(checks, residuals, correlations, durations)


def normal_scores(quantiles: Array) -> Array:
    from scipy.special import ndtri

    scores: Array = ndtri(quantiles.clip(1e-16, 1 - 1e-16))
    return scores


def _check(faults: list[Fault], if_passed: str, if_untested: str) -> Check:
    """Bonferroni's rule joins the tests of several channels or regimes."""
    if not faults:
        return Check(True, math.nan, if_untested)
    least, text = min(faults)
    p_value = min(least * len(faults), 1.0)
    passed = p_value >= LEVEL
    return Check(passed, p_value, if_passed if passed else f"{text[0].upper()}{text[1:]}.")


def _uniformity(quantiles: Array) -> float:
    """The p-value of Neyman's smooth test, with a count of the far tails, which that misses."""
    from scipy.special import bdtrc, chdtrc

    n = len(quantiles)
    smooth = chdtrc(_DEGREES, np.sum(_components(quantiles) ** 2))
    tails = bdtrc(np.count_nonzero(np.abs(quantiles - 0.5) > 0.5 - _TAIL) - 1, n, 2 * _TAIL)
    return min(2 * float(min(smooth, tails)), 1.0)


def _components(quantiles: Array) -> Array:
    """Sums of Legendre polynomials, which are independent standard normals if all is well."""
    sums = np.polynomial.legendre.legvander(2 * quantiles - 1, _DEGREES).sum(axis=0)
    scaled: Array = sums * np.sqrt((2 * np.arange(_DEGREES + 1) + 1) / len(quantiles))
    return scaled[1:]


def _shape_of(quantiles: Array, model: Model) -> str:
    """Name the moment that is furthest out, in its own standard errors."""
    scores = normal_scores(quantiles).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    unit = (scores - scores.mean()) / (scores.std() or 1)
    moments = [scores.mean(), scores.var() - 1, np.mean(unit**3), np.mean(unit**4) - 3]
    errors = moments / np.sqrt([1, 2, 6, 4 * 24])  # skew raises the kurtosis, so that counts half
    worst = int(np.abs(errors).argmax())
    if model.outcomes == ANY_COUNT and worst and errors[1] > 0:
        return _SPREAD_COUNTS
    return _SHAPES[worst][int(errors[worst] > 0)]


def _memory(scores: Array) -> tuple[Array, float, str]:
    """The autocorrelations, the p-value of Ljung and Box's test, and the strongest in words."""
    from scipy.special import chdtrc

    present, centred = ~np.isnan(scores), np.nan_to_num(scores - np.nanmean(scores))
    lags = range(1, LAGS + 1)
    pairs = np.array([np.count_nonzero(present[lag:] & present[:-lag]) for lag in lags])
    sums = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    correlations = sums / pairs.clip(min=1) / (np.nanvar(scores) or 1)
    evidence, tested = pairs * correlations**2, np.count_nonzero(pairs)
    strongest = f"{correlations[evidence.argmax()]:.2f} at lag {evidence.argmax() + 1}"
    return correlations, float(chdtrc(max(tested, 1), evidence.sum())), strongest


def _lengths(name: str, quantiles: Array) -> Fault:
    centre, width = _components(quantiles)[:2]
    if abs(centre) > abs(width):
        how = "longer" if centre > 0 else "shorter"
    else:
        how = "more varied" if width > 0 else "more regular"
    text = f"segments of {name!r} are {how} than their law says: try another duration"
    return _uniformity(quantiles), text
