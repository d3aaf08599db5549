"""The adaptive family, on what is left of a series once a cycle of known period is taken out."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, Lanes, broadcast, where
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.emissions.adaptive import CHANNELS, Adaptive
from streamhsmm.emissions.base import EarlierLayout, InitialStatistics
from streamhsmm.emissions.cycles import released, slipping, state, tracking
from streamhsmm.emissions.cycles.state import Cycle
from streamhsmm.emissions.helpers import adaptive_segment as segment
from streamhsmm.emissions.helpers import ranges
from streamhsmm.emissions.helpers import running_scale as running
from streamhsmm.emissions.helpers.contrast import Contrast

MAX_PERIOD = 100_000
RELEARNING = 4.0  # the nats that a new segment loses in learning a level that had not changed

PERIOD, PRIOR, SCRATCH = 2, 3, 3 + segment.ROWS  # these follow the adaptive family's params
ODDS, SEGMENTS = range(2)  # rows: a factor on the hazard's odds, then the adaptive family's

_weigh_remainders, _forecast_remainder = Adaptive.weigh, Adaptive.forecast
_contrast_remainders = Adaptive.contrast


@dataclass(frozen=True)
class Seasonal(Adaptive):
    """A value is its phase's height, plus an adaptive segment with that phase's share of noise.

    Each channel has its own cycle, which all segments share. The context holds the adaptive
    family's, and then the cycles.
    """

    family = "seasonal"
    period: int = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check(period=fields.whole(2, MAX_PERIOD))

    @property
    def warm_up(self) -> int:
        return self.period + segment.WARM_UP

    @property
    def context_key(self) -> Any:
        return self.family, self.period

    def height_index(self, channel: int) -> int:
        """Where the flat context holds the cycle's height at the next observation, or NaN."""
        return math.prod(self.shape) * running.SIZE + channel * state.size_of(self.period)

    def params(self) -> ArrayLike:
        prior = segment.prior(self.trend, self.persistence, self.persistence_variance)
        scratch = np.zeros(max(self.period, math.prod(self.shape)))
        return np.concatenate([np.ravel(super().params()), [self.period], prior, scratch])

    def prior(self) -> ArrayLike:
        return np.append(1.0, super().prior())

    def context(self) -> ArrayLike:
        cycles = np.tile(state.start(self.period), math.prod(self.shape))
        return np.append(super().context(), cycles)

    def is_possible(self, context: Array, stats: Array) -> bool:
        scales, cycles = np.split(context, [self.height_index(0)])
        return (
            super().is_possible(scales, stats[SEGMENTS:])
            and ranges.within(stats[ODDS], 1, 1e100)
            and all(
                state.is_possible(c, self.period) for c in cycles.reshape(*self.shape or (1,), -1)
            )
        )

    def earlier_layout(self, version: int) -> EarlierLayout | None:
        if version > 1:
            return None
        upgrade = functools.partial(released.upgrade, period=self.period)
        return EarlierLayout(released.context_size(self.period), segment.ROWS, upgrade)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        remainders, channels, log_share = skip(params, SCRATCH), int(params[CHANNELS]), 0.0
        for c in range(channels):
            own, rows = skip(context, c * running.SIZE), skip(stats, SEGMENTS + c * segment.ROWS)
            cycle = _cycle(params, context, c)
            remainders[c], log_density = _split(cycle, int(params[PERIOD]), own, x[c])
            log_share += log_density
            if cycle.rebased:  # what the segments have lately learned was a slip's doing
                for row in range(segment.ROWS):
                    rows[row] = broadcast(params[PRIOR + row])
                segment.start_at(rows, cycle.local_level - cycle.offset - cycle.slip_offset)
            if math.isnan(x[c]) and own[running.COUNT] <= segment.WARM_UP:  # the warm-up
                segment.start_at(rows, own[running.CENTRE])
        log_densities = _weigh_remainders(params, context, skip(stats, SEGMENTS), remainders)

        stats[ODDS] = broadcast(1.0)
        for c in range(channels):
            own, rows = skip(context, c * running.SIZE), skip(stats, SEGMENTS + c * segment.ROWS)
            cycle = _cycle(params, context, c)
            if own[running.COUNT] >= segment.WARM_UP and not math.isnan(remainders[c]):
                # A segment's first value places it only as well as that phase's noise allows.
                is_first, extra = rows[segment.COUNT] < 1.5, own[running.WIDENING] - 1
                rows[segment.PREDICTION_VARIANCE] += where(is_first, extra, 0.0)
            if cycle.evidence_age > 0:
                odds = math.exp(cycle.evidence + min(cycle.evidence / 2, RELEARNING)) / channels
                stats[ODDS] += where(rows[segment.COUNT] > cycle.evidence_age, odds, 0.0)
        return log_densities + log_share

    @staticmethod
    @inline
    def hazard(stats: Rows, of_duration: Lanes) -> Lanes:
        """A segment has one cycle. So it ends when the cycle proves to have changed shape."""
        ending = of_duration * stats[ODDS]
        return where(stats[ODDS] > 1.0, ending / (1 - of_duration + ending), of_duration)

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        for c in range(int(params[CHANNELS])):
            own, cycle = skip(context, c * running.SIZE), _cycle(params, context, c)
            remainder, _ = _split(cycle, int(params[PERIOD]), own, x[c])
            if not math.isnan(remainder):
                running.take_in(own, remainder, 1 / math.sqrt(own[running.WIDENING]))
            noise = tracking.advance(cycle, int(params[PERIOD]), x[c], skip(params, SCRATCH))
            running.widen(own, noise if cycle.cycles else 1.0)

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        mean, variance = _forecast_remainder(params, context, skip(stats, SEGMENTS), channel)
        cycle, centre = (
            _cycle(params, context, channel),
            context[channel * running.SIZE + running.CENTRE],
        )
        return mean + _height(cycle.expected, cycle.last_value, centre), variance + cycle.doubt

    @staticmethod
    @inline
    def contrast(params: Floats, context: Floats, both: Contrast) -> None:
        old, new = both.old, both.new
        both.old, both.new = skip(old, SEGMENTS * WIDTH), skip(new, SEGMENTS * WIDTH)
        _contrast_remainders(params, context, both)
        both.old, both.new = old, new

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        cycle, _ = state.views(context[self.height_index(channel) :], self.period)
        centre = context[channel * running.SIZE + running.CENTRE]
        height = _height(cycle["expected"], cycle["last_value"], centre)
        return super().cdf(x - height, context, stats[SEGMENTS:], channel)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        """With a sine wave for the cycle."""
        wave = 5 * np.sin(2 * np.pi * np.arange(len(past) - 1, len(past) + n) / self.period)
        wave = wave.reshape(-1, *[1] * len(self.shape))
        return np.asarray(wave[1:] + super().sample(rng, n, past[-1:] - wave[0]))

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        if initial.period is None:
            raise ValueError("the seasonal family needs a period")
        return cls(0.5, 0.4, 0.15, *initial.mean.shape, period=initial.period)


@inline
def _cycle(params: Floats, context: Floats, channel: int) -> Cycle:
    start = int(params[CHANNELS]) * running.SIZE + channel * state.size_of(int(params[PERIOD]))
    return state.as_cycle(skip(context, start))


@shared
def _split(cycle: Cycle, period: int, scale: Floats, x: float) -> tuple[float, float]:
    """The remainder that segments weigh, and a log density that is the same under all of them."""
    if math.isnan(x):
        return x, 0.0
    if cycle.doubt > 0:  # a mixture over slips, taken as its likeliest part
        height, share = slipping.likeliest(cycle, period, x)
        return x - height, math.log(share)
    if scale[running.COUNT] > WIDTH:
        log_density = tracking.log_density_of_silence(cycle, period, x)
        if not math.isnan(log_density):
            return math.nan, log_density
    return x - cycle.expected, 0.0


@inline
def _height(expected: float, last_value: float, centre: float) -> float:
    """What a forecast adds to the remainder. At a phase never seen, it forecasts the last value."""
    if math.isnan(expected):
        return 0.0 if math.isnan(last_value) else last_value - centre
    return expected
