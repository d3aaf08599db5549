"""The moments of a stretch of one channel, from its history or from the segment's intervals."""

import math

from streamhsmm.changes.layout import (
    MOMENTS,
    TINY,
    Channel,
    Moments,
    Watch,
    as_moments,
    part_of,
    starts_of,
)
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import broadcast
from streamhsmm.compiled.pointers import Floats, as_rows
from streamhsmm.emissions.helpers.running_scale import median

SPIKE = 4.5  # mean moves by which a value stands out from both of its neighbours
SWING = 0.51  # deviations past the mean
PLAIN = 1.35  # the smoothness up to which values are plain noise
SMOOTH = 1.7  # and from which they are a signal


@inline
def moments_of(channel: Channel, interval: int) -> Moments:
    return as_moments(part_of(channel, MOMENTS))[interval]


@inline
def deviation(moments: Moments) -> float:
    return math.sqrt(moments.squares / max(moments.count - 1, 1))


@inline
def drift(moments: Moments) -> float:
    """The mean move."""
    return moments.rise / max(moments.moves, 1)


@inline
def volatility(moments: Moments) -> float:
    """The deviation of the moves. For independent values it is root 2 times theirs."""
    squares = moments.move_squares - moments.rise * drift(moments)
    return math.sqrt(max(squares, 0.0) / max(moments.moves - 1, 1))


@inline
def smoothness(moments: Moments) -> float:
    """1 for independent values, and more the nearer that neighbours are."""
    return math.sqrt(2) * deviation(moments) / (volatility(moments) + TINY)


@inline
def period(moments: Moments) -> float:
    """The mean time in which the values swing to one side of their centre, and back."""
    return 2 * moments.count / max(moments.swings, 1)


@inline
def log_ratio(a: float, b: float) -> float:
    """Of the larger to the smaller."""
    return abs(math.log(a + TINY) - math.log(b + TINY))


@inline
def merge(into: Moments, other: Moments) -> None:
    """Chan, Golub and LeVeque (1979)."""
    share = other.count / max(into.count + other.count, 1)
    apart = other.mean - into.mean
    mean = into.mean + share * apart if into.count else other.mean
    between = into.count * share * apart * apart
    as_rows(into)[0] += as_rows(other)[0]
    into.mean, into.squares = mean, min(into.squares + between, 1e305)
    into.move_squares = min(into.move_squares, 1e305)


@shared
def of_intervals(watch: Watch, channel: Channel, first: float, last: float, out: Moments) -> None:
    """Of the intervals whose middles lie between two times."""
    as_rows(out)[0], starts, count = broadcast(0.0), starts_of(watch), int(watch.intervals)
    for i in range(count):
        if first <= starts[i] + moments_of(channel, i).count / 2 < last:
            merge(out, moments_of(channel, i))


@shared
def of_values(values: Floats, first: int, end: int, out: Moments) -> None:
    count = offsets = origin = 0.0
    for i in range(first, end):
        if not math.isnan(values[i]):
            origin = origin if count else values[i]  # which keeps the digits of a large level
            count, offsets = count + 1, offsets + (values[i] - origin)
    mean, last = origin + offsets / max(count, 1), math.nan
    squares = moves = rise = move_squares = 0.0
    for i in range(first, end):
        apart, move, last = values[i] - mean, values[i] - last, values[i]
        squares += 0.0 if math.isnan(apart) else apart * apart
        if not math.isnan(move):
            moves, rise, move_squares = moves + 1, rise + move, move_squares + move * move
    out.count, out.mean, out.squares, out.is_settled = count, mean, squares, 0.0
    out.moves, out.rise, out.move_squares = moves, rise, move_squares
    side, swings, far = 0, 0, SWING * deviation(out)
    for i in range(first, end):
        now = int(values[i] - mean > far) - int(mean - values[i] > far)
        side, swings = now if now else side, swings + (now * side < 0)
    out.swings = swings


@shared
def without_spikes(values: Floats, first: int, stop: int, cleaned: Floats, out: Moments) -> None:
    """The same, of a copy in which the median of three values stands for each lone spike."""
    moves, count = 0.0, 0
    for i in range(first, stop):
        cleaned[i] = values[i]
        if i > first and not math.isnan(values[i] - values[i - 1]):
            moves, count = moves + abs(values[i] - values[i - 1]), count + 1
    for i in range(first, stop if stop - first >= 3 else first):
        j = min(max(i, first + 1), stop - 2)
        a, b, c = values[j - 1], values[j], values[j + 1]
        if not math.isnan(a + b + c):
            middle = median(c, a, b)
            height = abs(values[i] - middle)
            others = max(moves - (1 + (i == j)) * height, 0.0) / max(count - 2, 1)
            cleaned[i] = middle if height > SPIKE * others and count >= 4 else values[i]
    of_values(cleaned, first, stop, out)
