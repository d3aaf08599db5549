"""A straight line plus normal noise, all three drawn afresh for each segment."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, spread
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.emissions import unknown_variance
from streamhsmm.emissions.base import Emission
from streamhsmm.fields import positive, real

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

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        log_density = spread(0.0)
        if not math.isnan(x[0]):
            error = x[0] - memory[LEVEL]
            deflation = 1 / (1 + memory[LEVEL_VARIANCE])
            log_density = unknown_variance.weigh_error(memory, error, deflation)
            memory[SLOPE_VARIANCE] -= memory[COVARIANCE] * memory[COVARIANCE] * deflation
            memory[LEVEL_VARIANCE] *= deflation
            memory[COVARIANCE] *= deflation
            memory[LEVEL] += memory[LEVEL_VARIANCE] * error
            memory[SLOPE] += memory[COVARIANCE] * error
        memory[LEVEL] += memory[SLOPE]
        memory[LEVEL_VARIANCE] += 2 * memory[COVARIANCE] + memory[SLOPE_VARIANCE]
        memory[COVARIANCE] += memory[SLOPE_VARIANCE]
        return log_density

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        inflation = 1 + memory[LEVEL_VARIANCE]
        return memory[LEVEL], unknown_variance.predictive_variance(memory, inflation)

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        return unknown_variance.cdf(x, memory, memory[LEVEL], 1 + memory[LEVEL_VARIANCE])

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        deviation = unknown_variance.sample_deviation(rng, self.alpha, self.beta)
        start = rng.normal(self.mean, deviation / math.sqrt(self.kappa))
        slope = rng.normal(self.slope, deviation / math.sqrt(self.slope_kappa))
        return rng.normal(start + slope * np.arange(n), deviation)
