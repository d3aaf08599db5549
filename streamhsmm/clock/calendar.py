"""Give each reading the height of its daily and weekly cycle, and learn from it."""

import math

import numpy as np

from streamhsmm.checks.fields import LARGEST
from streamhsmm.clock import layout, planning, profiles
from streamhsmm.clock.layout import ANY_DAY, HOURS, REMEMBERED_DAYS, WEEKLY, Calendar, Height
from streamhsmm.clock.ticks import TAKEN, Tick
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats, Integers, Struct, as_floats, pointer_to, skip
from streamhsmm.emissions.cycles.robust import agreed

SCRATCH_WORDS = 2 * layout.MOST_BINS

_QUIETEST = 0.2  # the least that an hour's noise is taken to be, of the day's mean
_SHAPING = 1 << ANY_DAY | 1 << WEEKLY  # the parts of a form that bear on every day


class Cycling(Struct):
    streams: Integers
    stride: int
    start: int  # of the section
    ticks: Tick
    count: int
    xs: Floats
    heights: Height  # for each channel of each reading
    channels: int
    bins: int
    tick: float  # in days
    scratch: Floats


_as_cycling = pointer_to(Cycling)


def follow(cycling_at: int) -> None:
    cycling = _as_cycling(cycling_at)
    bins, words = cycling.bins, layout.words_for(cycling.bins)
    for i in range(cycling.count):
        section = skip(as_floats(cycling.streams[i * cycling.stride]), cycling.start)
        tick = cycling.ticks[i]
        for c in range(cycling.channels):
            calendar = layout.as_calendar(skip(section, c * words))
            height, x = (
                cycling.heights[i * cycling.channels + c],
                cycling.xs[i * cycling.channels + c],
            )
            height.now = height.next = height.noise = height.news = 0
            if tick.verdict != TAKEN:
                continue
            _turn(cycling, calendar, tick.day)
            height.now = height.next = _height(cycling, calendar, tick.day)
            height.news, calendar.news = int(calendar.news), layout.NO_NEWS
            height.swing = calendar.swing
            if calendar.form:
                _describe_noise(cycling, calendar, tick.day, height)
            if abs(x) < LARGEST:
                _record(calendar, bins, tick.day, x)
            _turn(cycling, calendar, tick.day + cycling.tick)
            if calendar.news != layout.TRANSFORMED:
                height.next = _height(cycling, calendar, tick.day + cycling.tick)


@inline
def _bin(bins: int, day: float) -> int:
    return max(min(int((day - np.floor(day)) * bins), bins - 1), 0)


@inline
def _turn(cycling: Cycling, calendar: Calendar, day: float) -> None:
    """Where the clocks go back over midnight, the day that has begun goes on."""
    if not calendar.day - 1 / 12 <= day < calendar.day + 1:
        _begin_day(calendar, cycling.bins, float(np.floor(day)), cycling.scratch)


@shared
def _begin_day(calendar: Calendar, bins: int, day: float, scratch: Floats) -> None:
    form = int(calendar.form)
    if not math.isnan(calendar.day):
        profiles.learn(calendar, bins, int(calendar.day % 7), scratch)
        missed = int(min(abs(day - calendar.day - 1), REMEMBERED_DAYS))
        for days in layout.levels_of(calendar), layout.tilts_of(calendar):
            for ago in range(REMEMBERED_DAYS - 1, -1, -1):
                days[ago] = days[ago - missed] if ago >= missed else math.nan
    calendar.day, calendar.bin = day, -1
    planning.plan(calendar, bins, int(day % 7), scratch)
    plan, least, most = layout.plan_of(calendar, bins), 0.0, 0.0
    for b in range(bins):
        least, most = min(least, plan[b]), max(most, plan[b])
    calendar.swing = most - least
    changed = form ^ int(calendar.form)
    if changed:
        news = layout.TRANSFORMED if changed & _SHAPING else layout.REFINED
        calendar.news = max(calendar.news, news)


@inline
def _height(cycling: Cycling, calendar: Calendar, day: float) -> float:
    """Within a bin of several ticks it follows the slope, unless that would blunt an edge."""
    bins, plan = cycling.bins, layout.plan_of(calendar, cycling.bins)
    b = _bin(bins, day)
    if cycling.tick * bins > 0.99 or bins < 3:
        return plan[b]
    inner = max(min(b, bins - 2), 1)
    slope = agreed(plan[inner] - plan[inner - 1], plan[inner + 1] - plan[inner])
    return plan[b] + slope * ((day - float(np.floor(day))) * bins - b - 0.5)


@inline
def _describe_noise(cycling: Cycling, calendar: Calendar, day: float, height: Height) -> None:
    noise, hours = layout.noise_of(calendar), min(cycling.bins, HOURS)
    now, total, least, most = noise[_bin(hours, day)], 0.0, math.inf, 0.0
    for hour in range(hours):
        total, least, most = total + noise[hour], min(least, noise[hour]), max(most, noise[hour])
    height.noise = max(now * hours / total, _QUIETEST) if total > 0 else 1.0
    # From the mean distance of a bin's mean, if the noise is normal and white.
    scale = math.sqrt(0.5 * math.pi / (cycling.tick * cycling.bins))
    height.spread, height.least_spread, height.most_spread = (
        scale * now,
        scale * least,
        scale * most,
    )


@inline
def _record(calendar: Calendar, bins: int, day: float, x: float) -> None:
    today, b = layout.today_of(calendar, bins), _bin(bins, day)
    if day >= calendar.day:
        if b != calendar.bin:
            calendar.bin, calendar.readings, today[b] = b, 0.0, 0.0
        calendar.readings += 1
        today[b] += (x - today[b]) / calendar.readings
