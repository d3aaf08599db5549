"""The family of the regime "other": any level and any spread, but never a sharp forecast."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import ModelError, Vector, per_channel, positive, real
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast, maximum, minimum, where
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.compiled.special import log
from streamhsmm.emissions.base import Emission
from streamhsmm.emissions.student_t import gamma_ratio, student_cdf

COUNT, LEVEL, VARIANCE = range(3)

_DOF = 3  # the heaviest tails that leave the forecast a variance
_LOG_PEAK = math.log(gamma_ratio(_DOF / 2) / math.sqrt(_DOF * math.pi))
_JUMP = 10.0  # scales, for a first value. With many more, a lone spike would start a segment.


@dataclass(frozen=True)
class CatchAll(Emission):
    """Student-t(3) about the segment's running level, with `scale` added to its running spread.

    So it loses to any regime that knows the feed to within `scale`, and beats one that does not
    know it at all. A segment's first value lies about the value before, and the stream's first
    about `mean`. Lists give independent channels.
    """

    family = "catch_all"
    takes_vectors = True
    mean: float | Vector
    scale: float | Vector

    def __post_init__(self) -> None:
        self.check(mean=per_channel(real), scale=per_channel(positive))
        if np.shape(self.scale) != self.shape:
            raise ModelError("must have as many channels as the mean", "scale")

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.mean)

    def params(self) -> ArrayLike:
        return np.square(self.scale).reshape(-1, 1)

    def prior(self) -> ArrayLike:
        return np.zeros((np.size(self.mean), 3))

    def context(self) -> ArrayLike:
        return np.reshape(self.mean, (-1, 1))

    def is_possible(self, context: Array, stats: Array) -> bool:
        return super().is_possible(context, stats) and bool((stats[[COUNT, VARIANCE]] >= 0).all())

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return broadcast(0.0)
        mean, squared_scale = _predictive(params, context, stats)
        error, started, count = x[0] - mean, stats[COUNT] > 0.0, stats[COUNT] + 1
        surprise = 1 + minimum(error * error / (_DOF * squared_scale), 1e300)
        pull = error * ((_DOF + 1) / _DOF) / surprise  # as in a step of EM, so a spike has little
        variance = stats[VARIANCE] + (pull * error - stats[VARIANCE]) / count
        stats[LEVEL] = where(started, mean + pull / count, x[0])
        stats[VARIANCE] = where(started, minimum(variance, 1e300), 0.0)
        stats[COUNT] = count
        return _LOG_PEAK - 0.5 * (log(squared_scale) + (_DOF + 1) * log(surprise))

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        if not math.isnan(x[0]):
            context[0] = x[0]

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        mean, squared_scale = _predictive(params, context, stats)
        return mean, squared_scale * (_DOF / (_DOF - 2))

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        predictive: Any = _predictive  # on arrays this time
        params = np.asarray(self.params())[channel]
        mean, squared_scale = predictive(params, context, stats)
        return student_cdf(x, mean, squared_scale, _DOF)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        """A jump, and then noise of the least width."""
        draws = rng.standard_t(_DOF, (n + 1, *self.shape)) * self.scale
        return np.asarray((past[-1] if len(past) else self.mean) + _JUMP * draws[0] + draws[1:])

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        return {"level": stats[LEVEL]}


@inline
def _predictive(params: Floats, context: Floats, stats: Rows) -> tuple[Lanes, Lanes]:
    """The next value's centre and squared scale."""
    started = stats[COUNT] > 0.0
    own = (params[0] + stats[VARIANCE]) * (1 + 1 / maximum(stats[COUNT], 1.0))
    return where(started, stats[LEVEL], context[0]), where(started, own, _JUMP**2 * params[0])
