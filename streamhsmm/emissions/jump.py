"""A segment jumps to a first value, and stays about it (Preston 2015, section 3.2)."""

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
from streamhsmm.compiled.lanes import Lanes, broadcast, maximum, where
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.compiled.special import LOG_TWO_PI, log
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.gaussian import normal_cdf
from streamhsmm.emissions.helpers.likelihoods import normal_log_likelihood, squares_about

LOCAL_VARIANCE = 0
# The belief about the first value, which is certain unless that was a gap. Then the later values.
LEVEL, LEVEL_VARIANCE, NOISE, COUNT, AVERAGE, SQUARES = range(6)


@dataclass(frozen=True)
class Jump(Emission):
    """The first value is N(`mean`, `variance`), and the rest N(that value, `local_variance`)."""

    family = "jump"
    learned = {
        "mean": learnable.LOCATION,
        "variance": learnable.VARIANCE,
        "local_variance": learnable.VARIANCE,
    }
    mean: float
    variance: float
    local_variance: float

    def __post_init__(self) -> None:
        self.check(mean=real, variance=positive, local_variance=positive)

    def params(self) -> ArrayLike:
        return (self.local_variance,)

    def prior(self) -> ArrayLike:
        return self.mean, self.variance, 0, 0, 0, 0

    def is_possible(self, context: Array, stats: Array) -> bool:
        """Only EM reads the rows from `COUNT`, which may overflow."""
        variances = stats[LEVEL_VARIANCE], stats[NOISE]
        positive = (np.minimum(*variances) >= 0) & (np.maximum(*variances) > 0)
        return bool(positive.all() and np.isfinite(stats[:COUNT]).all())

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        later = where(stats[NOISE] > 0.0, 1.0, 0.0)
        noise = later * params[LOCAL_VARIANCE]
        stats[NOISE] = broadcast(params[LOCAL_VARIANCE])
        if math.isnan(x[0]):
            return broadcast(0.0)
        error, variance = x[0] - stats[LEVEL], stats[LEVEL_VARIANCE] + noise
        gain = stats[LEVEL_VARIANCE] / variance
        stats[LEVEL] += gain * error
        stats[LEVEL_VARIANCE] = gain * noise
        stats[COUNT] += later
        surprise = later * (x[0] - stats[AVERAGE])
        stats[AVERAGE] += surprise / maximum(stats[COUNT], 1.0)
        stats[SQUARES] += surprise * (x[0] - stats[AVERAGE])
        return -0.5 * (LOG_TWO_PI + log(variance) + error * error / variance)

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        noise = where(stats[NOISE] > 0.0, params[LOCAL_VARIANCE], 0.0)
        return stats[LEVEL], stats[LEVEL_VARIANCE] + noise

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        noise = self.local_variance * (stats[NOISE] > 0)
        return normal_cdf(x, stats[LEVEL], stats[LEVEL_VARIANCE] + noise)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        first = rng.normal(self.mean, math.sqrt(self.variance))
        return np.append(first, rng.normal(first, math.sqrt(self.local_variance), n - 1))

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        return {"level": stats[LEVEL]}

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        return cls(initial.mean.item(), initial.variance.item(), initial.noise)

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        """The moments of the first values, then the count and the squares of the later ones."""
        error, doubt = stats[LEVEL] - self.mean, stats[LEVEL_VARIANCE]
        squares = stats[SQUARES] + stats[COUNT] * ((stats[AVERAGE] - stats[LEVEL]) ** 2 + doubt)
        terms = [np.ones_like(error), error, error**2 + doubt, stats[COUNT], squares]
        return np.asarray(np.array(terms) @ weights)

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        first = normal_log_likelihood(
            sums[0], squares_about(sums, candidate.mean - self.mean), candidate.variance
        )
        return first + normal_log_likelihood(sums[3], sums[4], candidate.local_variance)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        shift = 0.0 if "mean" in fixed else sums[1] / sums[0]
        return {
            "mean": self.mean + shift,
            "variance": squares_about(sums, shift) / sums[0],
            "local_variance": sums[4] / sums[3],
        }
