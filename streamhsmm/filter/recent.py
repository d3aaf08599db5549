"""Hold what an alarm says against the stream's recent values, and let the values win.

Hypotheses describe a change by their forecasts, which are right only where the model is. Regimes
at 0 and 4 would tell a jump to 1000 as one to 4. So a model's level, spread or trend stands only if
the values on that side of the change bear it out. Otherwise theirs takes its place.
"""

import functools
import math
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import LARGEST
from streamhsmm.compiled.jit import compile_callback, inline, shared
from streamhsmm.compiled.pointers import Floats, Pinned, Struct, as_floats, pointer_to, skip
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.emissions.helpers.contrast import Contrast
from streamhsmm.emissions.helpers.running_scale import median
from streamhsmm.filter.layout import Plan, Stream, as_plan, as_regime, as_stream
from streamhsmm.model import Model

SECTION = "recent"

# Each channel has a ring of its last values, then one of every few, for a change found late.
_LAST, _EARLIER, _STRIDE = 32, 16, 15
_WORDS = _LAST + _EARLIER

_NATS = 6.0  # to refute a level or a spread: 3.5 standard errors, so a right model seldom is
_ENOUGH = 4  # values, to show a spread
_SPIKE = 6.0  # deviations from the median of three
_SHIFT = 4.0  # standard errors between two halves, from which only the later is "before"


class _Side(Struct):
    """The values on one side of a change, newest first, and what they show."""

    values: Floats
    times: Floats  # from the change
    medians: Floats
    are_counts: int  # which may well be all alike, or all but one, whatever their spread
    count: int
    mean: float  # at the change, if the model has a trend
    deviation: float
    trend: float


_as_side, _as_contrast = pointer_to(_Side), pointer_to(Contrast)


def is_kept_for(model: Model) -> bool:
    """An adaptive segment has learned all that it says from the values themselves."""
    return not all(isinstance(state.emission, Adaptive) for state in model.chain.states)


def new_section(channels: int) -> Array:
    return np.full(channels * _WORDS, np.nan)


def is_possible(section: Array, channels: int) -> bool:
    return len(section) == channels * _WORDS and not (np.abs(section) > 2 * LARGEST).any()


def plan_fields(model: Model, pin: Pinned) -> dict[str, float]:
    side = {name: pin(np.zeros(_LAST)) for name in ("values", "times", "medians")}
    side["are_counts"] = model.outcomes is not None
    return {"verifier": _callback().address, "side": pin.records(_Side, [dict(side)])}


@inline
def remember(plan: Plan, stream: Stream) -> None:
    """Keep the observation that was just weighed, as the regimes saw it."""
    index = stream.index - 1
    for channel in range(plan.channels):
        rings = _rings(plan, stream, channel)
        rings[index % _LAST] = plan.x[channel]
        if index % _STRIDE == 0:
            rings[_LAST + index // _STRIDE % _EARLIER] = plan.x[channel]


@inline
def _rings(plan: Plan, stream: Stream, channel: int) -> Floats:
    return skip(as_floats(stream), plan.recent_start + channel * _WORDS)


@functools.cache
def _callback() -> Any:
    def verify(plan_at: int, stream_at: int, new_at: int, both_at: int) -> None:
        """Correct the contrast. The old segment is known to hold since the anchor."""
        plan, stream = as_plan(plan_at), as_stream(stream_at)
        both, side = _as_contrast(both_at), _as_side(plan.side)
        rings, change = _rings(plan, stream, both.channel), stream.index - int(both.new_age)
        _gather(side, rings, stream.index, stream.anchor, change, change)
        _summarise(side, both.old_trend, min(both.old_spread, both.new_spread), True)
        old_mean = side.mean if side.count else both.old_level
        if side.count:
            _verify_old(both, side)
        _gather(side, rings, stream.index, change, stream.index, change)
        _summarise(side, both.new_trend, both.new_spread, False)
        if side.count:
            variance = as_floats(skip(as_regime(new_at).moments, 2 * both.channel + 1))[0]
            _verify_new(both, side, old_mean, math.sqrt(variance))

    return compile_callback(verify, _Side)


@shared
def _gather(side: _Side, rings: Floats, now: int, first: int, stop: int, change: int) -> None:
    side.count = 0
    for index in range(stop - 1, max(first, now - _EARLIER * _STRIDE) - 1, -1):
        value = math.nan
        if index >= now - _LAST:
            value = rings[index % _LAST]
        elif index % _STRIDE == 0:
            value = rings[_LAST + index // _STRIDE % _EARLIER]
        if not math.isnan(value):
            side.values[side.count], side.times[side.count] = value, index - change
            side.count += 1
            if side.count == _LAST:
                return


@shared
def _summarise(side: _Side, trend: float, spread: float, is_old: bool) -> None:
    """Describe the values about the model's trend, or about their own if they refute it."""
    _take_out(side, trend)
    newest = side.values[0]
    _calm_spikes(side, max(spread if spread < math.inf else 0.0, 0.5 * side.are_counts))
    if not is_old:  # it raised the alarm, and nothing shows it to be a spike
        side.values[0] = newest
    slope = _slope(side) if trend != 0 and side.count >= _ENOUGH else 0.0
    _take_out(side, slope)
    while is_old and side.count >= _ENOUGH and _has_shifted(side):
        side.count //= 2
    side.trend, side.mean = trend + slope, _mean(side.values, side.count)
    side.deviation = _deviation(side.values, side.count)


@inline
def _verify_old(both: Contrast, side: _Side) -> None:
    """The old hypothesis has also seen the new values, so its spread is the less to be trusted."""
    noise = both.old_spread if side.are_counts else min(both.old_spread, both.new_spread)
    both.old_level, both.old_trend = _level(side, both.old_level, noise), side.trend
    if _shows_spread(side) and not _allows(side.count, side.deviation, both.old_spread):
        both.old_spread = side.deviation


@inline
def _verify_new(both: Contrast, side: _Side, old_mean: float, expected_spread: float) -> None:
    """`expected_spread` is that of a segment of the new regime, before it has seen anything."""
    are_enough, noise = _shows_spread(side), both.new_spread
    if abs(both.new_level - both.old_level) > both.old_spread:  # a far value may have widened it
        noise = min(noise, expected_spread)
    both.new_level, both.new_trend = _level(side, both.new_level, noise), side.trend

    shown = math.hypot(side.deviation, side.mean - both.new_level)
    is_borne_out = _allows(side.count, shown, both.new_spread)
    is_borne_out &= (shown - both.old_spread) * (both.new_spread - both.old_spread) >= 0
    moved = abs(both.new_level - both.old_level) > max(both.old_spread, shown)
    if are_enough and not is_borne_out:
        both.new_spread = side.deviation
    elif not are_enough and (moved or not is_borne_out or both.new_spread < both.old_spread):
        both.new_spread = both.old_spread

    is_backwards = (both.new_level - both.old_level) * (side.mean - old_mean) <= 0
    is_backwards &= not side.are_counts or abs(side.mean - old_mean) > both.old_spread
    if is_backwards and (are_enough or both.new_spread == both.old_spread):
        both.old_level, both.new_level = old_mean, side.mean


@inline
def _level(side: _Side, level: float, noise: float) -> float:
    if _shows_spread(side):
        is_allowed = _allows(side.count, side.deviation, noise)
        noise = max(noise, side.deviation) if is_allowed else side.deviation
    is_near = abs(side.mean - level) * math.sqrt(side.count / (2 * _NATS)) <= noise < math.inf
    return level if is_near else side.mean


@inline
def _shows_spread(side: _Side) -> bool:
    return side.count >= _ENOUGH and (side.deviation > 0 or not side.are_counts)


@inline
def _allows(count: int, shown: float, spread: float) -> bool:
    ratio, dof = shown / spread, max(count - 1, 1)
    return 0 < ratio < math.inf and dof * (0.5 * (ratio * ratio - 1) - math.log(ratio)) <= _NATS


@inline
def _take_out(side: _Side, trend: float) -> None:
    for i in range(side.count):
        side.values[i] -= trend * side.times[i]


@inline
def _calm_spikes(side: _Side, spread: float) -> None:
    values, count = side.values, side.count if side.count >= 3 else 0
    for i in range(count):
        middle = min(max(i, 1), count - 2)
        side.medians[i] = median(values[middle - 1], values[middle], values[middle + 1])
    reach = _SPIKE * max(spread, _deviation(side.medians, count))
    for i in range(count):
        values[i] = side.medians[i] if abs(values[i] - side.medians[i]) > reach else values[i]


@inline
def _slope(side: _Side) -> float:
    """By least squares, or 0 if that is within chance."""
    count, cross = side.count, 0.0
    time, mean, span = _mean(side.times, count), _mean(side.values, count), 0.0
    for i in range(count):
        cross += (side.times[i] - time) * (side.values[i] - mean)
        span += (side.times[i] - time) ** 2
    explained = (cross / math.sqrt(span)) ** 2
    left = _deviation(side.values, count) ** 2 * (count - 1) - explained
    return cross / span if explained > 2 * _NATS * left / (count - 2) else 0.0


@inline
def _has_shifted(side: _Side) -> bool:
    """Whether the later half lies elsewhere than the earlier, by the size of a typical move."""
    half, moves = side.count // 2, 0.0
    for i in range(1, side.count):
        moves += abs(side.values[i] - side.values[i - 1])
    noise = moves / (side.count - 1) * math.sqrt(math.pi) / 2
    shift = _mean(side.values, half) - _mean(skip(side.values, half), half)
    return abs(shift) > _SHIFT * noise * math.sqrt(2 / half)


@inline
def _mean(values: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i] - values[0]  # so that equal values have no deviation
    return values[0] + total / max(count, 1)


@inline
def _deviation(values: Floats, count: int) -> float:
    mean, squares = _mean(values, count), 0.0
    for i in range(count):
        squares += (values[i] - mean) ** 2
    return math.sqrt(squares / max(count - 1, 1))
