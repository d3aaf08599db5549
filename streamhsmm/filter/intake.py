"""What comes before and after an observation is weighed."""

import math

from streamhsmm.checks.fields import LARGEST
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import broadcast
from streamhsmm.compiled.pointers import Floats, as_floats, as_integers, call, skip
from streamhsmm.filter.binding import OBSERVE
from streamhsmm.filter.layout import STREAM_WORDS, WEIGHT, Plan, Stream, block_of, blocks_in_use

NO_LABEL = -1


@inline
def label_at(labels_at: int, i: int) -> int:
    return as_integers(labels_at)[i] if labels_at else NO_LABEL


@inline
def admit(plan: Plan, stream: Stream, x: Floats, label: int) -> None:
    """Bound and transform `x` into `plan.x`, and settle whether it is to be weighed."""
    present, last = False, skip(as_floats(stream), STREAM_WORDS)
    for channel in range(plan.channels):
        raw = math.copysign(LARGEST, x[channel]) if abs(x[channel]) > LARGEST else x[channel]
        value = raw
        if plan.takes_log_returns:
            value = math.log(raw) - math.log(last[channel]) if last[channel] > 0 else math.nan
        elif plan.takes_differences:
            value = raw - last[channel]
        plan.x[channel] = value
        plan.raw[channel] = last[channel] if math.isnan(raw) else raw
        present |= not math.isnan(value)
    if stream.seen <= plan.warm_up:  # nothing can have changed before there is evidence
        stream.anchor = stream.index
    if plan.waits and stream.seen == 0:
        for r in range(plan.count):
            for b in range(blocks_in_use(stream)):
                block_of(stream, plan.regimes[r], b)[WEIGHT] = broadcast(0.0)
        stream.filled = 0
    stream.seen += present
    plan.weighed, plan.label = present and stream.seen > plan.warm_up, label


@inline
def observe(plan: Plan, stream: Stream) -> None:
    """Let the families remember the observation across segments, and move on."""
    for r in range(plan.count):
        regime = plan.regimes[r]
        if regime.owns_context:
            call(regime.callback, OBSERVE, regime, stream, plan.x)
    for channel in range(plan.channels):
        as_floats(stream)[STREAM_WORDS + channel] = plan.raw[channel]
    stream.index += 1
