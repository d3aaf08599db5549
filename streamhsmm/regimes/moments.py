"""The sufficient statistics of a regime: the mean and the scatter of its windows."""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import Lanes, broadcast, maximum, minimum, total, where
from streamhsmm.compiled.pointers import Rows, skip
from streamhsmm.filter.layout import Stream
from streamhsmm.regimes.layout import (
    COUNT,
    MEAN,
    RECENT,
    Learner,
    at,
    bank_block,
    habit_of,
    head_of,
    lane_of,
    only,
    pair,
    size_of,
)

WILD = 9.0  # squared deviations, from which a value counts for less and less
LEAST_COUNT = 6.0  # windows before anything is called wild
YOUTH = 0.07  # a smooth feed's young regime has seen too little of its movement to say
REMOTE = 36.0  # squared deviations, from which a whole window is not the regime's at all
REMOTE_RANGE = 0.02  # the share of the channel's whole variance that is added, to spare a walk
REMEMBERED = 300.0  # independent values for each entry of a window
# The mean forgets sooner, to follow a slow drift: after this many values, and whole movements.
FOLLOWED, FOLLOWED_STRETCHES = 90.0, 22.0


@inline
def load_window(learner: Learner, stream: Stream, position: int, group: int) -> None:
    """Fill `learner.window` with the window that ends at this position of the ring."""
    size, values = size_of(learner, group), at(stream, learner.values + group * learner.group)
    for lag in range(learner.lags + 1):
        start = (position - learner.lags + lag) % RECENT * learner.channels
        for c in range(size):
            learner.window[lag * size + c] = values[start + c]


@shared
def add_window(learner: Learner, stream: Stream, block: Rows, position: int, taken: Lanes) -> None:
    """Add a window of the ring to the lanes where `taken` is 1 (Welford 1962).

    A lane that holds nothing yet is centred on the latest value, whether it takes it or not.
    """
    head, window, apart = head_of(learner, stream), learner.window, learner.work
    for group in range(learner.groups):
        load_window(learner, stream, position, group)
        size, first = size_of(learner, group), group * learner.group
        width, moments = size * (learner.lags + 1), skip(block, group * learner.rows)
        count, mean, scatter = moments[COUNT], skip(moments, MEAN), skip(moments, MEAN + width)
        each = 1 / maximum(count, 1.0)
        reach, tame = WILD * maximum(YOUTH * head.stretch**2 * each, 1.0), broadcast(1.0)
        for c in range(size):
            newest, least = width - size + c, habit_of(learner, stream, first + c).least_level
            variance, furthest = scatter[pair(newest, newest)] * each + least, broadcast(1e-290)
            for i in range(c, width, size):
                mean[i] = where(count > 0.0, mean[i], window[newest])
                apart[i] = window[i] - mean[i]
                furthest = maximum(apart[i] * apart[i], furthest)
            tame = minimum(reach * variance / furthest, tame)
        weight = taken * where((count < LEAST_COUNT) | (tame >= 1.0), 1.0, tame * tame)
        most = REMEMBERED * width * head.memory
        kept = where(count > most, 1 - taken / most, 1.0)
        after = count * kept + weight
        gain = weight / maximum(after, 1e-9)
        pull = maximum(weight * (1 / (FOLLOWED + FOLLOWED_STRETCHES * head.stretch)), gain)
        for i in range(width):
            mean[i] += pull * apart[i]
            weighed = weight * (1 - gain) * apart[i]
            for j in range(i + 1):
                scatter[pair(i, j)] = kept * scatter[pair(i, j)] + weighed * apart[j]
        moments[COUNT] = after


@shared
def remoteness(learner: Learner, stream: Stream, block: Rows) -> Lanes:
    """Positive in the lanes whose level the latest window stays far from, in some channel.

    Errors cannot tell this: a law with a root near 1 forecasts well at any level.
    """
    each, most = 1 / maximum(block[COUNT], 1.0), broadcast(0.0)
    for group in range(learner.groups):
        load_window(learner, stream, stream.seen - 1, group)
        size, first = size_of(learner, group), group * learner.group
        width, mean = size * (learner.lags + 1), skip(block, group * learner.rows + MEAN)
        for c in range(size):
            newest, habit = width - size + c, habit_of(learner, stream, first + c)
            nearest = oldest = abs(learner.window[c] - mean[newest])
            for i in range(c + size, width, size):
                nearest = minimum(abs(learner.window[i] - mean[newest]), nearest)
            ahead = maximum(2 * nearest - oldest, 0.0)  # a feed that creeps closer is on its way
            least = habit.least_level + REMOTE_RANGE * habit.variance
            variance = skip(mean, width)[pair(newest, newest)] * each + least
            most = maximum(ahead * ahead - REMOTE * variance, most)
    return where(block[COUNT] < LEAST_COUNT, 0.0, most)


@inline
def is_remote(learner: Learner, stream: Stream, slot: int) -> bool:
    """Whether the feed stays far from a known regime's level."""
    block = bank_block(learner, stream, learner.current, slot)
    return total(only(slot) * remoteness(learner, stream, block)) > 0


@shared
def blend(out: Rows, own: Rows, kept: Lanes, other: Rows, slot: int, added: Lanes, n: int) -> None:
    """Pool one group's moments: `kept` times each lane of `own`, and `added` times one of `other`.

    `n` is the length of the group's window. `out` may be either of the two.
    """
    mine, theirs = kept * own[COUNT], added * lane_of(other, COUNT, slot)
    share = theirs / maximum(mine + theirs, 1e-290)
    for i in range(n):
        apart = mine * share * (lane_of(other, MEAN + i, slot) - own[MEAN + i])
        for j in range(i + 1):
            row = MEAN + n + pair(i, j)
            between = apart * (lane_of(other, MEAN + j, slot) - own[MEAN + j])
            out[row] = kept * own[row] + added * lane_of(other, row, slot) + between
    for i in range(MEAN, MEAN + n):
        out[i] = (1 - share) * own[i] + share * lane_of(other, i, slot)
    out[COUNT] = mine + theirs


@shared
def pour(
    learner: Learner, into: Rows, slot: int, kept: float, other: Rows, source: int, added: float
) -> None:
    """`blend`, in every group, into one lane."""
    chosen = only(slot)
    for group in range(learner.groups):
        own, theirs = skip(into, group * learner.rows), skip(other, group * learner.rows)
        width = size_of(learner, group) * (learner.lags + 1)
        blend(own, own, 1 - chosen * (1 - kept), theirs, source, chosen * added, width)


@inline
def move_scatter(scatter: Rows, newest: int, size: int) -> Lanes:
    """The scatter of a channel's moves, given its newest entry in the window."""
    last = newest - size
    both = scatter[pair(newest, newest)] + scatter[pair(last, last)]
    return maximum(both - 2 * scatter[pair(newest, last)], 0.0)


@inline
def level_of(learner: Learner, stream: Stream, slot: int, channel: int) -> tuple[float, float]:
    """The mean and the variance of a known regime's values in one channel."""
    group = channel // learner.group
    size, block = size_of(learner, group), bank_block(learner, stream, learner.current, slot)
    moments, newest = (
        skip(block, group * learner.rows),
        size * learner.lags + channel % learner.group,
    )
    scatter = lane_of(moments, MEAN + size * (learner.lags + 1) + pair(newest, newest), slot)
    return lane_of(moments, MEAN + newest, slot), scatter / max(lane_of(moments, COUNT, slot), 1.0)
