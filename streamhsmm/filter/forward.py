"""The forward recursion over increasing counts (Chiappa 2014, sections 3.2, 3.4.2 and 3.6)."""

import math

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import largest, maximum, spread, total, where
from streamhsmm.compiled.pointers import Floats, as_floats, as_integers, call, skip
from streamhsmm.compiled.special import exp
from streamhsmm.fields import LARGEST
from streamhsmm.filter.binding import OBSERVE, WEIGH
from streamhsmm.filter.layout import (
    HAZARD,
    REPORT_WORDS,
    WEIGHT,
    Plan,
    Stream,
    as_plan,
    as_report,
    as_stream,
    block_of,
    blocks_in_use,
)
from streamhsmm.filter.pruning import prune
from streamhsmm.filter.renewal import route_renewals
from streamhsmm.filter.reporting import report

NEGLIGIBLE = 1e-280  # a lighter hypothesis counts as impossible, and never turns denormal


@inline
def step(plan: Plan, stream: Stream, x: Floats, results: Floats) -> None:
    """Take in one observation."""
    present = admit_observation(plan, stream, x)
    weighed = present and stream.seen > plan.lead_in

    renew(plan, stream)
    kept = prune(plan, stream)
    log_predictive = weigh(plan, stream, plan.x if weighed else plan.gap, kept)
    observe(plan, stream)
    report(plan, stream, log_predictive if weighed else 0.0, weighed, as_report(results))

    stream.index += 1


@inline
def renew(plan: Plan, stream: Stream) -> None:
    """Each hypothesis gives up its hazard's share of its weight to the newborns."""
    route_renewals(plan, stream)
    for r in range(plan.count):
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, plan.regimes[r], b)
            block[WEIGHT] *= 1 - block[HAZARD]


@inline
def weigh(plan: Plan, stream: Stream, x: Floats, prior_mass: float) -> float:
    """Bayes' rule. Returns log p(x | earlier observations)."""
    blocks = blocks_in_use(stream)
    peaks = spread(-math.inf)
    for r in range(plan.count):
        regime = plan.regimes[r]
        call(regime.callback, WEIGH, regime, stream, x)
        for b in range(blocks):
            possible = block_of(stream, regime, b)[WEIGHT] > 0.0
            peaks = maximum(where(possible, regime.log_densities[b], -math.inf), peaks)
    peak = largest(peaks)
    if peak == -math.inf:  # no hypothesis allows x, so it cannot tell them apart
        _rescale(plan, stream, 1 / prior_mass)
        return peak

    masses = spread(0.0)
    for r in range(plan.count):
        regime = plan.regimes[r]
        for b in range(blocks):
            block = block_of(stream, regime, b)
            likelihood = exp(regime.log_densities[b] - peak)
            block[WEIGHT] = where(block[WEIGHT] > 0.0, block[WEIGHT] * likelihood, 0.0)
            masses += block[WEIGHT]
    mass = total(masses)
    _rescale(plan, stream, 1 / mass)
    return peak + math.log(mass / prior_mass)


@inline
def _rescale(plan: Plan, stream: Stream, factor: float) -> None:
    for r in range(plan.count):
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, plan.regimes[r], b)
            weight = block[WEIGHT] * factor
            block[WEIGHT] = where(weight > NEGLIGIBLE, weight, 0.0)


@inline
def observe(plan: Plan, stream: Stream) -> None:
    """Let the families remember the observation across segments."""
    for r in range(plan.count):
        regime = plan.regimes[r]
        if regime.owns_context:
            call(regime.callback, OBSERVE, regime, stream, plan.x)


@inline
def admit_observation(plan: Plan, stream: Stream, x: Floats) -> bool:
    """Copy `x` to `plan.x` within the bounds that kernels handle. Says whether it has a value."""
    present = False
    for channel in range(plan.channels):
        value = x[channel]
        plan.x[channel] = math.copysign(LARGEST, value) if abs(value) > LARGEST else value
        present |= not math.isnan(value)
    if stream.seen <= plan.lead_in:  # nothing can have changed before there is evidence
        stream.anchor = stream.index
    if plan.waits and stream.seen == 0:
        stream.filled = 0
    stream.seen += present
    return present


def run(plan_at: int, streams_at: int, stride: int, xs_at: int, results_at: int, n: int) -> None:
    """Filter n observations. The i-th belongs to the stream at address streams[i * stride]."""
    plan, streams = as_plan(plan_at), as_integers(streams_at)
    words = REPORT_WORDS + plan.count + 2 * plan.channels
    for i in range(n):
        x, results = (
            skip(as_floats(xs_at), i * plan.channels),
            skip(as_floats(results_at), i * words),
        )
        step(plan, as_stream(streams[i * stride]), x, results)
