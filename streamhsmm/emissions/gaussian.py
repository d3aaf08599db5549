"""Normal observations with a known mean and variance, or covariance."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm import fields
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, spread
from streamhsmm.compiled.pointers import Array, Floats, Rows, skip
from streamhsmm.compiled.special import LOG_TWO_PI
from streamhsmm.emissions.base import Emission

# After these two come the mean and the covariance, then working space: which channels were last
# present, their whitened values, and the Cholesky factor of their covariance.
SIZE, LOG_NORMALISER, MEAN = range(3)


@dataclass(frozen=True)
class Gaussian(Emission):
    """With a list for `mean`, `variance` is a matrix, a list or one number for every channel."""

    family = "gaussian"
    mean: float | fields.Vector
    variance: float | fields.Vector | fields.Matrix

    def __post_init__(self) -> None:
        self.check(mean=fields.per_channel(fields.real), variance=_variance)
        if np.shape(self.variance)[:1] not in ((), self.shape):
            raise fields.ModelError("must have as many channels as the mean", "variance")

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.mean)

    @property
    def covariance(self) -> Array:
        variance = np.array(self.variance, dtype=float)
        return variance if variance.ndim == 2 else variance * np.eye(np.size(self.mean))

    def params(self) -> ArrayLike:
        size = np.size(self.mean)
        working = np.zeros(2 * size + size * size)
        return np.concatenate([[size, 0], np.ravel(self.mean), self.covariance.ravel(), working])

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        size = int(params[SIZE])
        mean = skip(params, MEAN)
        covariance = skip(mean, size)
        present = skip(covariance, size * size)
        whitened = skip(present, size)
        factor = skip(whitened, size)
        if _note_present(x, size, present):
            params[LOG_NORMALISER] = _factorise(covariance, size, present, factor)
        distance = 0.0
        for i in range(size):
            residual = x[i] - mean[i] if present[i] else 0.0
            for j in range(i):
                residual -= factor[i * size + j] * whitened[j]
            whitened[i] = residual * factor[i * size + i]
            distance += whitened[i] * whitened[i]
        return spread(params[LOG_NORMALISER] - 0.5 * distance)

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        size = int(params[SIZE])
        return spread(params[MEAN + channel]), spread(params[MEAN + size + channel * (size + 1)])

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        return normal_cdf(x, np.ravel(self.mean)[channel], self.covariance[channel, channel])

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        noise = rng.standard_normal((n, np.size(self.mean))) @ np.linalg.cholesky(self.covariance).T
        return np.add(self.mean, noise).reshape(n, *self.shape)


def normal_cdf(x: float, mean: float, variance: float) -> float:
    return 0.5 * math.erfc((mean - x) / math.sqrt(2 * variance))


def _variance(value: object) -> float | fields.Vector | fields.Matrix:
    if fields.is_list(value) and any(map(fields.is_list, value)):  # type: ignore[call-overload]
        return fields.covariance(value)
    return fields.per_channel(fields.positive)(value)


@inline
def _note_present(x: Floats, size: int, present: Floats) -> bool:
    """Record which channels have a value, and say whether that differs from last time."""
    changed = False
    for i in range(size):
        here = 0.0 if math.isnan(x[i]) else 1.0
        changed |= here != present[i]
        present[i] = here
    return changed


@inline
def _factorise(covariance: Floats, size: int, present: Floats, factor: Floats) -> float:
    """Cholesky over the present channels, with the diagonal inverted and zeros for the rest.

    Returns the log of the density's normalising constant.
    """
    log_normaliser = 0.0
    for i in range(size):
        for j in range(i + 1):
            left = covariance[i * size + j]
            for k in range(j):
                left -= factor[i * size + k] * factor[j * size + k]
            if not present[i]:
                factor[i * size + j] = 0.0
            elif j < i:
                factor[i * size + j] = left * factor[j * size + j]
            else:
                factor[i * size + i] = 1 / math.sqrt(left)
                log_normaliser -= 0.5 * (LOG_TWO_PI + math.log(left))
    return log_normaliser
