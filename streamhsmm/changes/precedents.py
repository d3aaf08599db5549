"""A break is no change if the feed has lately made others like it, and they did not hold.

One precedent is no habit, since a fault has an end as well as a start. Two are.
"""

from streamhsmm.changes.layout import LEVEL, PRECEDENTS, Change, Channel, part_of
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, count_from, smallest, total, where
from streamhsmm.compiled.pointers import Rows, as_rows
from streamhsmm.compiled.special import tag_of, tagged

SIZES, TIMES, MIDDLES = range(3)  # a row of each, with a precedent in each lane
UNTOLD_STEP, UNTOLD, TOLD = range(3)  # a channel's `latest_status`

HOLD = 198  # a level that lasts 200 steps is a change, even if it was dated two late
HABIT = 1.9  # the weight of precedents from which a break is usual
MEMORY = 3500.0  # steps
RECENT = 130.0  # steps within which any break as large is a full precedent
MARGIN = 1.4  # a break must be this many times another's size to outdo it
TWIN = 0.21  # twins differ by less than this share, in size and in where they lie
BRISK = 64.0  # steps within which a clean step's twin is a full precedent: a fault may come twice
OLD_STEP = 0.5  # its weight after that
SLIGHT = 0.21  # the weight of any other precedent


@inline
def weight(channel: Channel, change: Change) -> float:
    """Of the break's precedents. A clean step to a new level is explained only by its twins."""
    rows = _rows_of(channel)
    sizes, near = _sizes(rows, change.at), TWIN * change.size
    is_twin = (abs(rows[MIDDLES] - _middle(change)) < near) & (abs(sizes - change.size) < near)
    is_recent = rows[TIMES] > change.at - RECENT
    as_twin = where(rows[TIMES] >= change.at - BRISK, 1.0, OLD_STEP if change.clean else 1.0)
    as_large = where(is_recent, SLIGHT if change.clean else 1.0, SLIGHT)
    weights = where(is_twin, as_twin, where(MARGIN * sizes >= change.size, as_large, 0.0))
    return total(where(abs(rows[TIMES] - change.at) > 2.0, weights, 0.0))


@inline
def remember(channel: Channel, change: Change) -> None:
    """In place of the same break seen before, or else of one that is small and old."""
    rows = _rows_of(channel)
    worth = _sizes(rows, change.at) / (RECENT + abs(change.at - rows[TIMES])) + 1e-200
    is_same = (abs(rows[TIMES] - change.at) < 2.0) & (rows[TIMES] == channel.latest_at)
    slot = count_from(0) == tag_of(smallest(tagged(where(is_same, 0.0, worth), 0)))
    rows[SIZES] = where(slot, change.size, rows[SIZES])
    rows[TIMES] = where(slot, change.at, rows[TIMES])
    rows[MIDDLES] = where(slot, _middle(change), rows[MIDDLES])
    if change.size >= channel.latest / 2:  # a much smaller one does not cut the latest short
        channel.latest, channel.latest_at = change.size, change.at
        channel.latest_status = UNTOLD_STEP if change.clean else UNTOLD


@inline
def forget_latest(channel: Channel) -> None:
    rows = _rows_of(channel)
    rows[SIZES] = where(rows[TIMES] == channel.latest_at, 0.0, rows[SIZES])


@inline
def _rows_of(channel: Channel) -> Rows:
    return as_rows(part_of(channel, PRECEDENTS))


@inline
def _sizes(rows: Rows, now: float) -> Lanes:
    return where(rows[TIMES] > now - MEMORY, rows[SIZES], 0.0)


@inline
def _middle(change: Change) -> float:
    return (change.before + change.after) / 2 if change.kind == LEVEL else change.level
