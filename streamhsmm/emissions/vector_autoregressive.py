"""The `autoregressive` family for vectors: each channel depends on the last values of all."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.checks.fields import LARGEST, ModelError
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.compiled.special import LOG_TWO_PI
from streamhsmm.emissions import gaussian
from streamhsmm.emissions.autoregressive import FILLED, GUESSED, LAGS, MAX_ORDER, Autoregressive
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.gaussian import Gaussian, normal_cdf
from streamhsmm.emissions.helpers.likelihoods import best_linear, linear_log_likelihood

# `WIDTH` is the number of lagged values. After these come the intercept, a row of coefficients for
# each channel, the joint belief about (next value, lags), and the params of a Gaussian: the noise,
# about a mean that is set at each step. The context is laid out as for one channel.
SIZE, WIDTH, INTERCEPT = range(3)

_UNKNOWN = 1e4  # the variance of a channel that is missing as the lags first fill, over its noise's
_MEANINGLESS = 1e12  # a doubt of this many times the noise's variance grows no further


@dataclass(frozen=True)
class VectorAutoregressive(Emission):
    """`intercept + sum(coefficients[k] @ lag k + 1) + noise`, where `variance` is the noise's.

    Gaps are treated as for one channel, by a Kalman filter over the lags.
    """

    family = "autoregressive"
    takes_vectors = True
    learned = Autoregressive.learned
    intercept: fields.Vector
    coefficients: tuple[fields.Matrix, ...]
    variance: fields.Matrix

    def __post_init__(self) -> None:
        self.check(intercept=fields.list_of(fields.real, fields.MAX_CHANNELS))
        size = len(self.intercept)
        self.check(coefficients=fields.table, variance=gaussian.as_matrix(size, power=1))
        if np.shape(self.coefficients)[1:] != (size, size):
            raise ModelError(f"must hold a {size} by {size} matrix for each lag", "coefficients")
        _check_width(self.warm_up, size, "coefficients")
        if np.abs(self.slopes).max() > 1e6:
            raise ModelError("must be between -1e+06 and 1e+06", "coefficients")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.intercept),)

    @property
    def warm_up(self) -> int:
        return len(self.coefficients)

    @cached_property
    def slopes(self) -> Array:
        """The lags' matrices side by side."""
        return np.hstack(self.coefficients)

    def params(self) -> ArrayLike:
        size, width = self.slopes.shape
        joint = np.zeros((size + width) * (size + width + 1))
        noise = np.asarray(Gaussian(self.intercept, self.variance).params())
        return np.concatenate([[size, width], self.intercept, self.slopes.ravel(), joint, noise])

    def context(self) -> ArrayLike:
        return np.concatenate([np.zeros(LAGS), self._origin, np.zeros(len(self._origin) ** 2)])

    def is_possible(self, context: Array, stats: Array) -> bool:
        lags, covariance = np.split(np.abs(context[LAGS:]), [len(self._origin)])
        in_range = (lags <= 4 * LARGEST).all() and (covariance <= _MEANINGLESS * LARGEST).all()
        return bool(in_range) and set(context[:LAGS]) <= set(range(self.warm_up + 1))

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if context[GUESSED] > 0:
            return broadcast(_condition(params, context, x))
        noise = _noise(params)
        for channel in range(int(params[SIZE])):
            noise[gaussian.MEAN + channel] = _mean(params, context, channel)
        distance = gaussian.squared_distance(noise, x)
        return broadcast(noise[gaussian.LOG_NORMALISER] - 0.5 * distance)

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        size, width, missing = int(params[SIZE]), int(params[WIDTH]), 0
        lags, order = skip(context, LAGS), width // size
        for channel in range(size):
            missing += math.isnan(x[channel])
        if context[FILLED] < order:
            if missing < size:
                _fill(params, context, x)
        elif missing or context[GUESSED] > 0:
            _condition(params, context, x)
            _keep_belief(params, context, order if missing else context[GUESSED] - 1)
        else:
            for i in range(width - 1, -1, -1):
                lags[i] = lags[i - size] if i >= size else x[i]

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        width, slopes = int(params[WIDTH]), _slopes(params, channel)
        covariance, doubt = skip(context, LAGS + width), 0.0
        for i in range(width if context[GUESSED] > 0 else 0):
            doubt += slopes[i] * _dot(slopes, skip(covariance, i * width), width)
        variance = _noise_between(params, channel, channel) + max(doubt, 0.0)
        return broadcast(_mean(params, context, channel)), broadcast(variance)

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        slopes = self.slopes[channel]
        lags, covariance = np.split(context[LAGS:], [len(slopes)])
        doubt = slopes @ covariance.reshape(len(slopes), -1) @ slopes
        mean = self.intercept[channel] + slopes @ lags
        return normal_cdf(x, mean, self.variance[channel][channel] + max(doubt, 0))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        values = np.asarray(Gaussian(self.intercept, self.variance).sample(rng, n, past))
        width = self.slopes.shape[1]
        lags = np.append(past[::-1][: self.warm_up], np.zeros(width))[:width]
        for value in values:
            value += self.slopes @ lags
            lags = np.append(value, lags)[:width]
        return values

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        size, variance = len(initial.mean), np.diag(initial.variance)
        _check_width(initial.order, size, "order")
        zeros: Any = np.zeros((initial.order, size, size))
        flat = cls(initial.mean.tolist(), zeros, variance.tolist())
        sums = flat.step_statistics(initial.values, np.ones(len(initial.values)))
        if sums[0, 0] < 3 * len(sums):
            return flat
        best = flat.maximise(sums, ())
        noise = (best["variance"] + best["variance"].T) / 2 + 1e-4 * variance
        return cls(best["intercept"], best["coefficients"].clip(-1e6, 1e6), noise)

    def step_statistics(self, values: Array, weights: Array) -> Array:
        """The scatter of (1, lags, error). A value with a gap in it or its lags is left out."""
        errors = self.errors(values)
        rows = np.column_stack([np.ones(len(errors)), self._lags(values) - self._origin, errors])
        whole = ~np.isnan(rows).any(axis=1)
        return np.asarray((rows[whole].T * weights[self.warm_up :][whole]) @ rows[whole])

    def errors(self, values: Array) -> Array:
        """Of each value that has all its lags before it."""
        predicted = self.intercept + self._lags(values) @ self.slopes.T
        return np.asarray(values[self.warm_up :] - predicted)

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        slopes = candidate.slopes - self.slopes
        shift = np.subtract(candidate.intercept, self.intercept) + slopes @ self._origin
        change = np.column_stack([shift, slopes])
        return linear_log_likelihood(sums, change, np.array(candidate.variance))

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        (size, width), origin = self.slopes.shape, self._origin
        if "intercept" in fixed:  # it holds at lags of 0, so the sums must be about those
            to_zero = np.eye(len(sums))
            to_zero[1 : 1 + width, 0] = origin
            sums, origin = to_zero @ sums @ to_zero.T, np.zeros(width)
        free = np.repeat(["intercept" not in fixed, "coefficients" not in fixed], [1, width])
        change, variance = best_linear(sums, np.zeros((size, 1 + width)), free)
        return {
            "intercept": self.intercept + change[:, 0] - change[:, 1:] @ origin,
            "coefficients": np.array(np.hsplit(self.slopes + change[:, 1:], self.warm_up)),
            "variance": variance,
        }

    def _lags(self, values: Array) -> Array:
        order, count = self.warm_up, max(len(values) - self.warm_up, 0)
        return np.hstack([values[order - k :][:count] for k in range(1, order + 1)])

    @cached_property
    def _origin(self) -> Array:
        """Lags at the process's mean, if it has a clear one. Sums about it keep their digits."""
        pull = np.eye(len(self.intercept)) - np.sum(self.coefficients, axis=0)
        is_clear = np.abs(np.linalg.eigvals(pull)).min() > 1e-3
        mean = np.linalg.solve(pull, self.intercept) if is_clear else np.zeros(len(pull))
        return np.tile(mean.clip(-LARGEST, LARGEST), self.warm_up)


def _check_width(order: int, channels: int, place: str) -> None:
    if order * channels > MAX_ORDER:
        problem = f"{order} lags of {channels} channels are more than {MAX_ORDER} values"
        raise ModelError(problem, place)


@inline
def _slopes(params: Floats, channel: int) -> Floats:
    return skip(params, INTERCEPT + int(params[SIZE]) + channel * int(params[WIDTH]))


@inline
def _joint(params: Floats) -> Floats:
    """Means, and then their covariance."""
    return _slopes(params, int(params[SIZE]))


@inline
def _noise(params: Floats) -> Floats:
    side = int(params[SIZE] + params[WIDTH])
    return skip(_joint(params), side * (side + 1))


@inline
def _noise_between(params: Floats, a: int, b: int) -> float:
    return _noise(params)[gaussian.MEAN + int(params[SIZE]) * (1 + a) + b]


@inline
def _dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inline
def _bounded(value: float) -> float:
    """An explosive regime would overflow during a long gap."""
    return min(max(value, -LARGEST), LARGEST)


@inline
def _mean(params: Floats, context: Floats, channel: int) -> float:
    pull = _dot(_slopes(params, channel), skip(context, LAGS), int(params[WIDTH]))
    return _bounded(params[INTERCEPT + channel] + pull)


@inline
def _fill(params: Floats, context: Floats, x: Floats) -> None:
    """Put one of the stream's first values where it will stand once all the lags are filled."""
    size, width = int(params[SIZE]), int(params[WIDTH])
    context[FILLED] += 1
    for channel in range(size):
        i = width - int(context[FILLED]) * size + channel
        if math.isnan(x[channel]):
            context[LAGS + width + i * (width + 1)] = _UNKNOWN * _noise_between(
                params, channel, channel
            )
            context[GUESSED] = width // size
        else:
            context[LAGS + i] = x[channel]


@shared
def _condition(params: Floats, context: Floats, x: Floats) -> float:
    """Set the joint belief, given the channels of `x` one by one. Returns their log density."""
    _predict_jointly(params, context)
    size, side = int(params[SIZE]), int(params[SIZE] + params[WIDTH])
    means, covariance, log_density = _joint(params), skip(_joint(params), side), 0.0
    for c in range(size):
        if math.isnan(x[c]):
            continue
        row, error = skip(covariance, c * side), x[c] - means[c]
        variance = max(row[c], 1e-13 * _noise_between(params, c, c))
        log_density -= 0.5 * (LOG_TWO_PI + math.log(variance) + error * error / variance)
        for i in range(side):
            if i != c:
                gain, own = row[i] / variance, skip(covariance, i * side)
                means[i] = _bounded(means[i] + gain * error)
                for j in range(side):
                    own[j] = _bounded(own[j] - gain * row[j]) if j != c else 0.0
        means[c] = x[c]
        for j in range(side):
            row[j] = 0.0
    return log_density


@inline
def _predict_jointly(params: Floats, context: Floats) -> None:
    size, width, lags = int(params[SIZE]), int(params[WIDTH]), skip(context, LAGS)
    side, means = size + width, _joint(params)
    covariance = skip(means, side)
    for i in range(width):
        doubts = skip(lags, width * (1 + i))
        means[size + i] = lags[i]
        for j in range(width):
            covariance[(size + i) * side + size + j] = doubts[j]
        for c in range(size):
            cross = _dot(_slopes(params, c), doubts, width)
            covariance[c * side + size + i] = covariance[(size + i) * side + c] = cross
    for c in range(size):
        means[c] = _mean(params, context, c)
        for other in range(c + 1):
            doubt = _dot(_slopes(params, other), skip(covariance, c * side + size), width)
            between = _noise_between(params, c, other) + doubt
            covariance[c * side + other] = covariance[other * side + c] = between


@inline
def _most_doubt(params: Floats, lag: int) -> float:
    channel = lag % int(params[SIZE])
    return _MEANINGLESS * _noise_between(params, channel, channel)


@inline
def _keep_belief(params: Floats, context: Floats, guessed: float) -> None:
    """The joint belief without its oldest lag, in doubt for `guessed` more whole values.

    Once a doubt is meaningless, all lose their correlations, so that they stay a covariance.
    """
    size, width, lags = int(params[SIZE]), int(params[WIDTH]), skip(context, LAGS)
    side, means, is_sound = size + width, _joint(params), True
    covariance, context[GUESSED] = skip(means, side), guessed
    for i in range(width):
        is_sound &= covariance[i * (side + 1)] < _most_doubt(params, i)
    for i in range(width):
        lags[i] = means[i]
        for j in range(width):
            kept = covariance[i * side + j]
            if not is_sound:
                kept = min(kept, _most_doubt(params, i)) * (i == j)
            lags[width * (1 + i) + j] = kept
