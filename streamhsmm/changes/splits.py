"""Look for a time at which the current segment's patterns changed.

The segment is kept as a few intervals, and each border between them is tried as a split. Its
evidence is the chi-square between the tables of the two sides, in `dispersions`.
"""

import math

from streamhsmm.changes import dispersions, patterns, visibility
from streamhsmm.changes.dispersions import ROWS, distance, steps_in
from streamhsmm.changes.layout import (
    BLOCK,
    INTERVALS,
    LINKS,
    SLOPES,
    TOTAL,
    Channel,
    Review,
    Watch,
    channel_of,
    counts_of,
    starts_of,
)
from streamhsmm.changes.moments import merge, moments_of
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, broadcast, maximum, minimum, total
from streamhsmm.compiled.pointers import Rows, as_floats, as_rows, skip

NEEDED = 2.5  # dispersions, on average over the tables
SURE = 1.3  # times that, at which there is no need to wait for another block
TABLE_CAP = 9.0  # dispersions that one table can give
LEAST_BEFORE, LEAST_AFTER = 5 * BLOCK, 40  # steps
WALK = 0.38  # a random walk's tables differ in so few ways that they often do so greatly
MANY = 0.14  # the largest of many channels is large by luck, by this for each factor of e
TOGETHER = 0.81  # the weight of their mean, which is not

# `review.scratch`, as lists with an entry for each split.
_SPLITS = 2 * WIDTH
_OWN, _LINKED, _WORTH, _PER_AFTER, _PER_BEFORE, _APART = range(0, 6 * _SPLITS, _SPLITS)


@inline
def add_block(review: Review, watch: Watch) -> None:
    """Make the block that has just ended the newest interval.

    A segment's first whole block only sets the scales, since its lags reach back over the change.
    """
    new, start = int(watch.intervals), watch.now + 1 - BLOCK
    if start < watch.began:
        return
    starts_of(watch)[new], is_kept = start, start - BLOCK >= max(watch.began, 0.0)
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        counts, moments = counts_of(review, channel, new), moments_of(channel, new)
        patterns.sum_up(review, channel, moments, as_floats(counts))
        visibility.follow(channel, moments)
        if is_kept:
            _add(review, counts_of(review, channel, TOTAL), counts)
            dispersions.follow(review, watch, channel, counts)
    if is_kept:
        watch.intervals += 1
        dispersions.count_block(watch)


@inline
def best_split(review: Review, watch: Watch) -> int:
    """The interval that begins at the likeliest change. Sets `split_ratio` and `evidence`."""
    sums, peaks, scores = (
        as_rows(review.evidence),
        skip(as_rows(review.evidence), 2),
        as_rows(review.scratch),
    )
    for row in range(2):
        sums[row] = peaks[row] = broadcast(0.0)
    for c in range(review.channels):
        _weigh_splits(review, watch, channel_of(review, watch, c))
        for row in range(2):
            score = maximum(scores[_OWN // WIDTH + row], scores[_LINKED // WIDTH + row])
            sums[row], peaks[row] = sums[row] + score, maximum(score, peaks[row])
    for row in range(2 if review.channels > 1 else 0):
        most = 1 + (peaks[row] - 1) / (1 + MANY * math.log(review.channels))
        above = maximum(sums[row] / review.channels - 1, 0.0)
        sums[row] = most + TOGETHER * (1 - 1 / review.channels) * above

    best, most_evidence, starts = 0, 0.0, starts_of(watch)
    for i in range(1, int(watch.intervals)):
        if starts[i] - starts[0] >= LEAST_BEFORE and review.evidence[i] > most_evidence:
            best, most_evidence = i, review.evidence[i]
    if watch.now - starts[best] < LEAST_AFTER:  # an older split would be told with a wrong date
        most_evidence = min(most_evidence, 0.9 * NEEDED * review.needed)
    watch.split_ratio = min(most_evidence / NEEDED, 1e6)
    return best


@inline
def is_convincing(review: Review, watch: Watch) -> bool:
    watch.convinced = watch.convinced + 1 if watch.split_ratio >= review.needed else 0
    return watch.convinced > 1 or watch.split_ratio >= SURE * review.needed


@inline
def most_changed(review: Review, watch: Watch, split: int) -> tuple[int, bool]:
    """The channel that speaks most for a split, and whether it does by its link to the others."""
    best, found = -1.0, (0, False)
    for c in range(review.channels):
        _weigh_splits(review, watch, channel_of(review, watch, c))
        own, linked = review.scratch[_OWN + split], review.scratch[_LINKED + split]
        if max(own, linked) > best:
            best, found = max(own, linked), (c, linked > own)
    return found


@inline
def make_room(review: Review, watch: Watch) -> None:
    """Merge the two intervals whose border has least evidence, and is nearest to others."""
    count, starts, least, border = int(watch.intervals), starts_of(watch), math.inf, 1
    if count < INTERVALS:
        return
    for i in range(1, count - 3):  # the newest are too short to have shown anything
        span = (starts[i + 1] - starts[i - 1]) / (watch.now - starts[i])
        cost = (max(review.evidence[i], 0.0) + 0.3) ** 2 * span
        if cost < least:
            least, border = cost, i
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        _add(review, counts_of(review, channel, border - 1), counts_of(review, channel, border))
        merge(moments_of(channel, border - 1), moments_of(channel, border))
    _remove(review, watch, border, 1)


@inline
def restart(review: Review, watch: Watch, kept_from: int) -> None:
    """Begin a segment, which has the intervals from `kept_from` on."""
    _remove(review, watch, 0, kept_from)
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        sums = counts_of(review, channel, TOTAL)
        for row in range(ROWS * review.tables):
            sums[row] = broadcast(0.0)
        for i in range(int(watch.intervals)):
            _add(review, sums, counts_of(review, channel, i))
        channel.present, channel.blocks = 0.0, channel.blocks if watch.intervals else 0.0
    watch.blocks, watch.banded = min(watch.blocks, dispersions.KEPT), 0.0
    watch.convinced = watch.split_ratio = 0.0


@inline
def _add(review: Review, into: Rows, other: Rows) -> None:
    for row in range(ROWS * review.tables):
        into[row] += other[row]


@shared
def _remove(review: Review, watch: Watch, first: int, count: int) -> None:
    left, starts = int(watch.intervals) - count, starts_of(watch)
    for i in range(first, left):
        starts[i] = starts[i + count]
        for c in range(review.channels):
            channel = channel_of(review, watch, c)
            to, of = counts_of(review, channel, i), counts_of(review, channel, i + count)
            for row in range(ROWS * review.tables):
                to[row] = of[row]
            as_rows(moments_of(channel, i))[0] = as_rows(moments_of(channel, i + count))[0]
    watch.intervals = left


@shared
def _weigh_splits(review: Review, watch: Watch, channel: Channel) -> None:
    """Fill the lists `_OWN` and `_LINKED` with one channel's evidence for each split."""
    count, lists, rows = int(watch.intervals), review.scratch, as_rows(review.scratch)
    for row in range((_APART + _SPLITS) // WIDTH):
        rows[row] = broadcast(0.0)

    # A channel that seldom moves has few patterns to go by.
    trust = math.sqrt(math.sqrt(channel.moving)) * (WALK if visibility.is_walk(channel) else 1.0)
    sums = counts_of(review, channel, TOTAL)
    for table in range(review.tables):
        if table in (SLOPES, LINKS):  # the links have the gaps of all channels
            _count_sides(review, watch, channel, table)
        row, low, high = ROWS * table, broadcast(0.0), broadcast(0.0)
        for i in range(count - 1, 0, -1):
            counts = counts_of(review, channel, i)
            low, high = low + counts[row], high + counts[row + 1]
            per_after, per_before = lists[_PER_AFTER + i], lists[_PER_BEFORE + i]
            apart = distance(low * per_after, (sums[row] - low) * per_before)
            apart += distance(high * per_after, (sums[row + 1] - high) * per_before)
            lists[_APART + i] = total(apart)
        for half in range(2):
            worth = rows[_WORTH // WIDTH + half]
            score = (
                rows[_APART // WIDTH + half]
                * worth
                / dispersions.usual(watch, channel, table, worth)
            )
            if table < LINKS:
                rows[_OWN // WIDTH + half] += minimum(score, TABLE_CAP) * (trust / LINKS)
            else:
                rows[_LINKED // WIDTH + half] = score * (trust / LINKS)


@inline
def _count_sides(review: Review, watch: Watch, channel: Channel, table: int) -> None:
    """Fill the lists of what each split is worth, and of one over the steps on each side."""
    lists, steps, after = review.scratch, steps_in(counts_of(review, channel, TOTAL), table), 0.0
    for i in range(int(watch.intervals) - 1, 0, -1):
        after += steps_in(counts_of(review, channel, i), table)
        before = steps - after
        per_both = 1 / (after * before) if min(after, before) > BLOCK - 0.5 else 0.0
        lists[_PER_AFTER + i], lists[_PER_BEFORE + i] = per_both * before, per_both * after
        lists[_WORTH + i] = after * before / steps if per_both else 0.0
