"""An AR(1) whose variance each segment draws afresh (Preston 2015, section 4.2.1)."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import learnable
from streamhsmm.checks.fields import between, positive, real
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast, where
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.compiled.special import LOG_TWO_PI
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.gaussian import normal_cdf
from streamhsmm.emissions.helpers import ranges, unknown_variance
from streamhsmm.emissions.helpers.likelihoods import (
    gamma_log_likelihood,
    normal_log_likelihood,
    regress,
    regression_squares,
    squares_about,
)

MEAN, VARIANCE, INTERCEPT, COEFFICIENT = range(4)
# After the lag come EM's sums: the moments of first values, and the scatter of (1, lag, error).
HAS_LAG, LAG, FIRSTS = range(unknown_variance.ROWS, unknown_variance.ROWS + 3)
SCATTER = FIRSTS + 3


@dataclass(frozen=True)
class AutoregressiveVolatility(Emission):
    """The first value is N(`mean`, `variance`), and each later one `intercept + coefficient * last`
    plus N(0, `local_variance` / v), where the segment draws v from Gamma(`dof` / 2, `dof` / 2).

    The value after a gap has no lag, and is treated as a first value: an approximation.
    """

    family = "autoregressive_volatility"
    learned = {
        "mean": learnable.LOCATION,
        "variance": learnable.VARIANCE,
        "intercept": learnable.LOCATION,
        "coefficient": learnable.COEFFICIENT,
        "local_variance": learnable.VARIANCE,
        "dof": unknown_variance.DOFS,
    }
    mean: float
    variance: float
    intercept: float
    coefficient: float
    local_variance: float
    dof: float

    def __post_init__(self) -> None:
        self.check(mean=real, variance=positive, intercept=real, coefficient=between(-1e6, 1e6))
        self.check(local_variance=positive, dof=between(1e-3, 1e6))

    def params(self) -> ArrayLike:
        return self.mean, self.variance, self.intercept, self.coefficient

    def prior(self) -> ArrayLike:
        return *unknown_variance.prior(self.dof / 2, self.dof * self.local_variance / 2), *[0] * 11

    def is_possible(self, context: Array, stats: Array) -> bool:
        """Only EM reads the sums, which may overflow."""
        lags = ranges.within(stats[HAS_LAG], 0, 1) and ranges.within(stats[LAG], -1e151, 1e151)
        return lags and unknown_variance.is_possible(stats)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        later = stats[HAS_LAG]
        if math.isnan(x[0]):
            stats[HAS_LAG] = broadcast(0.0)
            return broadcast(0.0)
        jump, lag = x[0] - params[MEAN], later * (stats[LAG] - params[MEAN])
        error = later * (x[0] - params[INTERCEPT] - params[COEFFICIENT] * stats[LAG])
        stats[HAS_LAG], stats[LAG] = broadcast(1.0), broadcast(x[0])
        for i, moment in enumerate((1.0, jump, jump * jump)):
            stats[FIRSTS + i] += (1 - later) * moment
        for i, product in enumerate((later, lag, error, lag * lag, lag * error, error * error)):
            stats[SCATTER + i] += product

        before = stats[0], stats[1], stats[2]
        as_later = unknown_variance.weigh_error(stats, error, broadcast(1.0))
        for row in range(unknown_variance.ROWS):  # a first value says nothing about v
            stats[row] = where(later > 0.0, stats[row], before[row])
        as_first = -0.5 * (LOG_TWO_PI + math.log(params[VARIANCE]) + jump * jump / params[VARIANCE])
        return where(later > 0.0, as_later, as_first)

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        later = stats[HAS_LAG] > 0.0
        return (
            where(later, params[INTERCEPT] + params[COEFFICIENT] * stats[LAG], params[MEAN]),
            where(
                later, unknown_variance.predictive_variance(stats, broadcast(1.0)), params[VARIANCE]
            ),
        )

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        later = unknown_variance.cdf(x, stats, self.intercept + self.coefficient * stats[LAG], 1.0)
        return np.where(stats[HAS_LAG] > 0, later, normal_cdf(x, self.mean, self.variance))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        from scipy.signal import lfilter

        half = self.dof / 2
        deviation = unknown_variance.sample_deviation(rng, half, half * self.local_variance)
        shocks = rng.normal(self.intercept, deviation, n)
        shocks[0] = rng.normal(self.mean, math.sqrt(self.variance))
        return np.asarray(lfilter([1], [1, -self.coefficient], shocks))

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        return {"variance": unknown_variance.variance(stats)}

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        mean, variance = initial.mean.item(), initial.variance.item()
        slope = min(max(1 - initial.noise / variance, -0.5), 0.98)
        return cls(mean, variance, mean * (1 - slope), slope, 0.8 * variance * (1 - slope**2), 10)

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        """The sums of the precisions, those of the first values, and the weighted scatter."""
        scatter = stats[SCATTER:] @ (weights * unknown_variance.precision(stats))
        firsts = stats[FIRSTS:SCATTER] @ weights
        square = scatter[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
        return np.vstack([unknown_variance.statistics(stats, weights), firsts, square])

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        half, slope = candidate.dof / 2, np.array([candidate.coefficient - self.coefficient])
        firsts = squares_about(sums[1], candidate.mean - self.mean)
        return (
            gamma_log_likelihood(sums[0], half, half * candidate.local_variance)
            + normal_log_likelihood(sums[1, 0], firsts, candidate.variance)
            - 0.5
            * regression_squares(sums[2:], candidate.intercept - self.intercept, slope, self.mean)
        )

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        jump = 0.0 if "mean" in fixed else sums[1, 1] / sums[1, 0]
        shift, slope = regress(sums[2:], self.mean, "intercept" in fixed, "coefficient" in fixed)
        return {
            "mean": self.mean + jump,
            "variance": squares_about(sums[1], jump) / sums[1, 0],
            "intercept": self.intercept + shift,
            "coefficient": self.coefficient + slope[0],
            "local_variance": sums[0, 0] / sums[0, 2],
        }
