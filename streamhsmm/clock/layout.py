"""How one channel's calendar lies in memory. Its size does not depend on `every` past 5 minutes."""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import (
    Floats,
    Integers,
    Struct,
    as_bytes,
    as_floats,
    pointer_to,
    skip,
)

SECTION = "calendar"

MOST_BINS = 288
HOURS = 24
REMEMBERED_DAYS = 28
ANY_DAY = 7  # the profile after those of the seven days of the week
WEEKLY = 8  # the bit after the profiles' in `Calendar.form`


class Calendar(Struct):
    """The head. Tables follow it, and the functions below find them."""

    day: float  # that `today` is of, or NaN
    bin: float  # that the latest reading fell in
    readings: float  # in that bin
    form: float  # a bit for each profile in use, and one for the levels of the days of the week
    news: float  # `Height.news`, until a reading takes it
    swing: float  # the range of the plan
    days: float  # that the noise rests on


# What a change of form means for those who follow the remainder.
NO_NEWS, REFINED, TRANSFORMED = range(3)


class Height(Struct):
    """What the calendar says of one channel of a reading."""

    now: float  # 0 if there is no cycle
    next: float  # at the next tick
    swing: float  # their range today
    noise: float  # at this hour, over the day's mean. 0 if there is no cycle.
    # The deviation of a reading at this hour, at the quietest and at the noisiest.
    spread: float
    least_spread: float
    most_spread: float
    news: int


_EVIDENCE = len(Calendar.__annotations__)
_NOISE = _EVIDENCE + ANY_DAY + 1
_LEVELS = _NOISE + HOURS
_TILTS = _LEVELS + REMEMBERED_DAYS
_TABLES = _TILTS + REMEMBERED_DAYS
_TODAY, _PLAN, _COUNTS = range(ANY_DAY + 1, ANY_DAY + 4)

as_calendar = pointer_to(Calendar)


@inline
def words_for(bins: int) -> int:
    return _TABLES + (_COUNTS + 1) * bins


def new_section(bins: int, channels: int) -> Array:
    words = np.zeros(words_for(bins))
    words[0] = words[_LEVELS : _TABLES + _PLAN * bins] = math.nan
    return np.tile(words, channels)


def is_possible(section: Array, channels: int) -> bool:
    """Kernels index only by what they compute from a reading's time."""
    heads = section.reshape(channels, -1)[:, :_EVIDENCE].copy().view(Calendar.dtype)
    is_known = np.isin(heads["news"], range(3)) & np.isin(heads["form"], range(2 << WEEKLY))
    return bool(is_known.all() and not (np.abs(heads["day"]) > 2**53).any())


@inline
def evidence_of(calendar: Calendar) -> Floats:
    """For each profile, how much better it has lately foretold the day than what it replaces."""
    return skip(as_floats(calendar), _EVIDENCE)


@inline
def noise_of(calendar: Calendar) -> Floats:
    """For each hour, the mean distance of a bin from its profile."""
    return skip(as_floats(calendar), _NOISE)


@inline
def levels_of(calendar: Calendar) -> Floats:
    """The means of the last days, yesterday's first."""
    return skip(as_floats(calendar), _LEVELS)


@inline
def tilts_of(calendar: Calendar) -> Floats:
    """Their rises from start to end, beyond the daily profile's."""
    return skip(as_floats(calendar), _TILTS)


@inline
def profile_of(calendar: Calendar, bins: int, profile: int) -> Floats:
    """A height for each bin, or NaN. Their mean is 0."""
    return skip(as_floats(calendar), _TABLES + profile * bins)


@inline
def today_of(calendar: Calendar, bins: int) -> Floats:
    """The mean of each bin's readings, or NaN."""
    return profile_of(calendar, bins, _TODAY)


@inline
def plan_of(calendar: Calendar, bins: int) -> Floats:
    """The height that each bin is expected to have today."""
    return profile_of(calendar, bins, _PLAN)


@inline
def counts_of(calendar: Calendar, bins: int, profile: int) -> Integers:
    """A byte for each bin: 4 times the days that its height rests on, plus its misses in a row."""
    return skip(as_bytes(profile_of(calendar, bins, _COUNTS)), profile * bins)


@inline
def uses(calendar: Calendar, bit: int) -> bool:
    return int(calendar.form) >> bit & 1 == 1


@inline
def set_use(calendar: Calendar, bit: int, used: bool) -> None:
    calendar.form = int(calendar.form) & ~(1 << bit) | int(used) << bit
