"""Kernels that record the forward pass in a trellis, and run backward over the hypotheses it kept.

Pruning is just one more step of a Markov chain over slots, in which two neighbours lead to one. So
the posterior of a merged slot is shared between them as their weights were, and the smoothed
probabilities are exact for the mass that the filter carried.
"""

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import (
    WIDTH,
    Lanes,
    bits_of,
    broadcast,
    count_from,
    shift_out,
    total,
    where,
)
from streamhsmm.compiled.pointers import (
    Floats,
    Integers,
    Rows,
    Struct,
    as_floats,
    as_integers,
    as_rows,
    pointer_to,
    skip,
)
from streamhsmm.filter.forward import advance
from streamhsmm.filter.intake import label_at
from streamhsmm.filter.layout import (
    AGE,
    HAZARD,
    STATS,
    WEIGHT,
    Plan,
    RegimePlan,
    Stream,
    as_plan,
    as_stream,
    block_of,
    blocks_in_use,
    value_of,
)
from streamhsmm.filter.renewal import is_new, route_renewals

_SLIGHT = 1e-13  # a less probable segment is left out of the counts


class BackwardPass(Struct):
    """A trellis, and what a backward pass over it finds.

    A record is a copy of the stream's state, then each regime's `joined`. The trellis is a ring.
    """

    trellis: Floats
    records: int
    record_words: int
    state_words: int
    blocks: int
    log_likelihood: float
    posterior: Rows  # P(hypothesis | everything), as (regime, block), at the record reached
    ending: Rows  # P(hypothesis, and its segment ends there | everything)
    ratios: Floats  # for each regime, its newborn's posterior over its prior
    # For each step of the pass.
    regime_probs: Floats
    renewal_probs: Floats
    # Expected counts, for EM, if `longest` is not 0.
    longest: int
    keeps_flows: int
    flows: Floats  # for each step of the pass, P(a renewal from, to)
    first: Floats  # of segments that start the stream, by regime
    renewals: Floats  # (from, to)
    ended: Floats  # (regime, age)
    grain: float  # lighter segments are pooled, and listed as one of them
    pooled: Floats
    listed: Integers  # for each regime whose family has `stats`, how many segments
    segments: Floats  # (regime, row, segment): as in a block, with the posterior for a weight
    segment_rows: int
    room: int  # for segments, in each regime


as_backward_pass = pointer_to(BackwardPass)


def record(
    plan_at: int, back_at: int, stream_at: int, xs_at: int, labels_at: int, first: int, n: int
) -> None:
    """Filter n observations, and unless `first` is negative, record them from there on."""
    plan, back, stream = as_plan(plan_at), as_backward_pass(back_at), as_stream(stream_at)
    for i in range(n):
        x = skip(as_floats(xs_at), i * plan.channels)
        back.log_likelihood += advance(plan, stream, x, label_at(labels_at, i))[0]
        if first >= 0:
            copy = record_of(back, first + i)
            for row in range(back.state_words // WIDTH):
                as_rows(copy)[row] = as_rows(stream)[row]
            for r in range(plan.count):
                joined_of(back, copy)[r] = plan.regimes[r].joined


def run_backward(plan_at: int, back_at: int, last: int, n: int, at: int) -> None:
    """Take `posterior` n records back from `last`, and report those steps from row `at` on."""
    plan, back = as_plan(plan_at), as_backward_pass(back_at)
    for i in range(at + n - 1, at - 1, -1):
        number = last - (at + n - 1 - i)
        later, earlier = record_of(back, number), record_of(back, number - 1)
        renewal = 0.0
        for r in range(plan.count):
            mass, posterior = broadcast(0.0), skip(back.posterior, r * back.blocks)
            for b in range(blocks_in_use(later)):
                mass += posterior[b]
            back.regime_probs[i * plan.count + r] = total(mass)
            renewal += as_floats(posterior)[0]
        back.renewal_probs[i] = renewal
        _step_back(plan, back, earlier, joined_of(back, later), i)


@inline
def _step_back(plan: Plan, back: BackwardPass, stream: Stream, joined: Integers, i: int) -> None:
    if stood_still(plan, stream):
        return
    route_renewals(plan, stream)
    for r in range(plan.count):
        regime, newborn = plan.regimes[r], as_floats(skip(back.posterior, r * back.blocks))[0]
        back.ratios[r] = newborn / regime.entering if newborn > 0 else 0.0
        if back.longest and is_new(stream):
            back.first[r] += back.ratios[r] * regime.initial
    for r in range(plan.count):
        regime, onward = plan.regimes[r], 0.0
        for to in range(plan.count):
            flow = plan.regimes[to].arrivals[r] * back.ratios[to]
            onward += flow
            if back.longest:
                back.renewals[r * plan.count + to] += regime.leaving * flow
            if back.keeps_flows:
                back.flows[(i * plan.count + r) * plan.count + to] = regime.leaving * flow
        _share_back(back, stream, regime, r, joined[r], onward)
        if back.longest:
            _count_endings(back, stream, regime, r)


@inline
def _share_back(
    back: BackwardPass, stream: Stream, regime: RegimePlan, r: int, joined: int, onward: float
) -> None:
    """A hypothesis either went on, into the slot that pruning gave it, or ended."""
    posterior, ending = skip(back.posterior, r * back.blocks), skip(back.ending, r * back.blocks)
    pair = 0.0
    if joined < 0:
        joined = back.blocks * WIDTH + 1
    else:
        pair = surviving(stream, regime, joined - 1) + surviving(stream, regime, joined)
    per_pair = 1 / pair if pair > 0 else 0.0
    for b in range(blocks_in_use(stream)):
        block, slot = block_of(stream, regime, b), count_from(b * WIDTH)
        after = posterior[b + 1] if b + 1 < back.blocks else broadcast(0.0)
        later = where(slot < joined, shift_out(posterior[b], after), posterior[b])
        paired = (slot == joined) | (slot == joined - 1)
        share = where(paired, block[WEIGHT] * (1 - block[HAZARD]) * per_pair, 1.0)
        ending[b] = _if_held(block, block[WEIGHT] * block[HAZARD] * onward)
        posterior[b] = _if_held(block, later * share + ending[b])


@inline
def _count_endings(back: BackwardPass, stream: Stream, regime: RegimePlan, r: int) -> None:
    ending, room = skip(back.ending, r * back.blocks), back.room
    for b in range(blocks_in_use(stream)):
        if not bits_of(ending[b] > _SLIGHT):
            continue
        block = as_floats(block_of(stream, regime, b))
        for lane in range(WIDTH):
            weight, age = as_floats(ending)[b * WIDTH + lane], block[AGE * WIDTH + lane]
            back.ended[r * back.longest + min(int(age), back.longest - 1)] += weight
            if regime.stats_per_part and weight > _SLIGHT:
                if weight < back.grain:
                    back.pooled[r] += weight
                    if back.pooled[r] < back.grain:
                        continue
                    weight = back.grain
                    back.pooled[r] -= weight
                column = skip(back.segments, r * back.segment_rows * room + back.listed[r])
                column[WEIGHT * room], column[AGE * room] = weight, age
                for row in range(STATS, regime.rows):
                    column[row * room] = block[row * WIDTH + lane]
                back.listed[r] += 1


@inline
def stood_still(plan: Plan, stream: Stream) -> bool:
    """Whether the next step changes nothing, since the stream is waiting for its first value."""
    return plan.waits != 0 and stream.seen == 0 and stream.filled > 0


@inline
def _if_held(block: Rows, value: Lanes) -> Lanes:
    return where(block[WEIGHT] > 0.0, value, 0.0)


@inline
def surviving(stream: Stream, regime: RegimePlan, slot: int) -> float:
    return value_of(stream, regime, WEIGHT, slot) * (1 - value_of(stream, regime, HAZARD, slot))


@inline
def record_of(back: BackwardPass, number: int) -> Stream:
    return as_stream(skip(back.trellis, number % back.records * back.record_words))


@inline
def joined_of(back: BackwardPass, record: Stream) -> Integers:
    return skip(as_integers(record), back.state_words)
