"""Keep the list of regimes: learn each from its segments, and found and forget them.

Learning is online EM with hard assignments (Cappé 2011; Bietti, Bach and Cont 2015). A window
joins the present regime's moments at once. While it is in the ring, a change that is found late can
still take it back: that regime is then rebuilt from its settled moments and the ring.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, broadcast, where
from streamhsmm.compiled.pointers import Floats, as_floats
from streamhsmm.filter.layout import AGE, WEIGHT, Plan, RegimePlan, Stream, block_of, value_of
from streamhsmm.regimes.layout import (
    COUNT,
    FREE,
    NOBODY,
    RECENT,
    Entry,
    Learner,
    at,
    bank_block,
    candidate_block,
    entry_of,
    head_of,
    lane_of,
    only,
    trial_of,
)
from streamhsmm.regimes.moments import add_window, pour
from streamhsmm.regimes.renewal import count_length, list_regimes

REGRET_FADES = 5e-5


@inline
def learn(learner: Learner, stream: Stream) -> None:
    """Give the ring's newest window to the present regime, and settle its oldest."""
    head, slots = head_of(learner, stream), at(stream, learner.slots)
    slot, newest = int(head.slot), stream.seen - 1
    slots[newest % RECENT], at(stream, learner.indices)[newest % RECENT] = slot, stream.index - 1
    block = bank_block(learner, stream, learner.current, slot)
    taken = where(is_whole(learner, slots, newest), only(slot), 0.0)
    add_window(learner, stream, block, newest, taken)
    leaving = _oldest(learner, stream) - 1
    if is_whole(learner, slots, leaving):
        owner = int(slots[leaving % RECENT])
        block = bank_block(learner, stream, learner.settled, owner)
        add_window(learner, stream, block, leaving, only(owner))
    entry = entry_of(learner, stream, slot)
    entry.steps, entry.last_seen = entry.steps + 1, stream.index - 1
    head.regrets *= 1 - REGRET_FADES if head.regrets > 1e-3 else 0.0


@inline
def _oldest(learner: Learner, stream: Stream) -> int:
    """The first position whose window is not yet settled."""
    return stream.seen - RECENT + learner.lags + 1


@inline
def is_whole(learner: Learner, slots: Floats, position: int) -> bool:
    """Whether a window lies in one segment, of a regime that is still known."""
    whole = position >= learner.lags and slots[position % RECENT] != NOBODY
    for lag in range(1, learner.lags + 1):
        whole &= slots[(position - lag) % RECENT] == slots[position % RECENT]
    return whole


@shared
def rebuild(learner: Learner, stream: Stream, slot: int) -> None:
    slots, block = at(stream, learner.slots), bank_block(learner, stream, learner.current, slot)
    pour(learner, block, slot, 0.0, bank_block(learner, stream, learner.settled, slot), slot, 1.0)
    for position in range(_oldest(learner, stream), stream.seen):
        if slots[position % RECENT] == slot and is_whole(learner, slots, position):
            add_window(learner, stream, block, position, only(slot))


@shared
def found(plan: Plan, learner: Learner, stream: Stream, best: int, identity: float) -> int:
    """Make a regime of the candidates, of which `best` is the heaviest. Returns its slot."""
    slot, candidates = enrol(plan, learner, stream, identity), plan.regimes[0]

    # What the ring does not hold of the candidate's values is settled already.
    block, age = candidate_block(learner, stream, best), value_of(stream, candidates, AGE, best)
    earlier = 1 - min(age, RECENT) / max(lane_of(block, COUNT, best), 1.0)
    settled = bank_block(learner, stream, learner.settled, slot)
    pour(learner, settled, slot, 0.0, block, best, max(earlier, 0.0))
    exchange(learner, stream, candidates, regime_in(plan, slot))
    for b in range(learner.blocks):
        block_of(stream, candidates, b)[WEIGHT] = broadcast(0.0)
    return slot


@shared
def enrol(plan: Plan, learner: Learner, stream: Stream, identity: float) -> int:
    """Give a slot to a regime of which nothing is known yet. With `FREE`, it takes a new name."""
    head, slot = head_of(learner, stream), _least_useful(learner, stream)
    entry = entry_of(learner, stream, slot)
    if entry.identity != FREE:
        release(plan, learner, stream, slot, learner.capacity)
    for word in range(_ENTRY_WORDS):
        as_floats(entry)[word] = 0.0
    entry.identity = head.next_number if identity == FREE else identity
    head.next_number += identity == FREE
    entry.given, head.births = identity != FREE, head.births + 1
    list_regimes(plan, learner, stream)
    for b in range(learner.blocks):
        ages = block_of(stream, plan.regimes[0], b)[AGE]
        block_of(stream, regime_in(plan, slot), b)[AGE] = ages
    return slot


@inline
def _least_useful(learner: Learner, stream: Stream) -> int:
    """A free slot, or else that of the regime seen least and longest ago. Named ones go last."""
    least, found = math.inf, 0
    for slot in range(learner.capacity):
        entry = entry_of(learner, stream, slot)
        use = math.log1p(entry.steps * entry.visits / (stream.index - entry.last_seen))
        use = -1.0 if entry.identity == FREE else use + 1e3 * entry.given
        if use < least and slot != head_of(learner, stream).slot:
            least, found = use, slot
    return found


@shared
def switch(plan: Plan, learner: Learner, stream: Stream, slot: int, began: float) -> None:
    """Take the stream to have been in this regime since `began`."""
    head, counts, size = head_of(learner, stream), at(stream, learner.transitions), learner.capacity
    old, before = int(head.slot), int(head.slot_before)
    left, entered = entry_of(learner, stream, old), entry_of(learner, stream, slot)
    if began > head.began:
        if head.renewals:  # the first segment's start was not seen
            count_length(learner, stream, old, began - head.began, 1.0)
        counts[old * size + slot] += 1
        head.renewals += 1
        head.slot_before, head.began_before, head.began = old, head.began, began
    else:  # the last switch was a mistake
        began = head.began
        left.visits -= 1
        if before != NOBODY:
            counts[before * size + old] -= 1
            counts[before * size + slot] += before != slot
        if before == slot:
            head.renewals -= 1
            if head.renewals:
                count_length(learner, stream, slot, began - head.began_before, -1.0)
            head.began, head.slot_before = head.began_before, NOBODY
            entered.visits -= 1
    head.slot, entered.visits, entered.last_seen = slot, entered.visits + 1, stream.index - 1
    moved = min(stream.index - began, left.steps)
    left.steps, entered.steps = left.steps - moved, entered.steps + moved

    slots, indices = at(stream, learner.slots), at(stream, learner.indices)
    for position in range(max(_oldest(learner, stream), 0), stream.seen):
        if indices[position % RECENT] >= began:
            slots[position % RECENT] = slot
    rebuild(learner, stream, slot)
    if left.visits < 1 and not left.given:
        release(plan, learner, stream, old, slot)
    else:
        rebuild(learner, stream, old)


@shared
def release(plan: Plan, learner: Learner, stream: Stream, slot: int, heir: int) -> None:
    """Free a slot. Its weight goes to another, or to the candidates, and its past to another."""
    head, counts, size = head_of(learner, stream), at(stream, learner.transitions), learner.capacity
    mass, regime, successor = 0.0, regime_in(plan, slot), regime_in(plan, heir)
    for place in range(stream.filled):
        mass += value_of(stream, regime, WEIGHT, place)
    for b in range(learner.blocks):
        block_of(stream, regime, b)[WEIGHT] = broadcast(0.0)
    best = heaviest(stream, successor, 0.0)
    block = block_of(stream, successor, best // WIDTH)
    block[WEIGHT] += where(only(best) > 0.0, mass, 0.0)

    for other in range(size):
        if heir < size and other != heir:
            counts[heir * size + other] += counts[slot * size + other]
            counts[other * size + heir] += counts[other * size + slot]
        counts[slot * size + other] = counts[other * size + slot] = 0.0
    heir, slots = heir if heir < size else NOBODY, at(stream, learner.slots)
    for position in range(RECENT):
        slots[position] = heir if slots[position] == slot else slots[position]
    head.slot_before = NOBODY if head.slot_before == slot else head.slot_before
    head.announced = head.slot if head.announced == slot else head.announced
    entry_of(learner, stream, slot).identity = FREE
    trial = trial_of(learner, stream)
    trial.slot = NOBODY if trial.slot == slot else trial.slot
    list_regimes(plan, learner, stream)


@inline
def exchange(learner: Learner, stream: Stream, one: RegimePlan, other: RegimePlan) -> None:
    for b in range(learner.blocks):
        first, second = block_of(stream, one, b), block_of(stream, other, b)
        for row in (WEIGHT, AGE):
            first[row], second[row] = second[row], first[row]


@inline
def regime_in(plan: Plan, slot: int) -> RegimePlan:
    """The filter's regime for a slot, and the candidates for any other number."""
    r = plan.count - 1
    while r and plan.regimes[r].label != slot:
        r -= 1
    return plan.regimes[r]


@shared
def heaviest(stream: Stream, regime: RegimePlan, least_age: float) -> int:
    """The filter's slot for the heaviest hypothesis of at least this age, or else the oldest."""
    best, most = stream.filled - 1, 0.0
    for slot in range(stream.filled):
        weight = value_of(stream, regime, WEIGHT, slot)
        if weight > most and value_of(stream, regime, AGE, slot) >= least_age:
            best, most = slot, weight
    return best


_ENTRY_WORDS = len(Entry.__annotations__)
