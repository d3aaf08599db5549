"""The sufficient statistics of a regime: the mean and the scatter of its windows."""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import Lanes, broadcast, maximum, minimum, where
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
    wild = WILD * max(head.regrets, 1.0) ** 3  # values that keep founding regimes in vain are usual
    for group in range(learner.groups):
        load_window(learner, stream, position, group)
        size, first = size_of(learner, group), group * learner.group
        width, moments = size * (learner.lags + 1), skip(block, group * learner.rows)
        count, mean, scatter = moments[COUNT], skip(moments, MEAN), skip(moments, MEAN + width)
        each = 1 / maximum(count, 1.0)
        reach, tame = wild * maximum(YOUTH * head.stretch**2 * each, 1.0), broadcast(1.0)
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
