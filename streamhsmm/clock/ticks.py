"""Place each reading on its stream's grid of ticks, which starts at the first reading."""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.clock.times import DAY, WEEK
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Integers, Struct, as_floats, pointer_to, skip

SECTION = "clock"

TAKEN, SAME_TICK, REPEATED, LATE, AHEAD = range(5)
SKIPPED = {"same_tick": SAME_TICK, "repeated": REPEATED, "late": LATE, "ahead": AHEAD}

LONGEST_GAP = 512
"""Ticks. A longer gap passes as this many, and as many more as keep a period's phase."""

_FAR = 1000  # usual waits. A leap of more than this, and than a week, needs a second reading.
_LEAST_BEHIND = 2  # late readings in a row, which may be mere disorder


class Clock(Struct):
    """What a stream remembers of time."""

    index: float  # of the next observation
    ticks: float  # that the filter has been through
    taken: float  # readings that came in order
    first: float  # the earliest time, on which the grid lies
    last: float  # the latest
    offset: float  # from UTC, then
    wait: float  # before it
    ahead: float  # the time of a reading that has just leapt, or NaN
    # The longest recent stretch with no readings, and how many have come since.
    hole_start: float
    hole_end: float
    after_hole: float
    # How many readings in a row have fallen, in order, where there were none. The latest's time.
    behind: float
    behind_time: float


class Tick(Struct):
    """A reading. It comes with the fields of `Times`, and `place` fills in the rest."""

    time: float  # NaN if the reading does not move the clock, and is yet taken
    again: float
    offset: float
    verdict: int
    index: int
    gaps: int  # ticks to pass before it
    number: int  # its own, in the filter's count
    day: float  # local days since 1970, or else periods since the start
    row: int  # of its report among the filter's, which the driver sets


class Placing(Struct):
    streams: Integers
    stride: int
    start: int  # of the section
    ticks: Tick
    count: int
    every: float  # or 0, and then each reading is the next tick
    period: int  # of the model, or 1


_as_placing, _as_clock = pointer_to(Placing), pointer_to(Clock)


def new_section(index: int = 0) -> Array:
    return Clock.array([{"index": index, "ticks": index, "ahead": math.nan}]).view(float)


def is_possible(section: Array) -> bool:
    if len(section) != len(new_section()):
        return False
    (clock,) = section.view(Clock.dtype)
    counts = all(0 <= clock[name] <= 2**53 for name in ("index", "ticks", "taken"))
    return counts and all(np.abs(clock[name]) < 1e12 for name in ("first", "last", "offset"))


def place(placing_at: int) -> None:
    placing = _as_placing(placing_at)
    every, period = placing.every, placing.period
    for i in range(placing.count):
        clock = _as_clock(skip(as_floats(placing.streams[i * placing.stride]), placing.start))
        tick, steps = placing.ticks[i], 1.0
        due = clock.last + every
        if clock.taken and abs(tick.again - due) < abs(tick.time - due):
            tick.offset -= tick.again - tick.time
            tick.time = tick.again
        verdict = TAKEN if math.isnan(tick.time) else _judge(clock, tick.time, every)
        if verdict == TAKEN and not math.isnan(tick.time):
            if every and clock.taken:
                steps = _nearest(clock, tick.time, every) - _nearest(clock, clock.last, every)
                verdict = TAKEN if steps else SAME_TICK
                if period > 1 and period * every % DAY == 0:  # its phase is the local time
                    steps += np.rint((tick.offset - clock.offset) / every)
            _move(clock, tick.time)
            clock.offset = tick.offset if verdict == TAKEN else clock.offset
        if verdict != TAKEN and not every:
            verdict, tick.time = TAKEN, math.nan
        gaps = steps - 1 if verdict == TAKEN else 0.0
        if not 0 <= gaps <= LONGEST_GAP:
            least = LONGEST_GAP if gaps > 0 else 0
            gaps = least + (gaps - least) % period
        clock.ticks += gaps + (verdict == TAKEN)
        tick.verdict, tick.gaps = verdict, int(gaps)
        tick.index, tick.number = int(clock.index), int(clock.ticks) - 1
        clock.index += 1
        if period > 1:
            tick.day = (tick.number + 0.5) / period
        elif every:
            on_grid = clock.first + every * _nearest(clock, clock.last, every)
            tick.day = (on_grid + clock.offset + 0.5 * min(every, 300.0)) / DAY


@inline
def _nearest(clock: Clock, time: float, every: float) -> float:
    return float(np.floor((time - clock.first) / every + 0.5))


@inline
def _judge(clock: Clock, time: float, every: float) -> int:
    """The readings that outnumber the others have the right time. A replay never sets it back."""
    if not clock.taken:
        return TAKEN
    if time > clock.last:
        is_far = time - clock.last > max(WEEK, _FAR * max(every, clock.wait))
        if is_far and not time > clock.ahead:
            clock.ahead = time
            return AHEAD
        return TAKEN
    is_before_all = time < clock.first
    if is_before_all or clock.hole_start < time < clock.hole_end:
        clock.behind = clock.behind + 1 if time > clock.behind_time else 1.0
        clock.behind_time = time
        if clock.behind > max(clock.taken if is_before_all else clock.after_hole, _LEAST_BEHIND):
            return TAKEN
    return REPEATED if time == clock.last else LATE


@inline
def _move(clock: Clock, time: float) -> None:
    wait, hole = time - clock.last, clock.hole_end - clock.hole_start
    if not clock.taken or time < clock.first:
        clock.first, clock.taken, wait = time, 0.0, 0.0
    if wait <= 0 or wait >= hole or time - clock.hole_end > hole:
        clock.hole_start, clock.hole_end, clock.after_hole = time - max(wait, 0.0), time, 0.0
    clock.last, clock.wait, clock.ahead, clock.behind = time, max(wait, 0.0), math.nan, 0.0
    clock.taken += 1
    clock.after_hole += 1
