"""Normal values whose variance each segment draws afresh (Preston 2015, section 3.3)."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm import learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, spread
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.emissions import unknown_variance
from streamhsmm.emissions.base import Clues, Emission
from streamhsmm.emissions.scores import (
    gamma_score,
    squares_about,
)
from streamhsmm.fields import between, positive, real

MEAN = 0
COUNT, ERRORS, SQUARES = range(unknown_variance.ROWS, unknown_variance.ROWS + 3)


@dataclass(frozen=True)
class StochasticVolatility(Emission):
    """N(`mean`, `variance` / v), where each segment draws v from Gamma(`dof` / 2, `dof` / 2)."""

    family = "stochastic_volatility"
    learned = {
        "mean": learnable.LOCATION,
        "variance": learnable.VARIANCE,
        "dof": unknown_variance.DOFS,
    }
    mean: float
    variance: float
    dof: float

    def __post_init__(self) -> None:
        self.check(mean=real, variance=positive, dof=between(1e-3, 1e6))

    def params(self) -> ArrayLike:
        return (self.mean,)

    def prior(self) -> ArrayLike:
        return *unknown_variance.prior(self.dof / 2, self.dof * self.variance / 2), 0, 0, 0

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return spread(0.0)
        error = x[0] - params[MEAN]
        memory[COUNT] += 1.0
        memory[ERRORS] += error
        memory[SQUARES] += error * error
        return unknown_variance.weigh_error(memory, spread(error), spread(1.0))

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        return spread(params[MEAN]), unknown_variance.predictive_variance(memory, spread(1.0))

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        return unknown_variance.cdf(x, memory, self.mean, 1.0)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        half = self.dof / 2
        return rng.normal(
            self.mean, unknown_variance.sample_deviation(rng, half, half * self.variance), n
        )

    def estimates(self, context: Array, memory: Array) -> dict[str, Array]:
        return {"variance": unknown_variance.variance(memory)}

    @classmethod
    def guess(cls, clues: Clues) -> Self:
        return cls(clues.mean.item(), 0.8 * clues.variance.item(), 10)

    def tally_segments(self, memory: Array, lengths: Array, weights: Array) -> Array:
        """The sums of the segments' precisions, and the errors' moments weighted by them."""
        errors = memory[COUNT:] @ (weights * unknown_variance.precision(memory))
        return np.array([unknown_variance.tally(memory, weights), errors])

    def score(self, sums: Array, candidate: Self) -> float:
        half = candidate.dof / 2
        squares = squares_about(sums[1], candidate.mean - self.mean)
        return gamma_score(sums[0], half, half * candidate.variance) - 0.5 * squares

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        return {"mean": self.mean + sums[1, 1] / sums[1, 0], "variance": sums[0, 0] / sums[0, 2]}
