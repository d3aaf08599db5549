"""The `student_t` family for vectors: one heavy tail that all the channels share."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.emissions import gaussian
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.gaussian import Gaussian
from streamhsmm.emissions.helpers.likelihoods import gamma_log_likelihood, gamma_moments
from streamhsmm.emissions.student_t import StudentT, student_cdf

# Then come a constant of the density for each number of channels present, and a Gaussian's params.
SIZE, DOF, CONSTANTS = range(3)

_forecast_normal = Gaussian.forecast


@dataclass(frozen=True)
class VectorStudentT(Emission):
    """Multivariate t. `scale` is its scale matrix, in squared units like a covariance.

    A list of scales, or one for all channels, stands for the diagonal matrix of their squares.
    """

    family = "student_t"
    takes_vectors = True
    learned = StudentT.learned | {"scale": learnable.VARIANCE}
    mean: fields.Vector
    scale: fields.Matrix
    dof: float

    def __post_init__(self) -> None:
        self.check(mean=fields.list_of(fields.real, fields.MAX_CHANNELS))
        self.check(scale=gaussian.as_matrix(len(self.mean), power=2), dof=fields.between(1e-3, 1e6))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.mean),)

    @cached_property
    def normal(self) -> Gaussian:
        """The law of a value whose own precision is 1."""
        return Gaussian(self.mean, self.scale)

    def params(self) -> ArrayLike:
        size, half = len(self.mean), self.dof / 2
        constants = [
            math.lgamma(half + present / 2) - math.lgamma(half) - present / 2 * math.log(half)
            for present in range(size + 1)
        ]
        return np.concatenate([[size, self.dof], constants, np.asarray(self.normal.params())])

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        size, dof, present = int(params[SIZE]), params[DOF], 0
        normal = skip(params, CONSTANTS + size + 1)
        distance = min(gaussian.squared_distance(normal, x), 1e300)
        for channel in range(size):
            present += not math.isnan(x[channel])
        peak = params[CONSTANTS + present] + normal[gaussian.LOG_NORMALISER]
        return broadcast(peak - 0.5 * (dof + present) * math.log1p(distance / dof))

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        normal, dof = skip(params, CONSTANTS + int(params[SIZE]) + 1), params[DOF]
        mean, squared_scale = _forecast_normal(normal, context, stats, channel)
        return mean, squared_scale * (dof / (dof - 2) if dof > 2 else math.inf)

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return student_cdf(x, self.mean[channel], self.scale[channel][channel], self.dof)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        noise = np.subtract(self.normal.sample(rng, n, past), self.mean)
        precisions = rng.gamma(self.dof / 2, 2 / self.dof, (n, 1)).clip(min=1e-150)
        return np.asarray(self.mean + noise / np.sqrt(precisions))

    def outline(self) -> tuple[ArrayLike, ArrayLike]:
        return self.normal.outline()

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        return cls(initial.mean.tolist(), (0.8 * np.sqrt(initial.variance)).tolist(), 6)

    def step_statistics(self, values: Array, weights: Array) -> Array:
        """A Gaussian's sums with each value weighed by its precision, then a row for their law."""
        present = (~np.isnan(values)).sum(axis=1)
        weights = np.where(present, weights, 0)
        errors, unseen = self.normal.completed(values, weights)
        whitened = errors @ np.linalg.inv(np.linalg.cholesky(self.normal.covariance)).T
        with np.errstate(over="ignore"):
            distances = (whitened**2).sum(axis=1).clip(max=1e300)
        precision, log_precision = gamma_moments(
            (self.dof + present) / 2, (self.dof + distances) / 2
        )
        of_precisions = np.zeros(len(self.mean) + 1)
        of_precisions[:2] = weights.sum(), weights @ log_precision
        return np.vstack([gaussian.scatter(errors, weights * precision, unseen), of_precisions])

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        precisions, count, half = sums[0, 0], sums[-1, 0], candidate.dof / 2
        noise = self.normal.expected_log_likelihood(sums[:-1], candidate.normal)
        log_volume = np.linalg.slogdet(candidate.normal.covariance)[1]
        noise += float(0.5 * (precisions - count) * log_volume)  # it counts once for each value
        return noise + gamma_log_likelihood(np.append(sums[-1, :2], precisions), half, half)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        best = self.normal.maximise(sums[:-1], fixed)
        return {"mean": best["mean"], "scale": best["variance"] * sums[0, 0] / sums[-1, 0]}
