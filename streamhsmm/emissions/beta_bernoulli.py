"""Zeros and ones, whose chance is drawn afresh for each segment."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm import learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, spread
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.compiled.special import log
from streamhsmm.emissions.base import Clues, Emission
from streamhsmm.fields import positive

ZEROS, ONES = range(2)


@dataclass(frozen=True)
class BetaBernoulli(Emission):
    """The chance of a 1 is Beta(`alpha`, `beta`): as if after `alpha` ones and `beta` zeros."""

    family = "beta_bernoulli"
    learned = dict.fromkeys(("alpha", "beta"), learnable.positives(0.02, 1e4))
    alpha: float
    beta: float

    def __post_init__(self) -> None:
        self.check(alpha=positive, beta=positive)

    @property
    def outcomes(self) -> float:
        return 2

    def params(self) -> ArrayLike:
        return ()

    def prior(self) -> ArrayLike:
        return self.beta, self.alpha

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return spread(0.0)
        if x[0] > 1:  # another regime may take larger counts
            return spread(-math.inf)
        outcome = ONES if x[0] == 1 else ZEROS
        chance = memory[outcome] / (memory[ZEROS] + memory[ONES])
        memory[outcome] += 1
        return log(chance)

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        chance = memory[ONES] / (memory[ZEROS] + memory[ONES])
        return chance, chance * (1 - chance)

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        return 1.0 if x >= 1 else memory[ZEROS] / (memory[ZEROS] + memory[ONES])

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return rng.random(n) < rng.beta(self.alpha, self.beta)

    def estimates(self, context: Array, memory: Array) -> dict[str, Array]:
        return {"level": memory[ONES] / memory.sum(axis=0)}

    @classmethod
    def guess(cls, clues: Clues) -> Self:
        chance = min(max(clues.mean.item(), 0.02), 0.98)
        return cls(4 * chance, 4 * (1 - chance))

    def tally_segments(self, memory: Array, lengths: Array, weights: Array) -> Array:
        """The count of segments, and the expected log chance of a 0 and of a 1."""
        from scipy.special import digamma

        return np.append(weights.sum(), (digamma(memory) - digamma(memory.sum(axis=0))) @ weights)

    def score(self, sums: Array, candidate: Self) -> float:
        alpha, beta = candidate.alpha, candidate.beta
        log_normaliser = math.lgamma(alpha + beta) - math.lgamma(alpha) - math.lgamma(beta)
        return float(sums @ [log_normaliser, beta, alpha])
