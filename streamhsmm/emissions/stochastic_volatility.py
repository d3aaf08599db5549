"""Normal values whose variance each segment draws afresh (Preston 2015, section 3.3)."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import learnable
from streamhsmm.checks.fields import between, optional, positive, real
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.helpers import ranges, unknown_variance
from streamhsmm.emissions.helpers.likelihoods import gamma_log_likelihood, squares_about

MEAN, LEVERAGE, REACTION = range(3)
# Running averages: of the values, of their distance from that, of the shocks and of their sizes.
COUNT, CENTRE, DISTANCE, SHOCK, SIZE = range(5)
# EM's sums, as `weigh` lists them.
SUMS, SUM_COUNT = unknown_variance.ROWS, 10

_RATE, _DECAY, _LARGEST_SHOCK = 0.05, 0.9, 4.0
_TILTS = "leverage", "reaction"
_TILT = learnable.Domain("real", -2, 2)


@dataclass(frozen=True)
class StochasticVolatility(Emission):
    """N(`mean`, `variance` / v), where each segment draws v from Gamma(`dof` / 2, `dof` / 2).

    Recent values may tilt the variance by exp(`leverage` * shock + `reaction` * size). Shock and
    size are decaying averages, with a deviation near 1, of the standardised values and of their
    magnitudes. Markets have a negative leverage: falls raise the variance.
    """

    family = "stochastic_volatility"
    mean: float
    variance: float
    dof: float
    leverage: float | None = None
    reaction: float | None = None

    def __post_init__(self) -> None:
        self.check(mean=real, variance=positive, dof=between(1e-3, 1e6))
        self.check(**dict.fromkeys(_TILTS, optional(between(_TILT.low, _TILT.high))))

    @property
    def learned(self) -> dict[str, learnable.Domain]:  # type: ignore[override]
        always = {
            "mean": learnable.LOCATION,
            "variance": learnable.VARIANCE,
            "dof": unknown_variance.DOFS,
        }
        return always | {name: _TILT for name in _TILTS if getattr(self, name) is not None}

    @property
    def context_key(self) -> str:
        return self.family

    @property
    def tilts(self) -> Array:
        return np.array([self.leverage or 0.0, self.reaction or 0.0])

    def params(self) -> ArrayLike:
        return np.append(self.mean, self.tilts)

    def prior(self) -> ArrayLike:
        return *unknown_variance.prior(self.dof / 2, self.dof * self.variance / 2), *[0] * SUM_COUNT

    def context(self) -> ArrayLike:
        return np.zeros(SIZE + 1)

    def is_possible(self, context: Array, stats: Array) -> bool:
        """Only EM reads the sums, which may overflow."""
        return (
            unknown_variance.is_possible(stats)
            and ranges.within(context[[COUNT, DISTANCE]], 0, 1e152)
            and ranges.within(context[[CENTRE]], -1e152, 1e152)
            and ranges.within(np.abs(context[SHOCK:]), 0, _LARGEST_SHOCK / (1 - _DECAY))
        )

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return broadcast(0.0)
        error, deflation = x[0] - params[MEAN], 1 / _inflation(params, context)
        square, shock, size = deflation * error * error, context[SHOCK], context[SIZE]
        moments = deflation, deflation * error, square
        slopes = square * shock, square * size, shock, size
        curvatures = square * shock * shock, square * shock * size, square * size * size
        for i, term in enumerate(moments + slopes + curvatures):
            stats[SUMS + i] += term
        return unknown_variance.weigh_error(stats, broadcast(error), broadcast(deflation))

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        _take_in(context, x[0])

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        inflation = broadcast(_inflation(params, context))
        return broadcast(params[MEAN]), unknown_variance.predictive_variance(stats, inflation)

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return unknown_variance.cdf(x, stats, self.mean, math.exp(self.tilts @ context[SHOCK:]))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        half = self.dof / 2
        errors = rng.normal(
            0, unknown_variance.sample_deviation(rng, half, half * self.variance), n
        )
        if self.tilts.any():
            params, context = np.asarray(self.params()).tolist(), [0.0] * (SIZE + 1)
            for value in past[-300:].tolist():  # older ones have decayed away
                _take_in(context, value)
            for t in range(n):
                errors[t] *= math.sqrt(_inflation(params, context))
                _take_in(context, self.mean + float(errors[t]))
        return self.mean + errors

    def estimates(self, context: Array, stats: Array) -> dict[str, Array]:
        return {"variance": unknown_variance.variance(stats)}

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        return cls(initial.mean.item(), 0.8 * initial.variance.item(), 10, leverage=0, reaction=0)

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        """The precisions' sums, the errors' moments, and the slope and curvature in the tilts."""
        weighted = stats[SUMS:] @ (weights * unknown_variance.precision(stats))
        slope = 0.5 * (weighted[3:5] - stats[SUMS + 5 : SUMS + 7] @ weights)
        return np.array(
            [unknown_variance.statistics(stats, weights), weighted[:3], [*slope, 0], weighted[7:]]
        )

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        """In the tilts this is a parabola of twice the true curvature, so it errs low."""
        half, step = candidate.dof / 2, candidate.tilts - self.tilts
        squares = squares_about(sums[1], candidate.mean - self.mean)
        tilting = float(sums[2, :2] @ step - 0.5 * step @ _curvature(sums) @ step)
        return (
            gamma_log_likelihood(sums[0], half, half * candidate.variance) - 0.5 * squares + tilting
        )

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        free, tilts = (
            np.array([name in self.learned and name not in fixed for name in _TILTS]),
            self.tilts,
        )
        step = np.linalg.pinv(_curvature(sums)[np.ix_(free, free)]) @ sums[2, :2][free]
        tilts[free] += step / max(np.abs(step).max(initial=0) / 0.15, 1)  # where the parabola holds
        best = {"mean": self.mean + sums[1, 1] / sums[1, 0], "variance": sums[0, 0] / sums[0, 2]}
        return best | dict(zip(_TILTS, tilts, strict=True))


def _curvature(sums: Array) -> Array:
    return np.asarray(np.nan_to_num(sums[3][[[0, 1], [1, 2]]]))


@inline
def _inflation(params: Floats, context: Floats) -> float:
    return math.exp(params[LEVERAGE] * context[SHOCK] + params[REACTION] * context[SIZE])


@inline
def _take_in(context: Floats, x: float) -> None:
    """No parameter enters here, so that EM can treat the shock and the size as data."""
    context[SHOCK] *= _DECAY
    context[SIZE] *= _DECAY
    if math.isnan(x):
        return
    error, gain = x - context[CENTRE], math.sqrt(1 - _DECAY**2)
    if context[DISTANCE] > 1e-150:
        error = min(
            max(error, -1e3 * context[DISTANCE]), 1e3 * context[DISTANCE]
        )  # a spike fades soon
        shock = min(max(error / context[DISTANCE], -_LARGEST_SHOCK), _LARGEST_SHOCK)
        context[SHOCK] += gain * shock
        context[SIZE] += gain * (abs(shock) - 1)
    if context[COUNT]:
        context[DISTANCE] += max(_RATE, 1 / context[COUNT]) * (abs(error) - context[DISTANCE])
    context[COUNT] += 1
    context[CENTRE] += max(0.02 * _RATE, 1 / context[COUNT]) * error
