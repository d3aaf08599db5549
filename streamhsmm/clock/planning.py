"""Work out the heights of a day that is beginning: a profile, and its weekday's level and tilt."""

import math

from streamhsmm.clock.layout import (
    ANY_DAY,
    HOURS,
    REMEMBERED_DAYS,
    WEEKLY,
    Calendar,
    counts_of,
    levels_of,
    noise_of,
    plan_of,
    profile_of,
    set_use,
    tilts_of,
    uses,
)
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats, skip
from streamhsmm.emissions.cycles.robust import agreed, median_of

_CLEAR = 4.0  # times the change from week to week, by which a day's level must stand out
_NEIGHBOURS = 4  # bins on each side that a height may be averaged with
_SMOOTH = 3.0  # mean deviations by which they may differ from it


@shared
def plan(calendar: Calendar, bins: int, weekday: int, scratch: Floats) -> None:
    levels, heights, excesses = levels_of(calendar), plan_of(calendar, bins), skip(scratch, 32)
    # A profile holds a trend's rise within the day, which would come out as a step each midnight.
    trend = _rise(levels, 1, 7, scratch)
    if math.isnan(levels[2]) and not math.isnan(levels[0] - levels[1]):
        daily = profile_of(calendar, bins, ANY_DAY)
        trend = agreed(levels[0] - levels[1], daily[bins - 1] - daily[0])
        trend = 0.0 if math.isnan(trend) else trend
    if not math.isnan(levels[14]):
        trend = agreed(trend, _rise(levels, 7, REMEMBERED_DAYS - 7, scratch))
    _find_excesses(levels, trend, excesses, scratch)
    noise, known = _weekly_noise(excesses, scratch)
    clearest = 0.0
    for ago in range(7):
        clearest = max(clearest, abs(_recurring(excesses, ago)))
    least = noise * (0.5 * _CLEAR if uses(calendar, WEEKLY) else _CLEAR)
    set_use(calendar, WEEKLY, known >= 7 and clearest > least + 1e-9 * abs(levels[0]))

    has_own = uses(calendar, weekday)
    level = _recurring(excesses, 6) if has_own or uses(calendar, WEEKLY) else 0.0
    tilt = _recurring(tilts_of(calendar), 6) if uses(calendar, WEEKLY) and not has_own else 0.0
    if has_own or uses(calendar, ANY_DAY) or uses(calendar, WEEKLY):
        _smooth(calendar, bins, weekday if has_own else ANY_DAY)
        for b in range(bins):
            heights[b] += level + (tilt - trend) * ((b + 0.5) / bins - 0.5)
    else:
        for b in range(bins):
            heights[b] = 0.0


@shared
def _rise(levels: Floats, lag: int, count: int, scratch: Floats) -> float:
    """The median rise for each day. It takes two alike to make one."""
    scratch[0], known = 0.0, 1
    for ago in range(count):
        scratch[known] = (levels[ago] - levels[ago + lag]) / lag
        known += not math.isnan(scratch[known])
    return median_of(skip(scratch, known % 2 == 0), known - (known % 2 == 0)) if known > 2 else 0.0


@inline
def _find_excesses(levels: Floats, trend: float, excesses: Floats, scratch: Floats) -> None:
    """Each day's level over the median of the week around it, which a lasting step leaves at 0."""
    days = REMEMBERED_DAYS
    while days > 7 and math.isnan(levels[days - 1]):
        days -= 1
    for ago in range(REMEMBERED_DAYS):
        first, known = max(min(ago - 3, days - 7), 0), 0
        for other in range(first, first + 7):
            scratch[known] = levels[other] + trend * (other - ago)
            known += not math.isnan(scratch[known])
        excesses[ago] = levels[ago] - median_of(scratch, known) if known >= 5 else math.nan


@inline
def _weekly_noise(excesses: Floats, scratch: Floats) -> tuple[float, int]:
    known = 0
    for ago in range(REMEMBERED_DAYS - 7):
        scratch[known] = abs(excesses[ago] - excesses[ago + 7])
        known += not math.isnan(scratch[known])
    return median_of(scratch, known), known


@shared
def _recurring(days: Floats, ago: int) -> float:
    """What at least two of the last three weeks had on a day."""
    a, b, c = days[ago], days[ago + 7], days[ago + 14]
    a, b, c = 0.0 if math.isnan(a) else a, 0.0 if math.isnan(b) else b, 0.0 if math.isnan(c) else c
    return max(min(a, b), min(max(a, b), c))


@inline
def _smooth(calendar: Calendar, bins: int, which: int) -> None:
    """Plan a profile, each height averaged with those about it as far as they lie on a line."""
    profile, counts = profile_of(calendar, bins, which), counts_of(calendar, bins, which)
    heights, noise, hours = plan_of(calendar, bins), noise_of(calendar), min(bins, HOURS)
    for b in range(bins):
        total, count = profile[b], 1
        near = _SMOOTH * noise[b * hours // bins] / math.sqrt(max(counts[b] // 4, 1))
        for j in range(1, min(_NEIGHBOURS, b, bins - 1 - b, bins // 48) + 1):
            pair = profile[b - j] + profile[b + j]
            if not abs(0.5 * pair - total / count) < near:
                break
            total, count = total + pair, count + 2
        heights[b] = total / count if not math.isnan(total) else heights[b - 1] if b else 0.0
