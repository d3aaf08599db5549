"""Zeros and ones, whose probability is drawn afresh for each segment."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import learnable
from streamhsmm.checks.fields import positive
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.compiled.special import log
from streamhsmm.emissions.base import Emission, InitialStatistics

ZEROS, ONES = range(2)


@dataclass(frozen=True)
class BetaBernoulli(Emission):
    """P(1) is Beta(`alpha`, `beta`): as if after `alpha` ones and `beta` zeros."""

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

    def is_possible(self, context: Array, stats: Array) -> bool:
        return super().is_possible(context, stats) and bool((stats > 0).all())

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return broadcast(0.0)
        if x[0] > 1:  # another regime may take larger counts
            return broadcast(-math.inf)
        outcome = ONES if x[0] == 1 else ZEROS
        prob = stats[outcome] / (stats[ZEROS] + stats[ONES])
        stats[outcome] += 1
        return log(prob)

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        prob = stats[ONES] / (stats[ZEROS] + stats[ONES])
        return prob, prob * (1 - prob)

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return 1.0 if x >= 1 else stats[ZEROS] / (stats[ZEROS] + stats[ONES])

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return rng.random(n) < rng.beta(self.alpha, self.beta)

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        return {"level": stats[ONES] / stats.sum(axis=0)}

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        prob = min(max(initial.mean.item(), 0.02), 0.98)
        return cls(4 * prob, 4 * (1 - prob))

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        """The count of segments, and the expected log probability of a 0 and of a 1."""
        from scipy.special import digamma

        return np.append(weights.sum(), (digamma(stats) - digamma(stats.sum(axis=0))) @ weights)

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        alpha, beta = candidate.alpha, candidate.beta
        log_normaliser = math.lgamma(alpha + beta) - math.lgamma(alpha) - math.lgamma(beta)
        return float(sums @ [log_normaliser, beta, alpha])
