"""Eight features of a channel, one in each lane, and the range that each usually keeps to.

A feature's extremes are taken over each epoch. Its usual range ends at the second most extreme
epoch on each side: so what has happened twice is usual, and one huge spike hides nothing. Its
limits lie a margin beyond that, and further where the noise has a heavy tail or comes in steps.
"""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import (
    WIDTH,
    Lanes,
    bits_of,
    broadcast,
    count_from,
    largest,
    maximum,
    minimum,
    smallest,
    sqrt,
    where,
)
from streamhsmm.compiled.pointers import Rows, Struct, as_floats, as_rows, pointer_to, skip

# Each feature is an exponential mean of what is named here, over so many readings.
VALUE = 0
ERROR = 1  # the distance from the forecast
LEVEL, SLOW_LEVEL = 2, 3
MOVE, SLOW_MOVE = 4, 5  # the root of the distance from the last value
SURPRISE = 6  # how badly the model explains the value
NOVELTY = 7  # the distance from the nearest of a sample of past values, in usual moves
_SPANS = 1, 1, 16, 64, 16, 64, 16, 16
SUDDEN = 1 << VALUE | 1 << ERROR

# A margin is a share of the usual range, and of an epoch's typical swing. On noise the swing is
# most of the range, and they come to 2.5 deviations. A feed with rare extremes gets a tighter one.
_OF_RANGE = 0.08
_OF_SWING = 0.35, 0.55, 0.55, 0.7, 0.55, 0.85, 0.55, 0.0
# The swing of a wave is not noise. So a level's counts for no more than this times the forecast
# error's, which is what AR(1) noise at 0.9 has.
_MOST_SWING = 3.5, math.inf, 1.8, 1.0, math.inf, math.inf, math.inf, math.inf
_OF_VALUES = 0, 0, 0, 1 / 128, 0, 0, 0, 0  # of their range: one usual spike moves a slow mean
_LEAST = 0, 0, 0, 0, 0, 0, 0.1, 0.8  # for the features that have no units
_FOR_CHANNELS = 0.2  # more of the swing for each factor of e, since each channel is a chance
# A margin is twice what it will be after so many readings, and so many of its feature's spans.
_DOUBLED_AT, _SPANS_TO_SETTLE = 200, 4
# A trend is usual too. The usual range lags it by two epochs, and what it did fades from memory.
_CREEP_EPOCHS, _CREEP_KEPT = 3, 0.8
# A count's margin is wider by what one step adds to a feature. A slow mean gets half of that, so
# that it still sees a rise in the rate.
_OF_STEP = 1, 1, 1, 0.5, 1, 0.5, 0, 0
# The heavier the tail, the more an epoch's greatest error differs from the last one's. The mean log
# ratio is 0.16 for normal noise, and 0.31 for Student's t with 5 degrees. Their errors reach 1.7
# and 4.5 times the typical greatest in 200,000 readings, which is about this times its square.
_TAIL_REACH = 52
_TAIL_MEMORY = 10_000  # readings
_MOST_REACH = 5  # however heavy the tail, or real spikes would pass for noise
_OF_EXTREME = 3  # times a side's usual extreme, at most, since only one side may be heavy
_OF_TAIL = 1, 0, 1.3, 1.3, 0, 0, 0, 0  # of what one such value adds to a feature

EPOCH = 100
WARM_UP = 100
YOUNG = 500  # readings, in which a feed has yet to show all that it usually does
_SETTLING = 16  # readings, before which the means say little
_SAMPLED_SPAN = 4000  # readings that the sample of past values is spread over

# The rows of the table that all banks share.
_RATES, _SWINGS, _FLOORS, _NO_LOW, _SHARES, _CAPS, _STEPS, _TAILS = range(8)


class Bank(Struct):
    """The head of a channel's features. Their rows follow it."""

    readings: float
    epoch_start: float
    epochs: float
    generation_start: float
    last: float  # value
    last_move: float
    samples: float
    next_sample: float
    waiting: float  # to join the sample
    kept: float  # values of the present trouble
    least_move: float  # other than 0, which is the root of a count's step
    last_peak: float  # the greatest error of the last epoch
    tail: float  # the mean size of the log ratio of one such to the next


_FEATURES = 2
_HELD = 3  # the features, kept near their limits so that they return soon after the feed does
_BEFORE = 4  # the features before what may be a spike. In a trouble, some of its values.
_SWING = 5  # the mean root of an epoch's range
_CENTRE = 6
_ONSET, _ONSET_TIME = 7, 8  # the index and time at which each left its typical range
_SAMPLE, _SAMPLE_ROWS = 9, 8
_SIDES = _SAMPLE + _SAMPLE_ROWS
# Then these rows for the high side, and again for the low side with the signs turned.
_PEAK, _FIRST, _SECOND, _OLD_FIRST, _OLD_SECOND, _TYPICAL, _USUAL, _LIMIT = range(8)
_ADVANCE, _CREEP = 8, 9  # by which the last epoch passed all others, and by which epochs keep to
_SIDE_ROWS = 10
WORDS = (_SIDES + 2 * _SIDE_ROWS) * WIDTH

as_bank = pointer_to(Bank)


def new_table(channels: int) -> Array:
    swings = np.array(_OF_SWING) * (1 + _FOR_CHANNELS * math.log(channels))
    no_low = [math.inf if f in (ERROR, SURPRISE, NOVELTY) else 0 for f in range(WIDTH)]
    rates = 1 / np.array(_SPANS)
    return np.concatenate(
        [rates, swings, _LEAST, no_low, _OF_VALUES, _MOST_SWING, rates * _OF_STEP, rates * _OF_TAIL]
    )


def is_possible(words: Array) -> bool:
    (bank,) = words[: len(Bank.__annotations__)].view(Bank.dtype)
    return bool(bank["kept"] in range(WIDTH + 1) and 0 <= bank["samples"] <= 2**53)


@shared
def clear(bank: Bank) -> None:
    rows = as_rows(bank)
    for row in range(_SIDES):
        rows[row] = broadcast(0.0 if row < _SAMPLE else math.inf)
    for s in range(2):
        for row in range(_SIDE_ROWS):
            first = -math.inf if row < _TYPICAL else math.inf if row <= _LIMIT else 0.0
            _side(bank, s)[row] = broadcast(first)


@inline
def _side(bank: Bank, s: int) -> Rows:
    return skip(as_rows(bank), _SIDES + s * _SIDE_ROWS)


@inline
def _lane(rows: Rows, row: int, feature: int) -> float:
    return as_floats(rows)[row * WIDTH + feature]


@inline
def usual_range(bank: Bank) -> tuple[float, float]:
    """Of the values. It is infinite until there is one."""
    return -_lane(_side(bank, 1), _USUAL, VALUE), _lane(_side(bank, 0), _USUAL, VALUE)


@inline
def usual_level(bank: Bank) -> float:
    return _lane(as_rows(bank), _CENTRE, SLOW_LEVEL)


@inline
def level(bank: Bank) -> float:
    return _lane(as_rows(bank), _FEATURES, LEVEL)


@inline
def take_in(bank: Bank, table: Rows, x: float, error: float, surprise: float) -> None:
    """`error` and `surprise` are NaN where the model made no forecast."""
    rows, high, low = as_rows(bank), _side(bank, 0), _side(bank, 1)
    bank.readings += 1
    usual_move = _lane(rows, _FEATURES, SLOW_MOVE)
    move = math.sqrt(abs(x - bank.last)) if bank.readings > 1 else 0.0
    # One jump is not a new spread.
    steady_move = min(move, max(bank.last_move, 3 * usual_move))
    bank.last, bank.last_move = x, move
    if move and not 0 < bank.least_move < move:
        bank.least_move = move

    nearest, (least, most) = broadcast(math.inf), usual_range(bank)
    for row in range(_SAMPLE, _SIDES):
        nearest = minimum(abs(rows[row] - x), nearest)
    scale = usual_move * usual_move + (most - least) / 32
    is_amid = least < x < most and bank.readings > YOUNG
    novelty = min(smallest(nearest) / scale, 3.0) if is_amid else 0.0

    lane = count_from(0.0)
    inputs = where(lane == ERROR, 0.0 if math.isnan(error) else error, x)
    inputs = where(lane >= MOVE, steady_move, inputs)
    inputs = where(lane == SURPRISE, surprise, where(lane == NOVELTY, novelty, inputs))
    rates = where(inputs == inputs, maximum(table[_RATES], 1 / bank.readings), 0.0)
    inputs = where(inputs == inputs, inputs, 0.0)
    features = (1 - rates) * rows[_FEATURES] + rates * inputs
    held = (1 - rates) * rows[_HELD] + rates * inputs
    held = minimum(1.25 * high[_LIMIT] - 0.25 * rows[_CENTRE], held)
    rows[_HELD] = maximum(-1.25 * low[_LIMIT] - 0.25 * rows[_CENTRE], held)
    rows[_FEATURES] = features
    if bank.readings > _SETTLING:
        high[_PEAK], low[_PEAK] = maximum(features, high[_PEAK]), maximum(-features, low[_PEAK])


@inline
def glance(bank: Bank, x: float) -> None:
    """Take in a further reading of the same tick, which is judged only by its value."""
    rows, is_value = as_rows(bank), count_from(0.0) == VALUE
    for row in _FEATURES, _HELD:
        rows[row] = where(is_value, x, rows[row])
    for s in range(2 if bank.readings > _SETTLING else 0):
        peaks = _side(bank, s)
        peaks[_PEAK] = maximum(where(is_value, x * (1 - 2 * s), -math.inf), peaks[_PEAK])


@inline
def beyond(bank: Bank) -> int:
    """A bit for each feature that is beyond its limits."""
    held = as_rows(bank)[_HELD]
    return bits_of((held > _side(bank, 0)[_LIMIT]) | (-held > _side(bank, 1)[_LIMIT]))


@inline
def reach(bank: Bank) -> float:
    """How far the features are from their centres, at most, where a limit is 1."""
    rows = as_rows(bank)
    away = rows[_FEATURES] - rows[_CENTRE]
    room = where(away > 0.0, _side(bank, 0)[_LIMIT], -_side(bank, 1)[_LIMIT]) - rows[_CENTRE]
    return largest(maximum(away / room, 0.0))


@inline
def note_onsets(bank: Bank, table: Rows, index: float, time: float, anew: bool) -> None:
    """Call it before the reading is taken in: it is the first of what is typical no longer."""
    rows = as_rows(bank)
    held = rows[_HELD]
    typical = (held <= _side(bank, 0)[_TYPICAL] + 0.25 * table[_FLOORS]) & (
        -held <= _side(bank, 1)[_TYPICAL]
    )
    rows[_ONSET] = where(anew, index, where(typical, index, rows[_ONSET]))
    rows[_ONSET_TIME] = where(anew, time, where(typical, time, rows[_ONSET_TIME]))


@inline
def onset(bank: Bank, features: int) -> tuple[float, float]:
    """The index and time of the latest onset among these."""
    rows, index, time = as_rows(bank), -1.0, math.nan
    for f in range(WIDTH):
        if features >> f & 1 and _lane(rows, _ONSET, f) > index:
            index, time = _lane(rows, _ONSET, f), _lane(rows, _ONSET_TIME, f)
    return index, time


@inline
def remember(bank: Bank) -> None:
    as_rows(bank)[_BEFORE] = as_rows(bank)[_HELD]


@inline
def undo_spike(bank: Bank) -> None:
    """The means go on as if it had not come. Its extremes are kept."""
    as_rows(bank)[_FEATURES] = as_rows(bank)[_HELD] = as_rows(bank)[_BEFORE]


@inline
def go_on(bank: Bank, table: Rows, generation: float, resolution: float) -> None:
    """After a reading with no trouble in sight."""
    if bank.readings >= bank.next_sample:  # a turn late, or a new level would vouch for itself
        _sample(bank, bank.waiting if bank.samples else bank.last)
        bank.waiting = bank.last
    if bank.readings - bank.epoch_start >= min(max(bank.readings / 8, _SETTLING + 1), EPOCH):
        high, low, rows = _side(bank, 0), _side(bank, 1), as_rows(bank)
        bank.epochs += 1
        swing = sqrt(maximum(high[_PEAK] + low[_PEAK], 0.0))
        rows[_SWING] += (swing - rows[_SWING]) / min(bank.epochs, 32)
        _measure_tail(bank)
        for side in high, low:
            typical = where(bank.epochs > 1, side[_TYPICAL], 0.0)
            side[_TYPICAL] = typical + (side[_PEAK] - typical) / min(bank.epochs, 4)
        end_epoch(bank, generation)
        _set_limits(bank, table, resolution)


@inline
def _measure_tail(bank: Bank) -> None:
    """Epochs that end in a trouble are left out, and the ratio is capped: a spike is no tail."""
    peak = _lane(_side(bank, 0), _PEAK, ERROR)
    log_ratio = math.log(peak / bank.last_peak) if min(peak, bank.last_peak) > 0 else 0.0
    rate = min(bank.readings - bank.epoch_start, EPOCH) / min(bank.readings, _TAIL_MEMORY)
    bank.tail += rate * (min(abs(log_ratio), 1.0) - bank.tail)
    bank.last_peak = peak


@inline
def keep_value(bank: Bank) -> None:
    """For the sample, once the trouble that it is part of has ended."""
    if bank.kept < WIDTH:
        as_floats(bank)[_BEFORE * WIDTH + int(bank.kept)] = bank.last
        bank.kept += 1


@inline
def is_ordinary(bank: Bank, error: float) -> bool:
    return not error > _lane(_side(bank, 0), _TYPICAL, ERROR)


@inline
def end_trouble(bank: Bank, table: Rows, generation: float, resolution: float, lasts: bool) -> None:
    """A trouble that `lasts` is the feed's way from now on."""
    rows = as_rows(bank)
    for k in range(int(bank.kept)):
        _sample(bank, _lane(rows, _BEFORE, k))
    bank.kept = 0
    if lasts:
        is_novelty = count_from(0.0) == NOVELTY
        _side(bank, 0)[_PEAK] = where(is_novelty, 0.0, _side(bank, 0)[_PEAK])
        rows[_HELD] = where(is_novelty, 0.0, rows[_FEATURES])
        for s in range(2):
            _side(bank, s)[_TYPICAL] = _side(bank, s)[_PEAK]
    rows[_FEATURES] = rows[_HELD]
    end_epoch(bank, generation)
    _set_limits(bank, table, resolution)


@inline
def _sample(bank: Bank, x: float) -> None:
    """At uneven intervals, which no cycle keeps step with."""
    size = _SAMPLE_ROWS * WIDTH
    as_floats(bank)[_SAMPLE * WIDTH + int(bank.samples) % size] = x
    bank.samples += 1
    interval = min(bank.readings, _SAMPLED_SPAN) / size
    bank.next_sample = bank.readings + interval * (0.5 + bank.samples * 0.6180339887 % 1)


@shared
def end_epoch(bank: Bank, generation: float) -> None:
    """Extremes are remembered for one to two generations."""
    is_old = bank.readings - bank.generation_start >= generation
    for s in range(2):
        side = _side(bank, s)
        advance = side[_PEAK] - maximum(side[_FIRST], side[_OLD_FIRST])
        advance = where((advance > 0.0) & (advance < math.inf), advance, 0.0)
        side[_CREEP] = maximum(minimum(advance, side[_ADVANCE]), _CREEP_KEPT * side[_CREEP])
        side[_ADVANCE] = advance
        if is_old:
            side[_OLD_FIRST], side[_OLD_SECOND] = side[_FIRST], side[_SECOND]
            side[_FIRST] = side[_SECOND] = broadcast(-math.inf)
        side[_SECOND] = maximum(minimum(side[_PEAK], side[_FIRST]), side[_SECOND])
        side[_FIRST], side[_PEAK] = maximum(side[_PEAK], side[_FIRST]), broadcast(-math.inf)
    bank.epoch_start = bank.readings
    bank.generation_start = bank.readings if is_old else bank.generation_start


@shared
def _set_limits(bank: Bank, table: Rows, resolution: float) -> None:
    """Values that differ by less than `resolution` are alike."""
    rows, high, low = as_rows(bank), _side(bank, 0), _side(bank, 1)
    if bank.epochs < 3:
        return
    for side in high, low:
        seconds = maximum(side[_SECOND], side[_OLD_SECOND])
        side[_USUAL] = maximum(minimum(side[_FIRST], side[_OLD_FIRST]), seconds)
    centre = 0.5 * (high[_TYPICAL] - low[_TYPICAL])
    rows[_CENTRE] = maximum(minimum(centre, high[_USUAL]), -low[_USUAL])
    swing = minimum(table[_CAPS] * _lane(rows, _SWING, ERROR) ** 2, rows[_SWING] * rows[_SWING])
    margin = _OF_RANGE * (high[_USUAL] + low[_USUAL]) + table[_SWINGS] * swing
    unsettled = _SPANS_TO_SETTLE / (table[_RATES] * bank.readings)
    margin = margin * (1 + _DOUBLED_AT / bank.readings + unsettled * unsettled) + _floors(
        bank, table, resolution
    )
    if bank.readings >= WARM_UP:
        for s in range(2):
            side = _side(bank, s)
            limit = side[_USUAL] + margin + _CREEP_EPOCHS * side[_CREEP]
            side[_LIMIT] = maximum(_tail_limit(bank, table, s), limit)
        low[_LIMIT] += table[_NO_LOW]


@inline
def _tail_limit(bank: Bank, table: Rows, s: int) -> Lanes:
    """How far one value of the noise may take each feature, to judge by the forecast errors."""
    reach = min(_TAIL_REACH * bank.tail**2, _MOST_REACH * bank.readings / (bank.readings + YOUNG))
    error = reach * _lane(as_rows(bank), _SWING, ERROR) ** 2
    centre, lane = usual_level(bank) * (1 - 2 * s), count_from(0.0)
    away = min(error, _OF_EXTREME * (_lane(_side(bank, s), _USUAL, VALUE) - centre))
    limit = where(lane == ERROR, error, centre + table[_TAILS] * away)
    return where(lane < MOVE, limit, -math.inf)


@inline
def _floors(bank: Bank, table: Rows, resolution: float) -> Lanes:
    least, most = usual_range(bank)
    resolution = max(resolution, 1e-12 * max(-least, most), 1e-300)  # of the means' rounding
    lane = count_from(0.0)
    in_units = where(lane < MOVE, resolution, 0.5 * math.sqrt(resolution))
    step = min(bank.least_move**2, most - least)  # one spike on a constant is not its step
    in_units += table[_STEPS] * where(lane < MOVE, step, math.sqrt(step))
    return where(lane < SURPRISE, in_units, table[_FLOORS]) + table[_SHARES] * (most - least)
