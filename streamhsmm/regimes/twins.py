"""Merge regimes that prove to be one."""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, Lanes, broadcast, maximum
from streamhsmm.compiled.pointers import Rows, skip
from streamhsmm.filter.layout import Plan, Stream
from streamhsmm.regimes import laws
from streamhsmm.regimes.layout import (
    COUNT,
    NOBODY,
    Learner,
    at,
    bank_block,
    entry_of,
    habit_of,
    head_of,
    lane_of,
    size_of,
)
from streamhsmm.regimes.moments import blend, level_of, pour
from streamhsmm.regimes.renewal import count_length
from streamhsmm.regimes.roster import exchange, rebuild, regime_in, release

TWINS = 0.025  # nats a value that are lost by pooling two regimes, under which they are one
TWIN_CHANNELS = 4.0  # that many a channel, for up to this many channels
TWIN_VISITS = 0.65  # or nats in a whole visit
APART = 16.0  # the squared step between levels, over their two variances, that twins never show
MANY = 1e4  # a count at which a law is as good as known


@shared
def merge_twin(plan: Plan, learner: Learner, stream: Stream) -> None:
    """Merge the present regime with one that the evidence could hardly tell from it."""
    head = head_of(learner, stream)
    own, least = int(head.slot), learner.group * (learner.lags + 1) + 4
    entry, bank = entry_of(learner, stream, own), learner.current
    if plan.count < 3:
        return
    own_count = lane_of(bank_block(learner, stream, bank, own), COUNT, own)
    weight = 0.0
    for c in range(learner.channels):
        habit = habit_of(learner, stream, c)
        weight += habit.on_error + habit.on_level + habit.on_move
    weight *= min(TWIN_CHANNELS / learner.channels, 1.0)
    own_visit = max(entry.lengths / max(entry.ended, 1.0), stream.index - head.began)
    losses, own_block = learner.scores, bank_block(learner, stream, bank, own)
    for b in range(learner.banks):
        block = bank_block(learner, stream, bank, b * WIDTH)
        losses[b] = pooling_loss(learner, stream, block, own_block, own, 0.0)
    for r in range(1, plan.count):
        slot = plan.regimes[r].label
        other = entry_of(learner, stream, slot)
        count = lane_of(bank_block(learner, stream, bank, slot), COUNT, slot)
        lost = lane_of(losses, slot // WIDTH, slot)
        visit = min(other.lengths / other.ended if other.ended >= 1 else count, count, own_visit)
        is_twin = min(count, own_count) >= least and (
            lost < TWINS * weight or lost * visit < TWIN_VISITS
        )
        may_merge = slot != own and not (other.given and entry.given)
        if is_twin and may_merge and not _are_apart(learner, stream, slot, own):
            elder = other.given != 0 or (not entry.given and other.identity < entry.identity)
            head.regrets += 1
            if elder:
                exchange(learner, stream, plan.regimes[r], regime_in(plan, own))
            _absorb(plan, learner, stream, slot if elder else own, own if elder else slot)
            return


@inline
def _are_apart(learner: Learner, stream: Stream, slot: int, other: int) -> bool:
    """Pooling cannot tell, since one law with a root near 1 would forecast at both levels."""
    apart = False
    for c in range(learner.channels):
        one, two = level_of(learner, stream, slot, c), level_of(learner, stream, other, c)
        variance = one[1] + two[1] + habit_of(learner, stream, c).least_level
        apart |= (one[0] - two[0]) ** 2 > APART * variance
    return apart


@shared
def pooling_loss(
    learner: Learner, stream: Stream, block: Rows, other: Rows, slot: int, on_level: float
) -> Lanes:
    """The nats a value that each lane of a block would lose, if pooled evenly with one of `other`.

    `on_level` is added to the weight of levels in the evidence. It overwrites `learner.laws`.
    """
    lost = broadcast(0.0)
    for halves in range(3):  # of the other in the mixture
        for group in range(learner.groups):
            start, width = group * learner.rows, size_of(learner, group) * (learner.lags + 1)
            own, theirs = skip(block, start), skip(other, start)
            kept = (1 - halves / 2) * MANY / maximum(own[COUNT], 1.0)
            added = broadcast(halves / 2 * MANY / max(lane_of(theirs, COUNT, slot), 1.0))
            blend(skip(learner.mixed, start), own, kept, theirs, slot, added, width)
        laws.estimate(learner, stream, learner.mixed, learner.laws)
        entropy = laws.entropy(learner, stream, learner.laws, on_level)
        lost += entropy if halves == 1 else -0.5 * entropy
    return lost


@inline
def _absorb(plan: Plan, learner: Learner, stream: Stream, slot: int, twin: int) -> None:
    head = head_of(learner, stream)
    entry, other = entry_of(learner, stream, slot), entry_of(learner, stream, twin)
    settled = bank_block(learner, stream, learner.settled, slot)
    pour(learner, settled, slot, 1.0, bank_block(learner, stream, learner.settled, twin), twin, 1.0)
    counts, size = at(stream, learner.transitions), learner.capacity
    between = counts[slot * size + twin] + counts[twin * size + slot]
    entry.visits = max(entry.visits + other.visits - between, 1.0)
    entry.steps, entry.last_seen = entry.steps + other.steps, stream.index - 1
    if head.slot_before in (slot, twin):  # the present segment began with that one
        head.began = head.began_before
    if between:  # their segments were pieces of longer ones
        entry.ended = entry.lengths = entry.squares = 0.0
    else:
        entry.ended, entry.lengths = entry.ended + other.ended, entry.lengths + other.lengths
        entry.squares += other.squares
        count_length(learner, stream, slot, 0.0, 0.0)
    head.slot, head.slot_before = slot, NOBODY
    release(plan, learner, stream, twin, slot)
    rebuild(learner, stream, slot)
