"""Learn the shape of a day from one that has ended.

There is a profile for any day, and one for each day of the week. Each is used only while it has
foretold days that it had not seen, so a feed with no cycle is left alone, and a lone event does not
echo a day or a week later.
"""

import math

from streamhsmm.clock.layout import (
    ANY_DAY,
    HOURS,
    REMEMBERED_DAYS,
    Calendar,
    counts_of,
    evidence_of,
    levels_of,
    noise_of,
    profile_of,
    set_use,
    tilts_of,
    today_of,
    uses,
)
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats, skip
from streamhsmm.emissions.cycles.robust import median_of

_MEMORY = 8  # days that a height or an hour's noise is a mean of
_TOLERANCE = 4.0  # mean deviations, beyond which a bin is a miss and teaches nothing
_LASTING = 3  # misses in a row that replace a height, once a second day has borne it out
_STRONGEST = 1.25  # the most evidence that a day can give, as the log of a ratio of misfits
_ENOUGH = 1.0


@shared
def learn(calendar: Calendar, bins: int, weekday: int, scratch: Floats) -> None:
    """Take `today` into the profiles, and make its level and tilt the first of those remembered."""
    today, levels, tilts = today_of(calendar, bins), levels_of(calendar), tilts_of(calendar)
    daily, own = profile_of(calendar, bins, ANY_DAY), profile_of(calendar, bins, weekday)
    # Without a profile, a wandering level must be judged by its moves, or luck would decide.
    flat_moves, _ = _misfit(today, daily, 0.0, bins, scratch)
    daily_moves, tilt = _misfit(today, daily, 1.0, bins, scratch)
    own_moves, _ = _misfit(today, own, 1.0, bins, scratch)
    plain_moves, _ = _misfit(today, own, 0.0, bins, scratch)
    weight = math.sqrt(min(bins, HOURS) / HOURS)
    common_moves = daily_moves if uses(calendar, ANY_DAY) else plain_moves
    _weigh(calendar, weekday, common_moves, own_moves, weight, 0.7)
    if not uses(calendar, weekday):
        _weigh(calendar, ANY_DAY, flat_moves, daily_moves, weight, 0.85)

    for ago in range(REMEMBERED_DAYS - 1, 0, -1):
        levels[ago], tilts[ago] = levels[ago - 1], tilts[ago - 1]
    levels[0], tilts[0] = _absorb(calendar, bins, weekday, uses(calendar, weekday), scratch), tilt
    if not uses(calendar, weekday):
        levels[0] = _absorb(calendar, bins, ANY_DAY, True, scratch)
    for b in range(bins):
        today[b] = math.nan


@inline
def _weigh(
    calendar: Calendar, profile: int, without: float, misfit: float, weight: float, kept: float
) -> None:
    gain = math.log(without / misfit)
    if not math.isnan(gain):
        evidence = evidence_of(calendar)
        evidence[profile] = kept * evidence[profile] + weight * max(
            min(gain, _STRONGEST), -_STRONGEST
        )
        if not 0 <= evidence[profile] <= _ENOUGH:
            set_use(calendar, profile, evidence[profile] > 0)


@shared
def _misfit(
    today: Floats, profile: Floats, share: float, bins: int, hours: Floats
) -> tuple[float, float]:
    """Of the hourly means of what `share` of the profile leaves: how unevenly they move in three
    hours, and their rise over the day. NaN if too little of the day is known."""
    count, lag = min(bins, HOURS), max(min(bins, HOURS) // 8, 1)
    for hour in range(count):
        total = known = 0.0
        for b in range(hour * bins // count, (hour + 1) * bins // count):
            if not math.isnan(today[b] - profile[b]):
                total, known = total + today[b] - share * profile[b], known + 1
        hours[hour] = total / known
    rise = known = uneven = 0.0
    for hour in range(lag, count):
        if not math.isnan(hours[hour] - hours[hour - lag]):
            rise, known = rise + hours[hour] - hours[hour - lag], known + 1
    for hour in range(lag, count):
        if not math.isnan(hours[hour] - hours[hour - lag]):
            uneven += (hours[hour] - hours[hour - lag] - rise / known) ** 2
    if known < max(count // 5, 2):
        return math.nan, math.nan
    return math.sqrt(uneven / known), rise / known * count / lag


@shared
def _absorb(calendar: Calendar, bins: int, which: int, sets_noise: bool, scratch: Floats) -> float:
    """Move a profile towards today. Returns the day's level, or NaN if too little was seen."""
    today, noise = today_of(calendar, bins), noise_of(calendar)
    profile, counts = profile_of(calendar, bins, which), counts_of(calendar, bins, which)
    shared_bins = 0
    for b in range(bins):
        scratch[shared_bins] = today[b] - profile[b]
        shared_bins += not math.isnan(scratch[shared_bins])
    for b in range(shared_bins - 1):
        scratch[bins + b] = abs(scratch[b + 1] - scratch[b])
    jitter = median_of(skip(scratch, bins), max(shared_bins - 1, 0))
    level = median_of(scratch, shared_bins)

    hours, total, known, left, seen = min(bins, HOURS), 0.0, 0, 0.0, 0
    calendar.days += sets_noise and shared_bins > 0
    for hour in range(hours):
        usual, distance, compared = max(noise[hour], 0.5 * jitter), 0.0, 0
        usual = usual if calendar.days > 1 else jitter
        for b in range(hour * bins // hours, (hour + 1) * bins // hours):
            days, misses, error = counts[b] // 4, counts[b] % 4, today[b] - level - profile[b]
            if not math.isnan(error):
                distance, compared = distance + min(abs(error), _TOLERANCE * usual), compared + 1
            if abs(error) <= _TOLERANCE * usual:
                days, misses = min(days + 1, _MEMORY), 0
                profile[b] += error / days
            elif not math.isnan(today[b]):
                misses += 1
                if days < 2 or misses >= _LASTING:
                    profile[b], days, misses = today[b] - level, 1, 0
            counts[b] = 4 * days + misses
            if not math.isnan(profile[b]):
                total, known = total + profile[b], known + 1
            if not math.isnan(today[b]):
                left, seen = left + today[b] - profile[b], seen + 1
        if sets_noise and compared:
            noise[hour] += (distance / compared - noise[hour]) / min(max(calendar.days, 1), _MEMORY)
    for b in range(bins):
        profile[b] -= total / known
    is_whole = 2 * seen > known if shared_bins else 10 * seen > 9 * bins
    return left / seen + total / known if is_whole else math.nan
