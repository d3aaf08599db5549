"""A straight line plus normal noise, all three drawn afresh for each segment."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import learnable
from streamhsmm.checks.fields import positive, real
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.helpers import ranges, unknown_variance
from streamhsmm.emissions.helpers.contrast import Contrast, recall
from streamhsmm.emissions.helpers.likelihoods import (
    best_gamma,
    gamma_log_likelihood,
    normal_log_likelihood,
    squares_about,
)

# The line's height at the next observation and its slope, then their covariance over the noise's.
LEVEL, SLOPE, LEVEL_VARIANCE, COVARIANCE, SLOPE_VARIANCE = range(
    unknown_variance.ROWS, unknown_variance.ROWS + 5
)


@dataclass(frozen=True)
class LinearTrend(Emission):
    """The variance is InverseGamma(`alpha`, `beta`).

    The line starts at N(`mean`, variance / `kappa`), and rises each step by a slope drawn from
    N(`slope`, variance / `slope_kappa`).
    """

    family = "linear_trend"
    learned = {
        "mean": learnable.LOCATION,
        "kappa": unknown_variance.KAPPAS,
        "slope": learnable.LOCATION,
        "slope_kappa": learnable.positives(1e-9, 1e12),
    } | unknown_variance.LEARNED
    mean: float
    kappa: float
    slope: float
    slope_kappa: float
    alpha: float
    beta: float

    def __post_init__(self) -> None:
        self.check(mean=real, kappa=positive, slope=real, slope_kappa=positive)
        self.check(alpha=positive, beta=positive)

    def params(self) -> ArrayLike:
        return ()

    def prior(self) -> ArrayLike:
        line = self.mean, self.slope, 1 / self.kappa, 0, 1 / self.slope_kappa
        return *unknown_variance.prior(self.alpha, self.beta), *line

    def is_possible(self, context: Array, stats: Array) -> bool:
        rows = [[LEVEL_VARIANCE, COVARIANCE], [COVARIANCE, SLOPE_VARIANCE]]
        slack = ranges.ROUNDING / min(self.kappa, self.slope_kappa)
        return (
            unknown_variance.is_possible(stats)
            and ranges.within(stats[LEVEL:], -1e200, 1e200)
            and ranges.are_covariances(stats.T[:, rows], slack)
        )

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        log_density = broadcast(0.0)
        if not math.isnan(x[0]):
            error = x[0] - stats[LEVEL]
            deflation = 1 / (1 + stats[LEVEL_VARIANCE])
            log_density = unknown_variance.weigh_error(stats, error, deflation)
            stats[SLOPE_VARIANCE] -= stats[COVARIANCE] * stats[COVARIANCE] * deflation
            stats[LEVEL_VARIANCE] *= deflation
            stats[COVARIANCE] *= deflation
            stats[LEVEL] += stats[LEVEL_VARIANCE] * error
            stats[SLOPE] += stats[COVARIANCE] * error
        stats[LEVEL] += stats[SLOPE]
        stats[LEVEL_VARIANCE] += 2 * stats[COVARIANCE] + stats[SLOPE_VARIANCE]
        stats[COVARIANCE] += stats[SLOPE_VARIANCE]
        return log_density

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        inflation = 1 + stats[LEVEL_VARIANCE]
        return stats[LEVEL], unknown_variance.predictive_variance(stats, inflation)

    @staticmethod
    @inline
    def contrast(params: Floats, context: Floats, both: Contrast) -> None:
        both.old_trend, both.new_trend = recall(both.old, SLOPE), recall(both.new, SLOPE)
        both.old_level -= both.new_age * both.old_trend
        both.new_level -= both.new_age * both.new_trend

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return unknown_variance.cdf(x, stats, stats[LEVEL], 1 + stats[LEVEL_VARIANCE])

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        deviation = unknown_variance.sample_deviation(rng, self.alpha, self.beta)
        start = rng.normal(self.mean, deviation / math.sqrt(self.kappa))
        slope = rng.normal(self.slope, deviation / math.sqrt(self.slope_kappa))
        return rng.normal(start + slope * np.arange(n), deviation)

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        level, variance = stats[LEVEL] - stats[SLOPE], unknown_variance.variance(stats)
        return {"level": level, "trend": stats[SLOPE], "variance": variance}

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        return cls(
            initial.mean.item(), initial.noise / initial.variance.item(), 0, 10, 2, initial.noise
        )

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        """The sums of the precision, of the line's start and of its slope."""
        start = stats[LEVEL] - lengths * stats[SLOPE] - self.mean
        start_variance = stats[LEVEL_VARIANCE] + lengths * (
            lengths * stats[SLOPE_VARIANCE] - 2 * stats[COVARIANCE]
        )
        slope = stats[SLOPE] - self.slope
        return np.array(
            [
                unknown_variance.statistics(stats, weights),
                unknown_variance.normal_statistics(stats, start, start_variance, weights),
                unknown_variance.normal_statistics(stats, slope, stats[SLOPE_VARIANCE], weights),
            ]
        )

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        start = squares_about(sums[1], candidate.mean - self.mean)
        slope = squares_about(sums[2], candidate.slope - self.slope)
        return (
            gamma_log_likelihood(sums[0], candidate.alpha, candidate.beta)
            + normal_log_likelihood(sums[0, 0], start, 1 / candidate.kappa)
            + normal_log_likelihood(sums[0, 0], slope, 1 / candidate.slope_kappa)
        )

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        alpha, beta = best_gamma(sums[0], self.alpha, self.beta, fixed)
        best = {"alpha": alpha, "beta": beta}
        for centre, kappa, moments in ("mean", "kappa", sums[1]), ("slope", "slope_kappa", sums[2]):
            shift = 0.0 if centre in fixed else moments[1] / moments[0]
            best[centre] = getattr(self, centre) + shift
            best[kappa] = sums[0, 0] / squares_about(moments, shift)
        return best
