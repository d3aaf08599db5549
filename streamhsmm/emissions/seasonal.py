"""The adaptive family, on what is left of a series once a cycle of known period is taken out."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.compiled.special import log
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.emissions.base import InitialStatistics
from streamhsmm.emissions.helpers import adaptive_segment as segment
from streamhsmm.emissions.helpers import running_scale as running

MAX_PERIOD = 100_000
CYCLES = 5  # that are remembered
# The variance of a normal value less the median of 0, 1, 2 ... others, relative to that with five.
WIDENINGS = (1.0, 1.554, 1.166, 1.126, 1.009, 1.0)

PERIOD = 2  # follows the adaptive family's params
(
    PHASE,
    EXPECTED,  # the cycle's height at this phase, or NaN if it has never been seen
    LAST,
    BEFORE_LAST,
    TOTAL,  # of the latest value at each phase
    SEEN,  # how many phases have one
    CENTRED,  # whether the first cycle is over
    PHASES,  # for each, its latest value and then its latest heights
) = range(running.SIZE, running.SIZE + 8)

_forecast_remainder = Adaptive.forecast


@dataclass(frozen=True)
class Seasonal(Adaptive):
    """A value's height is how far it lies above the mean of the last `period` values.

    The cycle at each phase is the median of its last five heights. So neither a spike, nor an
    incident, nor a step in level comes back as an echo one period later.
    """

    family = "seasonal"
    takes_vectors = False
    period: int = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check(period=fields.whole(2, MAX_PERIOD))
        if self.channels is not None:
            raise fields.ModelError("the seasonal family takes one channel", "channels")

    @property
    def warm_up(self) -> int:
        return self.period + segment.WARM_UP

    @property
    def context_key(self) -> Any:
        return self.family, self.period

    def height_index(self, channel: int) -> int:
        """Where the flat context holds the cycle's height at the next observation, or NaN."""
        return channel * np.size(self.context()) + EXPECTED

    def params(self) -> ArrayLike:
        return np.append(super().params(), self.period)

    def context(self) -> ArrayLike:
        context = np.append(
            running.start(), np.full(PHASES - PHASE + self.period * (1 + CYCLES), np.nan)
        )
        context[[PHASE, TOTAL, SEEN, CENTRED]] = 0
        return context

    def is_possible(self, context: Array, stats: Array) -> bool:
        """A phase that has not been seen is NaN."""
        too_large = np.abs(context[running.SIZE :]) > 1e160
        return not too_large.any() and super().is_possible(context[: running.SIZE], stats)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]) and context[running.COUNT] <= segment.WARM_UP:  # the warm-up
            segment.start_at(stats, context[running.CENTRE])
        return log(segment.weigh(context, stats, x[0] - context[EXPECTED])[0])

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        period = int(params[PERIOD])
        phase = min(max(int(context[PHASE]), 0), period - 1)
        if not math.isnan(x[0] - context[EXPECTED]):
            running.take_in(context, x[0] - context[EXPECTED])
        own = skip(context, PHASES + phase * (1 + CYCLES))
        if not math.isnan(x[0]):
            _take_into_mean(context, own, x[0])
            for cycle in range(CYCLES, 1, -1):
                own[cycle] = own[cycle - 1]
            own[1] = x[0] - context[TOTAL] / context[SEEN] if context[CENTRED] else x[0]
        elif context[running.COUNT] and not math.isnan(context[EXPECTED]):
            # A gap stands at its forecast, or the median of three would skip over an edge.
            _take_into_mean(context, own, context[EXPECTED] + context[running.CENTRE])
        context[PHASE] = phase = (phase + 1) % period
        if phase == 0:
            _close_cycle(context, period)
        context[EXPECTED], cycles = _median(skip(context, PHASES + phase * (1 + CYCLES) + 1))
        context[running.WIDENING] = WIDENINGS[cycles]

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        mean, variance = _forecast_remainder(params, context, stats, channel)
        return mean + _expected(context), variance

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return super().cdf(x - _expected(context), context, stats, channel)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        """With a sine wave for the cycle."""
        wave = 5 * np.sin(2 * np.pi * np.arange(len(past) - 1, len(past) + n) / self.period)
        return np.asarray(wave[1:] + super().sample(rng, n, past[-1:] - wave[0]))

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        if initial.period is None:
            raise ValueError("the seasonal family needs a period")
        return cls(0.5, 0.4, 0.15, period=initial.period)


@inline
def _expected(context: Floats) -> float:
    """What a forecast adds to the remainder. Until that is known, it forecasts the last value."""
    if context[running.COUNT] > 0:
        return 0.0 if math.isnan(context[EXPECTED]) else context[EXPECTED]
    return 0.0 if math.isnan(context[LAST]) else context[LAST]


@inline
def _take_into_mean(context: Floats, own: Floats, x: float) -> None:
    a, b = context[LAST], context[BEFORE_LAST]
    tamed = x if math.isnan(b) else running.median(x, a, b)  # no spike reaches the mean
    context[BEFORE_LAST], context[LAST] = a, x
    context[SEEN] += math.isnan(own[0])
    context[TOTAL] += tamed if math.isnan(own[0]) else tamed - own[0]
    own[0] = tamed


@inline
def _close_cycle(context: Floats, period: int) -> None:
    """Sum afresh, so that rounding never builds up, and centre the first cycle on its mean."""
    context[TOTAL], a, b = 0.0, context[LAST], context[BEFORE_LAST]
    for phase in range(period):
        own = skip(context, PHASES + phase * (1 + CYCLES))
        if math.isnan(own[0]):
            continue
        if not context[CENTRED] and not math.isnan(b):  # tame it as if its own end came before it
            own[0], a, b = running.median(own[1], a, b), own[1], a
        context[TOTAL] += own[0]
    if context[SEEN] and not context[CENTRED]:
        context[CENTRED] = 1.0
        for phase in range(period):
            context[PHASES + phase * (1 + CYCLES) + 1] -= context[TOTAL] / context[SEEN]


@inline
def _median(heights: Floats) -> tuple[float, int]:
    """Of those that are not NaN, which come first, and their number."""
    count, middle = 0, 0.0
    while count < CYCLES and not math.isnan(heights[count]):
        count += 1
    for i in range(count):
        rank = 0
        for j in range(count):
            rank += heights[j] < heights[i] or (heights[j] == heights[i] and j < i)
        middle += 0.5 * heights[i] * (int(rank == (count - 1) // 2) + int(rank == count // 2))
    return middle if count else math.nan, count
