"""The forward recursion over increasing counts (Chiappa 2014, sections 3.2, 3.4.2 and 3.6)."""

import functools
import math
from collections.abc import Callable

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import broadcast, largest, maximum, total, where
from streamhsmm.compiled.pointers import Floats, call, pointer_to, skip
from streamhsmm.compiled.special import exp, log
from streamhsmm.filter.binding import WEIGH
from streamhsmm.filter.intake import admit, label_at, observe
from streamhsmm.filter.layout import (
    HAZARD,
    REPORT_WORDS,
    WEIGHT,
    Plan,
    Stream,
    as_batch,
    as_report,
    as_usual_stream,
    block_of,
    blocks_in_use,
    position_in,
)
from streamhsmm.filter.pruning import prune
from streamhsmm.filter.renewal import is_new, route_renewals
from streamhsmm.filter.reporting import report

NEGLIGIBLE = 1e-280  # a lighter hypothesis counts as impossible, and never turns denormal
_LIGHTEST = 1e-305  # and so does a lighter newborn, or 1 / the whole mass could overflow


@functools.cache
def kernel_for(regimes: int | None) -> Callable[[int], int]:
    """For a plain series with that many regimes of `USUAL_BLOCKS` blocks, or with None for any.

    Most loops turn once or twice, so a kernel that knows how often is a sixth quicker.
    """
    as_plan, as_stream = pointer_to(Plan), pointer_to(Stream)
    if regimes:
        as_plan = pointer_to(Plan, count=regimes, labels=regimes, channels=1)
        as_stream = as_usual_stream

    def run(batch_at: int) -> int:
        """Filter a batch of observations. Returns how many alarms they raised."""
        batch = as_batch(batch_at)
        plan, alarms, last_at = as_plan(batch.plan), 0, 0
        words = REPORT_WORDS + plan.labels + 2 * plan.channels
        for turn in range(batch.count):
            i = position_in(batch, turn)
            stream_at, x = batch.streams[i * batch.stride], skip(batch.xs, i * plan.channels)
            plan.routed = stream_at == last_at  # by the last step's forecast
            stream, last_at = as_stream(stream_at), stream_at
            log_joint, kept = advance(plan, stream, x, label_at(batch.labels, i))
            log_predictive = log_joint if kept == 1 else log_joint - math.log(kept)
            out, alarm = as_report(skip(batch.reports, i * words)), batch.alarms[alarms]
            if report(plan, stream, log_predictive, out, alarm):
                alarm.position, alarms = i, alarms + 1
        return alarms

    return run


@inline
def advance(plan: Plan, stream: Stream, x: Floats, label: int) -> tuple[float, float]:
    """Take in one observation. Returns log p(x, kept | earlier ones), and P(kept).

    Mass is not kept if the stream ends here, or if pruning drops it.
    """
    admit(plan, stream, x, label)
    if not plan.routed or is_new(stream):
        route_renewals(plan, stream)
    renew(plan, stream)
    kept = plan.goes_on - prune(plan, stream, True)
    log_joint = weigh(plan, stream)
    observe(plan, stream)
    return log_joint, kept


@inline
def renew(plan: Plan, stream: Stream) -> None:
    """Each hypothesis gives up its hazard's share of its weight, which was routed to newborns."""
    for r in range(plan.count):
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, plan.regimes[r], b)
            block[WEIGHT] *= 1 - block[HAZARD]


@inline
def weigh(plan: Plan, stream: Stream) -> float:
    """Bayes' rule. Returns the log of the mass that the weights had before they were normalised."""
    blocks, peaks = blocks_in_use(stream), broadcast(-math.inf)
    for r in range(plan.count):
        regime = plan.regimes[r]
        call(regime.callback, WEIGH, regime, stream, plan.x if plan.weighed else plan.gap)
        for b in range(blocks):
            if plan.label >= 0 and plan.label != regime.label:
                regime.log_densities[b] = broadcast(-math.inf)
            possible = block_of(stream, regime, b)[WEIGHT] > _LIGHTEST
            peaks = maximum(where(possible, regime.log_densities[b], -math.inf), peaks)
    peak, masses = largest(peaks), broadcast(0.0)

    for r in range(plan.count):
        regime = plan.regimes[r]
        for b in range(blocks):
            block = block_of(stream, regime, b)
            if peak > -math.inf:  # what no hypothesis allows cannot tell them apart
                likelihood = exp(regime.log_densities[b] - peak)
                block[WEIGHT] = where(block[WEIGHT] > _LIGHTEST, block[WEIGHT] * likelihood, 0.0)
            masses += block[WEIGHT]
    mass = total(masses)

    for r in range(plan.count):
        for b in range(blocks):
            block = block_of(stream, plan.regimes[r], b)
            weight = block[WEIGHT] * (1 / mass)
            block[WEIGHT] = where(weight > NEGLIGIBLE, weight, 0.0)
    return peak + largest(log(broadcast(mass)))  # a call to C would spill every register
