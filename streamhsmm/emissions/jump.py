"""A segment jumps to a first value, and stays about it (Preston 2015, section 3.2)."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm import learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, maximum, spread, where
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.compiled.special import LOG_TWO_PI, log
from streamhsmm.emissions.base import Clues, Emission
from streamhsmm.emissions.gaussian import normal_cdf
from streamhsmm.emissions.scores import (
    normal_score,
    squares_about,
)
from streamhsmm.fields import positive, real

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

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        later = where(memory[NOISE] > 0.0, 1.0, 0.0)
        noise = later * params[LOCAL_VARIANCE]
        memory[NOISE] = spread(params[LOCAL_VARIANCE])
        if math.isnan(x[0]):
            return spread(0.0)
        error, variance = x[0] - memory[LEVEL], memory[LEVEL_VARIANCE] + noise
        gain = memory[LEVEL_VARIANCE] / variance
        memory[LEVEL] += gain * error
        memory[LEVEL_VARIANCE] = gain * noise
        memory[COUNT] += later
        surprise = later * (x[0] - memory[AVERAGE])
        memory[AVERAGE] += surprise / maximum(memory[COUNT], 1.0)
        memory[SQUARES] += surprise * (x[0] - memory[AVERAGE])
        return -0.5 * (LOG_TWO_PI + log(variance) + error * error / variance)

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        noise = where(memory[NOISE] > 0.0, params[LOCAL_VARIANCE], 0.0)
        return memory[LEVEL], memory[LEVEL_VARIANCE] + noise

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        noise = self.local_variance * (memory[NOISE] > 0)
        return normal_cdf(x, memory[LEVEL], memory[LEVEL_VARIANCE] + noise)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        first = rng.normal(self.mean, math.sqrt(self.variance))
        return np.append(first, rng.normal(first, math.sqrt(self.local_variance), n - 1))

    def estimates(self, context: Array, memory: Array) -> dict[str, Array]:
        return {"level": memory[LEVEL]}

    @classmethod
    def guess(cls, clues: Clues) -> Self:
        return cls(clues.mean.item(), clues.variance.item(), clues.noise)

    def tally_segments(self, memory: Array, lengths: Array, weights: Array) -> Array:
        """The moments of the first values, then the count and the squares of the later ones."""
        error, doubt = memory[LEVEL] - self.mean, memory[LEVEL_VARIANCE]
        squares = memory[SQUARES] + memory[COUNT] * ((memory[AVERAGE] - memory[LEVEL]) ** 2 + doubt)
        terms = [np.ones_like(error), error, error**2 + doubt, memory[COUNT], squares]
        return np.asarray(np.array(terms) @ weights)

    def score(self, sums: Array, candidate: Self) -> float:
        first = normal_score(
            sums[0], squares_about(sums, candidate.mean - self.mean), candidate.variance
        )
        return first + normal_score(sums[3], sums[4], candidate.local_variance)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        shift = 0.0 if "mean" in fixed else sums[1] / sums[0]
        return {
            "mean": self.mean + shift,
            "variance": squares_about(sums, shift) / sums[0],
            "local_variance": sums[4] / sums[3],
        }
