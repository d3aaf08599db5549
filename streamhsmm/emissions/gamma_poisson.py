"""Counts whose rate is drawn afresh for each segment."""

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
from streamhsmm.compiled.special import log, log_gamma
from streamhsmm.emissions.base import ANY_COUNT, Emission, InitialStatistics
from streamhsmm.emissions.helpers.likelihoods import (
    SHAPES,
    best_gamma,
    gamma_log_likelihood,
    gamma_statistics,
)

ALPHA, BETA = range(2)


@dataclass(frozen=True)
class GammaPoisson(Emission):
    """The rate is Gamma(`alpha`, `beta`): as if `alpha` events had been seen in `beta` steps."""

    family = "gamma_poisson"
    learned = {"alpha": SHAPES, "beta": learnable.positives(1e-15, 1e12)}
    alpha: float
    beta: float

    def __post_init__(self) -> None:
        self.check(alpha=positive, beta=positive)

    @property
    def outcomes(self) -> float:
        return ANY_COUNT

    def params(self) -> ArrayLike:
        return ()

    def prior(self) -> ArrayLike:
        return self.alpha, self.beta

    def is_possible(self, context: Array, stats: Array) -> bool:
        return super().is_possible(context, stats) and bool((stats > 0).all())

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        count = x[0]
        if math.isnan(count):
            return broadcast(0.0)
        alpha, beta = stats[ALPHA], stats[BETA]
        stats[ALPHA], stats[BETA] = alpha + count, beta + 1
        log_ways = log_gamma(alpha + count) - log_gamma(alpha) - math.lgamma(count + 1)
        return log_ways - alpha * log(1 + 1 / beta) - count * log(beta + 1)

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        mean = stats[ALPHA] / stats[BETA]
        return mean, mean + mean / stats[BETA]

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        from scipy.special import betainc

        below: Array = betainc(stats[ALPHA], x + 1, stats[BETA] / (stats[BETA] + 1))
        return below

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return rng.poisson(rng.gamma(self.alpha) / self.beta, n)

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        return {"level": stats[ALPHA] / stats[BETA]}

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        return cls(2, 2 / max(initial.mean.item(), 1e-3))

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        return gamma_statistics(stats[ALPHA], stats[BETA], weights)

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        return gamma_log_likelihood(sums, candidate.alpha, candidate.beta)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        alpha, beta = best_gamma(sums, self.alpha, self.beta, fixed)
        return {"alpha": alpha, "beta": beta}
