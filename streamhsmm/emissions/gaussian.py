"""Normal observations with a known mean and variance, or covariance."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.compiled.special import LOG_TWO_PI
from streamhsmm.emissions.base import Emission, InitialStatistics

# After these two come the mean and the covariance, then working space: which channels were last
# present, their whitened values, and the Cholesky factor of their covariance.
SIZE, LOG_NORMALISER, MEAN = range(3)


@dataclass(frozen=True)
class Gaussian(Emission):
    """With a list for `mean`, `variance` is a matrix, a list or one number for every channel."""

    family = "gaussian"
    takes_vectors = True
    learned = {"mean": learnable.LOCATION, "variance": learnable.VARIANCE}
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
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        distance = squared_distance(params, x)
        return broadcast(params[LOG_NORMALISER] - 0.5 * distance)

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        size = int(params[SIZE])
        return broadcast(params[MEAN + channel]), broadcast(
            params[MEAN + size + channel * (size + 1)]
        )

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return normal_cdf(x, np.ravel(self.mean)[channel], self.covariance[channel, channel])

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        noise = rng.standard_normal((n, np.size(self.mean))) @ np.linalg.cholesky(self.covariance).T
        return np.add(self.mean, noise).reshape(n, *self.shape)

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        variance = np.diag(initial.variance) if initial.variance.ndim else initial.variance
        return cls(initial.mean.tolist(), variance.tolist())

    def outline(self) -> tuple[ArrayLike, ArrayLike]:
        return self.mean, np.sqrt(self.covariance.diagonal())

    def step_statistics(self, values: Array, weights: Array) -> Array:
        """The weighted scatter of (1, x - mean), with missing channels at their expectation."""
        values = values.reshape(len(values), -1)
        weights = np.where(np.isnan(values).all(axis=1), 0, weights)
        errors, unseen = self.completed(values, weights)
        return scatter(errors, weights, unseen)

    def completed(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """The errors with missing ones expected, and the weighted covariance that this hides."""
        errors, covariance = values - self.mean, self.covariance
        missing, unseen = np.isnan(errors), np.zeros_like(covariance)
        if missing.any():
            errors[missing] = 0
            partial = np.flatnonzero(missing.any(axis=1) & (weights > 0))
            patterns, groups = np.unique(missing[partial], axis=0, return_inverse=True)
            for group, gone in enumerate(patterns):
                rows, cross = partial[groups.ravel() == group], covariance[np.ix_(~gone, gone)]
                slopes = np.linalg.solve(covariance[np.ix_(~gone, ~gone)], cross)
                errors[np.ix_(rows, gone)] = errors[np.ix_(rows, ~gone)] @ slopes
                left = covariance[np.ix_(gone, gone)] - cross.T @ slopes
                unseen[np.ix_(gone, gone)] += weights[rows].sum() * left
        return errors, unseen

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        squares = _about(sums, np.ravel(np.subtract(candidate.mean, self.mean)))
        distance = np.linalg.solve(candidate.covariance, squares).trace()
        return -0.5 * float(sums[0, 0] * np.linalg.slogdet(candidate.covariance)[1] + distance)

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        """The variance keeps its form: one number, a list or a matrix."""
        shift = sums[0, 1:] / sums[0, 0] * ("mean" not in fixed)
        covariance = _about(sums, shift) / sums[0, 0]
        forms = covariance.diagonal().mean(), covariance.diagonal(), covariance
        return {
            "mean": self.mean + shift.reshape(self.shape),
            "variance": forms[np.ndim(self.variance)],
        }


def normal_cdf(x: float, mean: ArrayLike, variance: ArrayLike) -> Array:
    from scipy.special import ndtr

    below: Array = ndtr(np.subtract(x, mean) / np.sqrt(variance))
    return below


def scatter(errors: Array, weights: Array, unseen: Array) -> Array:
    """Of (1, error), with `unseen` added to the errors' own."""
    sums, weighted = np.empty((errors.shape[1] + 1,) * 2), errors.T * weights
    sums[0, 0] = weights.sum()
    sums[0, 1:] = sums[1:, 0] = weighted.sum(axis=1)
    sums[1:, 1:] = unseen + np.einsum("it,tj->ij", weighted, errors)
    return sums


def as_matrix(size: int, power: int) -> Callable[[object], fields.Matrix]:
    """A check of a covariance. A list, or one number, gives its diagonal when raised to `power`."""

    def check(value: object) -> fields.Matrix:
        given = np.array(_variance(value))
        if given.shape[:1] not in ((), (size,)):
            raise fields.ModelError(f"must have {size} channels, not {len(given)}")
        return fields.covariance(given if given.ndim == 2 else given**power * np.eye(size))

    return check


def _variance(value: object) -> float | fields.Vector | fields.Matrix:
    if fields.is_list(value) and any(map(fields.is_list, value)):  # type: ignore[call-overload]
        return fields.covariance(value)
    return fields.per_channel(fields.positive)(value)


@inline
def squared_distance(params: Floats, x: Floats) -> float:
    """Mahalanobis', over the channels that are present. This sets `LOG_NORMALISER` for those."""
    size = int(params[SIZE])
    mean = skip(params, MEAN)
    covariance = skip(mean, size)
    present = skip(covariance, size * size)
    whitened = skip(present, size)
    factor = skip(whitened, size)
    as_before = size == 1 and present[0] == 1 and not math.isnan(x[0])
    if not as_before and note_present(x, size, present):
        params[LOG_NORMALISER] = factorise(covariance, size, present, factor)
    if size == 1 and present[0]:  # the usual case, without the loops' overhead
        return ((x[0] - mean[0]) * factor[0]) ** 2
    distance = 0.0
    for i in range(size):
        residual = x[i] - mean[i] if present[i] else 0.0
        for j in range(i):
            residual -= factor[i * size + j] * whitened[j]
        whitened[i] = residual * factor[i * size + i]
        distance += whitened[i] * whitened[i]
    return distance


@inline
def note_present(x: Floats, size: int, present: Floats) -> bool:
    """Record which channels have a value, and say whether that differs from last time."""
    changed = False
    for i in range(size):
        here = 0.0 if math.isnan(x[i]) else 1.0
        changed |= here != present[i]
        present[i] = here
    return changed


@inline
def factorise(covariance: Floats, size: int, present: Floats, factor: Floats) -> float:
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


def _about(sums: Array, shift: Array) -> Array:
    """The scatter about a mean that has moved by `shift`."""
    about = np.column_stack([-shift, np.eye(len(shift))])
    return np.asarray(about @ sums @ about.T)
