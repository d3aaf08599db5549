"""Normal observations whose mean and variance are drawn afresh for each segment."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import learnable
from streamhsmm.checks.fields import ModelError, Vector, per_channel, positive, real
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.helpers import unknown_variance
from streamhsmm.emissions.helpers.likelihoods import (
    best_gamma,
    gamma_log_likelihood,
    normal_log_likelihood,
    squares_about,
)

MEAN, MEAN_VARIANCE = range(unknown_variance.ROWS, unknown_variance.ROWS + 2)  # 1 / kappa


@dataclass(frozen=True)
class NormalInverseGamma(Emission):
    """The variance is InverseGamma(`alpha`, `beta`), and the level N(`mean`, variance / `kappa`).

    A list in any field gives independent channels, which change at the same moments.
    """

    family = "normal_inverse_gamma"
    takes_vectors = True
    learned = {
        "mean": learnable.LOCATION,
        "kappa": unknown_variance.KAPPAS,
    } | unknown_variance.LEARNED
    mean: float | Vector
    kappa: float | Vector
    alpha: float | Vector
    beta: float | Vector

    def __post_init__(self) -> None:
        positives = per_channel(positive)
        self.check(mean=per_channel(real), kappa=positives, alpha=positives, beta=positives)
        for name in "mean", "kappa", "alpha", "beta":
            if np.shape(getattr(self, name)) not in ((), self.shape):
                raise ModelError(f"must have {self.shape[0]} channels, like the others", name)

    @property
    def shape(self) -> tuple[int, ...]:
        return max(map(np.shape, (self.mean, self.kappa, self.alpha, self.beta)))

    @property
    def channels(self) -> Array:
        """A row of mean, kappa, alpha and beta for each channel."""
        return np.column_stack(np.broadcast_arrays(self.mean, self.kappa, self.alpha, self.beta))

    def params(self) -> ArrayLike:
        return self.channels

    def prior(self) -> ArrayLike:
        return [
            (*unknown_variance.prior(alpha, beta), mean, 1 / kappa)
            for mean, kappa, alpha, beta in self.channels.tolist()
        ]

    def is_possible(self, context: Array, stats: Array) -> bool:
        positives = unknown_variance.is_possible(stats) and bool((stats[MEAN_VARIANCE] >= 0).all())
        return positives and super().is_possible(context, stats)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return broadcast(0.0)
        error = x[0] - stats[MEAN]
        deflation = 1 / (1 + stats[MEAN_VARIANCE])
        gain = stats[MEAN_VARIANCE] * deflation
        stats[MEAN] += gain * error
        stats[MEAN_VARIANCE] = gain
        return unknown_variance.weigh_error(stats, error, deflation)

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        return stats[MEAN], unknown_variance.predictive_variance(stats, 1 + stats[MEAN_VARIANCE])

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return unknown_variance.cdf(x, stats, stats[MEAN], 1 + stats[MEAN_VARIANCE])

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        columns = []
        for mean, kappa, alpha, beta in self.channels:
            deviation = unknown_variance.sample_deviation(rng, alpha, beta)
            columns.append(rng.normal(rng.normal(mean, deviation / kappa**0.5), deviation, n))
        return np.column_stack(columns).reshape(n, *self.shape)

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        return {"level": stats[MEAN], "variance": unknown_variance.variance(stats)}

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        ones = np.ones_like(initial.mean)
        share = 1 if initial.mean.ndim else min(initial.noise / initial.variance.item(), 1)
        guesses = initial.mean, share * ones, 2 * ones, share * initial.variance
        return cls(*(guess.tolist() for guess in guesses))

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        """For each channel, the sums of the precision and then those of the level."""
        sums = []
        for rows, mean in zip(
            np.split(stats, len(self.channels)), self.channels[:, 0], strict=True
        ):
            level = unknown_variance.normal_statistics(
                rows, rows[MEAN] - mean, rows[MEAN_VARIANCE], weights
            )
            sums.append([unknown_variance.statistics(rows, weights), level])
        return np.array(sums)

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        return sum(
            gamma_log_likelihood(precision, alpha, beta)
            + normal_log_likelihood(precision[0], squares_about(level, mean - old), 1 / kappa)
            for (precision, level), old, (mean, kappa, alpha, beta) in zip(
                sums, self.channels[:, 0], candidate.channels, strict=True
            )
        )

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        best = []
        for (precision, level), (mean, _, alpha, beta) in zip(sums, self.channels, strict=True):
            shift = 0.0 if "mean" in fixed else level[1] / level[0]
            kappa = precision[0] / squares_about(level, shift)
            best.append((mean + shift, kappa, *best_gamma(precision, alpha, beta, fixed)))
        columns = zip(("mean", "kappa", "alpha", "beta"), np.transpose(best), strict=True)
        # One number shared by several channels has no closed form.
        return {
            name: column.reshape(self.shape)
            for name, column in columns
            if np.shape(getattr(self, name)) == self.shape
        }
