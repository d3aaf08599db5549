"""Heavy-tailed observations about a known centre."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import learnable
from streamhsmm.checks.fields import between, positive, real
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.helpers.likelihoods import (
    gamma_log_likelihood,
    gamma_moments,
    normal_log_likelihood,
    squares_about,
)

MEAN, SCALE, DOF, LOG_NORMALISER = range(4)


@dataclass(frozen=True)
class StudentT(Emission):
    """`mean + scale * t`, where t has `dof` degrees of freedom."""

    family = "student_t"
    learned = {
        "mean": learnable.LOCATION,
        "scale": learnable.DEVIATION,
        "dof": learnable.positives(1, 1e3),
    }
    mean: float
    scale: float
    dof: float

    def __post_init__(self) -> None:
        self.check(mean=real, scale=positive, dof=between(1e-3, 1e6))

    def params(self) -> ArrayLike:
        normaliser = gamma_ratio(self.dof / 2) / (self.scale * math.sqrt(self.dof * math.pi))
        return self.mean, self.scale, self.dof, math.log(normaliser)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return broadcast(0.0)
        score, dof = (x[0] - params[MEAN]) / params[SCALE], params[DOF]
        return broadcast(params[LOG_NORMALISER] - 0.5 * (dof + 1) * math.log1p(score * score / dof))

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        scale, dof = params[SCALE], params[DOF]
        variance = scale * scale * dof / (dof - 2) if dof > 2 else math.inf
        return broadcast(params[MEAN]), broadcast(variance)

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return student_cdf(x, self.mean, self.scale**2, self.dof)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return self.mean + self.scale * rng.standard_t(self.dof, n)

    def outline(self) -> tuple[ArrayLike, ArrayLike]:
        return self.mean, self.scale

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        return cls(initial.mean.item(), 0.8 * math.sqrt(initial.variance.item()), 6)

    def step_statistics(self, values: Array, weights: Array) -> Array:
        """Each value is normal, with a precision of its own drawn from a gamma law."""
        present = ~np.isnan(values)
        errors, weights = values[present] - self.mean, weights[present]
        rate = 0.5 * (self.dof + (errors / self.scale) ** 2)
        precision, log_precision = gamma_moments(0.5 * (self.dof + 1), rate)
        powers = precision, precision * errors, precision * errors * errors
        return np.array([np.ones_like(errors), log_precision, *powers]) @ weights

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        squares = squares_about(sums[2:], candidate.mean - self.mean)
        half = candidate.dof / 2
        noise = normal_log_likelihood(sums[0], squares, candidate.scale**2)
        return noise + gamma_log_likelihood(sums[:3], half, half)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        shift = 0.0 if "mean" in fixed else sums[3] / sums[2]
        scale = math.sqrt(squares_about(sums[2:], shift) / sums[0])
        return {"mean": self.mean + shift, "scale": scale}


def gamma_ratio(alpha: float) -> float:
    """Gamma(alpha + 1/2) / Gamma(alpha), from the density of t with 2 alpha degrees of freedom."""
    if alpha > 200:  # the difference of two log-gammas would lose digits
        return math.sqrt(alpha) * math.exp((1 / (192 * alpha * alpha) - 1 / 8) / alpha)
    return math.exp(math.lgamma(alpha + 0.5) - math.lgamma(alpha))


def student_cdf(x: float, mean: ArrayLike, squared_scale: ArrayLike, dof: ArrayLike) -> Array:
    from scipy.special import stdtr

    below: Array = stdtr(dof, np.subtract(x, mean) / np.sqrt(squared_scale))
    return below
