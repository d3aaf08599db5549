"""A linear function of the last observations, plus normal noise."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, learnable
from streamhsmm.checks.fields import LARGEST
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.compiled.special import LOG_TWO_PI
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.gaussian import normal_cdf
from streamhsmm.emissions.helpers.likelihoods import (
    normal_log_likelihood,
    regress,
    regression_squares,
)

MAX_ORDER = 256

# The coefficients are followed by working space: each lag's covariance with the next value.
ORDER, INTERCEPT, VARIANCE, COEFFICIENTS = range(4)
# The lags, newest first, are followed by their covariance, which is 0 unless one is a gap.
FILLED, GUESSED, LAGS = range(3)


@dataclass(frozen=True)
class Autoregressive(Emission):
    """`intercept + coefficients . lags + noise`, with lag 1 first. Lags cross segment boundaries.

    A gap leaves a normal belief about the missing lag, which later values refine (a Kalman
    filter). Each regime forms that belief as if it had held throughout. This is exact for one
    regime, and an approximation when the regime changes while a gap is among the lags.
    """

    family = "autoregressive"
    learned = {
        "intercept": learnable.LOCATION,
        "coefficients": learnable.COEFFICIENT,
        "variance": learnable.VARIANCE,
    }
    intercept: float
    coefficients: fields.Vector
    variance: float

    def __post_init__(self) -> None:
        self.check(intercept=fields.real, variance=fields.positive)
        self.check(coefficients=fields.list_of(fields.between(-1e6, 1e6), MAX_ORDER))

    @property
    def warm_up(self) -> int:
        return len(self.coefficients)

    def params(self) -> ArrayLike:
        order = len(self.coefficients)
        return order, self.intercept, self.variance, *self.coefficients, *np.zeros(order)

    def context(self) -> ArrayLike:
        order = len(self.coefficients)
        return np.zeros(LAGS + order + order * order)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return broadcast(0.0)
        mean, variance = _predict(params, context)
        error = x[0] - mean
        return broadcast(-0.5 * (LOG_TWO_PI + math.log(variance) + error * error / variance))

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        order, lags = int(params[ORDER]), skip(context, LAGS)
        newest, gap = x[0], math.isnan(x[0])
        if context[FILLED] < order:
            if gap:
                return
            context[FILLED] += 1
        elif gap or context[GUESSED] > 0:
            newest = _update_guesses(params, context, x[0])
        for i in range(order - 1, 0, -1):
            lags[i] = lags[i - 1]
        lags[0] = newest

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        mean, variance = _predict(params, context)
        return broadcast(mean), broadcast(variance)

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        order, weights = len(self.coefficients), np.array(self.coefficients)
        lags, covariance = context[LAGS : LAGS + order], context[LAGS + order :]
        variance = self.variance + weights @ covariance.reshape(order, order) @ weights
        return normal_cdf(x, self.intercept + float(weights @ lags), float(variance))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        from scipy.signal import lfilter, lfiltic

        feedback = [1, *np.negative(self.coefficients)]
        before = lfiltic([1], feedback, past[::-1][: len(self.coefficients)])
        shocks = rng.normal(self.intercept, math.sqrt(self.variance), n)
        values: Array = lfilter([1], feedback, shocks, zi=before)[0]
        return values

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        flat = cls(initial.mean.item(), (0.0,) * initial.order, initial.variance.item())
        sums = flat.step_statistics(initial.values, np.ones(len(initial.values)))
        if sums[0, 0] < 3 * (initial.order + 2):
            return flat
        best = flat.maximise(sums, ())
        return cls(
            best["intercept"], best["coefficients"], max(best["variance"], 1e-4 * flat.variance)
        )

    def step_statistics(self, values: Array, weights: Array) -> Array:
        """The scatter of (1, lags, error). A value with a gap among its lags is left out."""
        order = len(self.coefficients)
        if len(values) <= order:
            return np.zeros((order + 2, order + 2))
        windows = np.lib.stride_tricks.sliding_window_view(values, order + 1)[:, ::-1]
        errors = windows[:, 0] - self.intercept - windows[:, 1:] @ self.coefficients
        whole = ~np.isnan(errors)
        rows = np.column_stack([np.ones(len(errors)), windows[:, 1:] - self._origin, errors])[whole]
        scatter: Array = (rows.T * weights[order:][whole]) @ rows
        return scatter

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        slopes = np.subtract(candidate.coefficients, self.coefficients)
        squares = regression_squares(
            sums, candidate.intercept - self.intercept, slopes, self._origin
        )
        return normal_log_likelihood(sums[0, 0], squares, candidate.variance)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        shift, slopes = regress(sums, self._origin, "intercept" in fixed, "coefficients" in fixed)
        return {
            "intercept": self.intercept + shift,
            "coefficients": self.coefficients + slopes,
            "variance": regression_squares(sums, shift, slopes, self._origin) / sums[0, 0],
        }

    @property
    def _origin(self) -> float:
        """The process's mean, if it has a clear one. Sums about it keep their digits."""
        pull = 1 - sum(self.coefficients)
        return self.intercept / pull if abs(pull) > 1e-3 else 0.0


@inline
def _predict(params: Floats, context: Floats) -> tuple[float, float]:
    """The next value's mean and variance. While a lag is guessed, also fills the working space."""
    order = int(params[ORDER])
    coefficients, lags = skip(params, COEFFICIENTS), skip(context, LAGS)
    mean, variance = params[INTERCEPT], params[VARIANCE]
    for i in range(order):
        mean += coefficients[i] * lags[i]
    cross, covariance = skip(coefficients, order), skip(lags, order)
    for i in range(order):
        cross[i] = 0.0
        if context[GUESSED] > 0:
            for j in range(order):
                cross[i] += covariance[i * order + j] * coefficients[j]
            variance += coefficients[i] * cross[i]
    # An explosive regime would overflow during a long gap.
    return min(max(mean, -LARGEST), LARGEST), max(variance, params[VARIANCE])


@inline
def _update_guesses(params: Floats, context: Floats, x: float) -> float:
    """Condition the guessed lags on `x` and move their covariance on. Returns the newest lag."""
    order, lags = int(params[ORDER]), skip(context, LAGS)
    cross, covariance = skip(params, COEFFICIENTS + order), skip(lags, order)
    mean, variance = _predict(params, context)
    gap = math.isnan(x)
    if gap and variance > LARGEST:
        return mean
    context[GUESSED] = order if gap else context[GUESSED] - 1
    for i in range(order - 1, 0, -1):
        gain = 0.0 if gap else cross[i - 1] / variance
        if not gap:
            lags[i - 1] += gain * (x - mean)
        for j in range(order - 1, 0, -1):
            covariance[i * order + j] = covariance[(i - 1) * order + j - 1] - gain * cross[j - 1]
    for i in range(1, order):
        covariance[i] = covariance[i * order] = cross[i - 1] if gap else 0.0
    covariance[0] = variance if gap else 0.0
    return mean if gap else x
