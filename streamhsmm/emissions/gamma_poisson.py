"""Counts whose rate is drawn afresh for each segment."""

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
from streamhsmm.compiled.special import log, log_gamma
from streamhsmm.emissions.base import ANY_COUNT, Clues, Emission
from streamhsmm.emissions.scores import SHAPES, best_gamma, gamma_score, tally_gamma
from streamhsmm.fields import positive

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

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        count = x[0]
        if math.isnan(count):
            return spread(0.0)
        alpha, beta = memory[ALPHA], memory[BETA]
        memory[ALPHA], memory[BETA] = alpha + count, beta + 1
        log_ways = log_gamma(alpha + count) - log_gamma(alpha) - math.lgamma(count + 1)
        return log_ways - alpha * log(1 + 1 / beta) - count * log(beta + 1)

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        mean = memory[ALPHA] / memory[BETA]
        return mean, mean + mean / memory[BETA]

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        from scipy.special import betainc

        below: Array = betainc(memory[ALPHA], x + 1, memory[BETA] / (memory[BETA] + 1))
        return below

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return rng.poisson(rng.gamma(self.alpha) / self.beta, n)

    def estimates(self, context: Array, memory: Array) -> dict[str, Array]:
        return {"level": memory[ALPHA] / memory[BETA]}

    @classmethod
    def guess(cls, clues: Clues) -> Self:
        return cls(2, 2 / max(clues.mean.item(), 1e-3))

    def tally_segments(self, memory: Array, lengths: Array, weights: Array) -> Array:
        return tally_gamma(memory[ALPHA], memory[BETA], weights)

    def score(self, sums: Array, candidate: Self) -> float:
        return gamma_score(sums, candidate.alpha, candidate.beta)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        alpha, beta = best_gamma(sums, self.alpha, self.beta, fixed)
        return {"alpha": alpha, "beta": beta}
