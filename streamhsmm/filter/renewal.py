"""When segments end, and which regime follows."""

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, bits_of, broadcast, gather, minimum, total, where
from streamhsmm.compiled.pointers import call
from streamhsmm.filter.layout import (
    HAZARD,
    WEIGHT,
    Plan,
    RegimePlan,
    Stream,
    block_of,
    blocks_in_use,
)

ROUTE, MERGE = range(2)


@inline
def couple(plan: Plan, stream: Stream, task: int, r: int) -> None:
    if plan.couple:
        call(plan.couple, task, plan, stream, r)


@inline
def hazard_at(regime: RegimePlan, age: Lanes) -> Lanes:
    """`Hazards.at`, for a block."""
    hazard = broadcast(regime.limit)
    if regime.scale != 0:
        hazard += regime.scale / (age + regime.offset)
    listed = age <= regime.table_length
    if bits_of(listed):
        hazard = where(listed, gather(regime.table, minimum(age, regime.table_length) - 1), hazard)
    return where(age < regime.minimum, 0.0, hazard)


@inline
def is_new(stream: Stream) -> bool:
    """Whether the next observation is the stream's first."""
    return stream.index == 0 or stream.filled == 0


@inline
def route_renewals(plan: Plan, stream: Stream) -> None:
    """Set each regime's `leaving`, `entering` and `origin`, and the plan's `goes_on`."""
    couple(plan, stream, ROUTE, 0)
    goes_on = 1.0
    for r in range(plan.count):
        leaving = broadcast(0.0)
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, plan.regimes[r], b)
            leaving += block[WEIGHT] * block[HAZARD]
        plan.regimes[r].leaving = total(leaving)
        goes_on -= plan.regimes[r].leaving * plan.regimes[r].final
    for r in range(plan.count):
        regime = plan.regimes[r]
        entering, heaviest, origin = 0.0, 0.0, r
        for source in range(plan.count):
            flow = plan.regimes[source].leaving * regime.arrivals[source]
            entering += flow
            origin = source if flow > heaviest else origin
            heaviest = max(heaviest, flow)
        regime.entering = entering + regime.initial if is_new(stream) else entering
        regime.origin = origin
    plan.goes_on = goes_on
