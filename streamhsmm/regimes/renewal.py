"""When segments end, and which regime follows, by the segments that have ended so far."""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, broadcast, gather, maximum, minimum, total, where
from streamhsmm.compiled.pointers import Floats
from streamhsmm.compiled.special import log
from streamhsmm.filter.layout import AGE, HAZARD, WEIGHT, Plan, Stream, block_of, blocks_in_use
from streamhsmm.regimes.layout import BINS, FREE, Learner, at, entry_of, head_of

# Before any of its segments has ended, a regime's hazard is the first over age plus the second.
FIRST_SCALE, FIRST_OFFSET = 0.75, 40.0
NEVER = 1e-12  # the hazard of a segment that is younger than one movement of its feed
FIRST_VISIT = 3.3  # movements that a first visit must last

SHORTEST, LONGEST = -3.0, 2.0  # a table covers these logs of age over the mean
LEAST_VARIATION = 0.004  # the squared coefficient of variation that a table can show
SHAPE_PRIOR = 0.3  # segments
TRANSITION_PRIOR = 0.3
SLIGHT = 1e-5  # renewals that are this much less likely than others are left out
NOVELTY = 0.45  # P(a renewal enters a new regime), over the share that have so far
REGRET = 1.0  # nats by which that falls for each recent birth of a twin


@inline
def list_regimes(plan: Plan, learner: Learner, stream: Stream) -> None:
    """Point the filter at the candidates, and after them at the known regimes."""
    plan.count = 1
    for slot in range(learner.capacity):
        if entry_of(learner, stream, slot).identity != FREE:
            regime = plan.regimes[plan.count]
            regime.blocks_start = learner.hypotheses // WIDTH + slot * learner.blocks * regime.rows
            regime.label, plan.count, learner.banks = slot, plan.count + 1, slot // WIDTH + 1


@shared
def route(plan: Plan, learner: Learner, stream: Stream) -> None:
    """Set each regime's `entering`: a renewal enters another known regime, or a new one."""
    head = head_of(learner, stream)
    novelty = min(NOVELTY * head.births / (head.renewals + 2), 0.5)
    novelty *= math.exp(-REGRET * min(head.regrets, 20.0)) if head.regrets else 1.0
    most = 0.0
    for r in range(plan.count):
        regime, leaving = plan.regimes[r], broadcast(0.0)
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, regime, b)
            leaving += block[WEIGHT] * block[HAZARD]
        regime.entering, regime.leaving = 0.0, total(leaving)
        most = max(regime.leaving, most)
    for r in range(plan.count):
        flow = plan.regimes[r].leaving
        if flow < SLIGHT * most:
            continue
        # The candidates have a label past the last slot, and no counts of their own.
        start = learner.transitions + plan.regimes[r].label * learner.capacity
        counts, seen = at(stream, start), 0.0
        for to in range(1, plan.count):
            seen += _count(counts, plan.regimes[to].label, r, to)
        plan.regimes[0].entering += flow * novelty if seen else flow
        flow *= (1 - novelty) / max(seen, TRANSITION_PRIOR)
        for to in range(1, plan.count):
            plan.regimes[to].entering += flow * _count(counts, plan.regimes[to].label, r, to)


@inline
def _count(counts: Floats, slot: int, source: int, to: int) -> float:
    return 0.0 if source == to else TRANSITION_PRIOR + (counts[slot] if source else 0.0)


@shared
def set_hazards(plan: Plan, learner: Learner, stream: Stream) -> None:
    """Give every hypothesis the hazard of its age."""
    stretch = head_of(learner, stream).stretch
    for r in range(plan.count):
        regime = plan.regimes[r]
        entry = entry_of(learner, stream, regime.label if r else 0)
        table = at(stream, learner.hazards + regime.label * BINS)
        least = stretch * (FIRST_VISIT if r and entry.visits < 2 and not entry.given else 1.0)
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, regime, b)
            age = maximum(block[AGE], 1.0)
            hazard = FIRST_SCALE / (age + FIRST_OFFSET)
            if r and entry.ended >= 1:
                mean = entry.lengths / entry.ended
                place = (log(age * (1 / mean)) - SHORTEST) * (BINS / (LONGEST - SHORTEST))
                hazard = gather(table, minimum(maximum(place, 0.0), BINS - 1.0))
                hazard = where(place < BINS, hazard, 1 / (age + mean))
            block[HAZARD] = where(age + 4 < least, NEVER, hazard)


@shared
def count_length(learner: Learner, stream: Stream, slot: int, length: float, times: float) -> None:
    """Count a whole segment, or with `times` of -1 take it back."""
    entry = entry_of(learner, stream, slot)
    entry.ended += times
    entry.lengths += times * length
    entry.squares += times * length * length
    if entry.ended >= 1:
        mean, shape = gamma_law(entry.ended, entry.lengths, entry.squares)
        tabulate(at(stream, learner.hazards + slot * BINS), entry.ended, mean, shape)


@inline
def gamma_law(count: float, lengths: float, squares: float) -> tuple[float, float]:
    """The mean length, and the shape, which is 1 until lengths can be compared."""
    mean = max(lengths / count, 1.0)
    variation = (squares / (mean * mean) - count + SHAPE_PRIOR) / (count - 1 + SHAPE_PRIOR)
    return mean, 1 / max(variation, LEAST_VARIATION)


@shared
def tabulate(table: Floats, count: float, mean: float, shape: float) -> None:
    """The hazards of a gamma law, mixed with a heavy tail that is worth one segment in `count`."""
    step, mass = (LONGEST - SHORTEST) / BINS, 0.0
    for i in range(BINS):
        place = SHORTEST + (i + 0.5) * step
        table[i] = math.exp(shape * (place - math.exp(place) + 1))
        mass += table[i]
    beyond = 0.0
    for i in range(BINS - 1, -1, -1):
        age = mean * math.exp(SHORTEST + (i + 0.5) * step)
        here, heavy = count * table[i] / mass, mean / (mean + age)
        ending = here / (age * step) + heavy / (age + mean)
        table[i], beyond = min(ending / (beyond + here / 2 + heavy), 0.5), beyond + here
