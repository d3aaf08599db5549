"""Find the observation and the time of a past tick, in bounded memory.

A mark is kept wherever the readings' pace changed, and between marks they are even. So a steady
stream is dated exactly for ever. When marks run out, every second one of the older half goes.
"""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Floats, Struct, pointer_to, skip

_ROOM = 96


class Mark(Struct):
    number: float  # of the tick
    index: float
    time: float


# The section is a count, the step that led to the latest mark, and the marks, oldest first.
WORDS = 1 + (1 + _ROOM) * len(Mark.__annotations__)

_as_marks = pointer_to(Mark)


def is_possible(section: Array) -> bool:
    if len(section) != WORDS or section[0] not in range(_ROOM + 1):
        return False
    counts = section[4:].reshape(_ROOM, -1)[: int(section[0]), :2]
    return bool((np.abs(section) <= 2**53).all() and (np.diff(counts, axis=0) > 0).all())


@inline
def add(section: Floats, number: float, index: float, time: float) -> None:
    count, step, marks = int(section[0]), _as_marks(skip(section, 1)), _as_marks(skip(section, 4))
    if count:
        last = marks[count - 1]
        ticks, readings, wait = number - last.number, index - last.index, time - last.time
        if ticks == step.number and readings == step.index and abs(wait - step.time) < 1e-6:
            count -= 1
        _set(step, ticks, readings, wait)
    if count == _ROOM:
        count = 0
        for m in range(_ROOM):
            if m >= _ROOM // 2 or m % 2 == 0:
                _set(marks[count], marks[m].number, marks[m].index, marks[m].time)
                count += 1
    _set(marks[count], number, index, time)
    section[0] = count + 1


@inline
def find(section: Floats, number: float, every: float) -> tuple[float, float]:
    """The index and time of the first reading from this tick on. There must be a mark."""
    marks, m = _as_marks(skip(section, 4)), int(section[0]) - 1
    while m > 0 and marks[m - 1].number >= number:
        m -= 1
    after = marks[m]
    if m == 0:  # the clock may have joined a stream that was under way
        early = max(min(after.number - number, after.index), 0.0)
        return after.index - early, after.time - early * every
    before = marks[m - 1]
    ticks, span = after.number - before.number, after.index - before.index
    readings = min(ticks, span)
    share = math.floor((after.number - number) * readings / ticks + 1e-9) / readings
    return after.index - round(share * span), after.time - share * (after.time - before.time)


@inline
def _set(mark: Mark, number: float, index: float, time: float) -> None:
    mark.number, mark.index, mark.time = number, index, time
