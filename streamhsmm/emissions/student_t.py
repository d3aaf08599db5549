"""Heavy-tailed observations about a known centre."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, spread
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.emissions.base import Emission
from streamhsmm.fields import between, positive, real

MEAN, SCALE, DOF, LOG_NORMALISER = range(4)


@dataclass(frozen=True)
class StudentT(Emission):
    """`mean + scale * t`, where t has `dof` degrees of freedom."""

    family = "student_t"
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
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return spread(0.0)
        score, dof = (x[0] - params[MEAN]) / params[SCALE], params[DOF]
        return spread(params[LOG_NORMALISER] - 0.5 * (dof + 1) * math.log1p(score * score / dof))

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        scale, dof = params[SCALE], params[DOF]
        variance = scale * scale * dof / (dof - 2) if dof > 2 else math.inf
        return spread(params[MEAN]), spread(variance)

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        return student_cdf(x, self.mean, self.scale**2, self.dof)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return self.mean + self.scale * rng.standard_t(self.dof, n)


def gamma_ratio(alpha: float) -> float:
    """Gamma(alpha + 1/2) / Gamma(alpha), from the density of t with 2 alpha degrees of freedom."""
    if alpha > 200:  # the difference of two log-gammas would lose digits
        return math.sqrt(alpha) * math.exp((1 / (192 * alpha * alpha) - 1 / 8) / alpha)
    return math.exp(math.lgamma(alpha + 0.5) - math.lgamma(alpha))


def student_cdf(x: float, mean: ArrayLike, squared_scale: ArrayLike, dof: ArrayLike) -> Array:
    from scipy.special import stdtr

    below: Array = stdtr(dof, np.subtract(x, mean) / np.sqrt(squared_scale))
    return below
