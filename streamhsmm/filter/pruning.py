"""Make room in each regime for its newborn hypothesis."""

import math

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import (
    WIDTH,
    broadcast,
    count_from,
    minimum,
    shift_in,
    smallest,
    where,
)
from streamhsmm.compiled.special import tag_of, tagged
from streamhsmm.filter.layout import (
    AGE,
    HAZARD,
    ORIGIN,
    STATS,
    WEIGHT,
    Plan,
    RegimePlan,
    Stream,
    block_of,
    blocks_in_use,
    value_of,
)
from streamhsmm.filter.renewal import MERGE, couple, hazard_at


@inline
def prune(plan: Plan, stream: Stream, sums: bool) -> float:
    """Free a slot in each regime and admit the newborn. Returns the mass that is dropped.

    A merged pair weighs its sum, or without `sums` its maximum, as the best path needs.
    """
    dropped, full = 0.0, stream.filled == plan.slots
    stream.filled += not full
    for r in range(plan.count):
        regime = plan.regimes[r]
        freed, joined = stream.filled - 1, -1
        if full and plan.drops:
            freed = _lightest(stream, regime)
            dropped += value_of(stream, regime, WEIGHT, freed)
        elif full:
            joined = _closest_neighbours(stream, regime)
            younger = value_of(stream, regime, WEIGHT, joined - 1)
            freed = joined - (younger <= value_of(stream, regime, WEIGHT, joined))
        regime.joined = joined if sums else -1
        if regime.joined >= 0:
            couple(plan, stream, MERGE, r)
        _admit_newborn(stream, regime, freed, plan.regimes[regime.origin].label)
    return dropped


@inline
def _closest_neighbours(stream: Stream, regime: RegimePlan) -> int:
    """The older slot of the pair whose merger moves least weight over the least relative age."""
    least, before_weight, before_age = broadcast(math.inf), broadcast(0.0), broadcast(0.0)
    for b in range(blocks_in_use(stream)):
        block, slot = block_of(stream, regime, b), count_from(b * WIDTH)
        weight, age = block[WEIGHT], block[AGE]
        younger_age = shift_in(before_age, age)
        distance = (age - younger_age) / (age + younger_age)
        cost = tagged(minimum(shift_in(before_weight, weight), weight) * distance, b * WIDTH)
        least = minimum(where((slot > 0.0) & (slot < stream.filled), cost, math.inf), least)
        before_weight, before_age = weight, age
    return max(tag_of(smallest(least)), 1)


@inline
def _lightest(stream: Stream, regime: RegimePlan) -> int:
    least = broadcast(math.inf)
    for b in range(blocks_in_use(stream)):
        weight = tagged(block_of(stream, regime, b)[WEIGHT], b * WIDTH)
        least = minimum(where(count_from(b * WIDTH) < stream.filled, weight, math.inf), least)
    return tag_of(smallest(least))


@inline
def _admit_newborn(stream: Stream, regime: RegimePlan, freed: int, source: int) -> None:
    """Move the slots below `freed` up by one, put the newborn in slot 0, and age them all.

    Slot `regime.joined`, if there is one, takes the weight of both neighbours.
    """
    before_weight, before_age = broadcast(regime.entering), broadcast(0.0)
    before_origin = broadcast(source)
    for b in range(blocks_in_use(stream)):
        block, slot = block_of(stream, regime, b), count_from(b * WIDTH)
        weight, age, origin = block[WEIGHT], block[AGE], block[ORIGIN]
        moves, younger = slot <= freed, shift_in(before_weight, weight)
        block[WEIGHT] = where(
            slot == regime.joined, younger + weight, where(moves, younger, weight)
        )
        block[AGE] = where(moves, shift_in(before_age, age), age) + 1
        block[HAZARD] = hazard_at(regime, block[AGE])
        block[ORIGIN] = where(moves, shift_in(before_origin, origin), origin)
        before_weight, before_age, before_origin = weight, age, origin
    # Oldest block first, so that each still finds its younger neighbour unmoved. Adding 0 stops
    # LLVM from using a masked store, which would stall the load that follows it.
    for b in range(freed // WIDTH, -1, -1):
        block, moves = block_of(stream, regime, b), count_from(b * WIDTH) <= freed
        before = block_of(stream, regime, b - 1) if b else regime.newborn
        for row in range(STATS, regime.rows):
            block[row] = where(moves, shift_in(before[row], block[row]), block[row]) + 0.0
