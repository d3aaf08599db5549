"""Counts at a known rate."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import learnable
from streamhsmm.checks.fields import positive
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.emissions.base import ANY_COUNT, Emission, InitialStatistics

RATE, LOG_RATE = range(2)


@dataclass(frozen=True)
class Poisson(Emission):
    """Poisson counts with mean `rate`."""

    family = "poisson"
    learned = {"rate": learnable.positives(1e-6, ANY_COUNT)}
    rate: float

    def __post_init__(self) -> None:
        self.check(rate=positive)

    @property
    def outcomes(self) -> float:
        return ANY_COUNT

    def params(self) -> ArrayLike:
        return self.rate, math.log(self.rate)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return broadcast(0.0)
        return broadcast(x[0] * params[LOG_RATE] - params[RATE] - math.lgamma(x[0] + 1))

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        return broadcast(params[RATE]), broadcast(params[RATE])

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        from scipy.special import pdtr

        return float(pdtr(x, self.rate))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return rng.poisson(self.rate, n)

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        return cls(max(initial.mean.item(), 1e-3))

    def step_statistics(self, values: Array, weights: Array) -> Array:
        present = ~np.isnan(values)
        return np.array([weights[present].sum(), weights[present] @ values[present]])

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        return float(sums[1] * math.log(candidate.rate) - sums[0] * candidate.rate)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        return {"rate": sums[1] / sums[0]}
