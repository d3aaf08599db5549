"""Say how two regimes differ: in the channel and the quantity that a plot would show first."""

import math

from streamhsmm.changes.layout import CORRELATION, LEVEL, SHAPE, SPREAD
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import skip
from streamhsmm.filter.layout import AlarmReport, Stream
from streamhsmm.regimes.habits import TINY
from streamhsmm.regimes.layout import (
    COUNT,
    MEAN,
    Learner,
    bank_block,
    lane_of,
    pair,
    size_of,
)
from streamhsmm.regimes.moments import move_scatter

APART = 0.4  # a squared step, in the wider regime's deviations, that its spread does not hide
LUCK = 3.0  # a measure from n values shows about this much over n by chance


@shared
def describe(learner: Learner, stream: Stream, old: int, new: int, alarm: AlarmReport) -> None:
    """Fill in what changed between the regimes in two slots."""
    most = -math.inf
    for channel in range(learner.channels):
        first = channel - channel % learner.group
        for partner in range(first, channel + 1):
            before = _outline(learner, stream, old, channel, partner)
            after = _outline(learner, stream, new, channel, partner)
            luck = LUCK / min(before[0], after[0])
            wider = max(before[2], after[2])
            step = ((after[1] - before[1]) / wider) ** 2
            if step > APART + luck:  # a plot shows this against the narrower of the two
                step *= min(wider / min(before[2], after[2]), 1e100) ** 2
            turn = (math.atanh(0.99 * after[4]) - math.atanh(0.99 * before[4])) ** 2
            nats = (
                0.5 * step - luck / 6,
                math.log(after[2] / before[2]) ** 2 - luck,
                math.log(after[3] / before[3]) ** 2 - 2 * luck,
                0.25 * turn - 2 * luck if partner < channel else -math.inf,
            )
            for i, change in enumerate((LEVEL, SPREAD, SHAPE, CORRELATION)):
                if nats[i] > most or most == -math.inf:
                    most, alarm.change, alarm.channel = nats[i], change, channel
                    alarm.before, alarm.after = before[i + 1], after[i + 1]
                    alarm.level, alarm.spread = before[1], before[2]


@inline
def _outline(
    learner: Learner, stream: Stream, slot: int, channel: int, partner: int
) -> tuple[float, float, float, float, float]:
    """A regime's count, and a channel's level, spread, period and correlation with a partner."""
    group = channel // learner.group
    size, block = size_of(learner, group), bank_block(learner, stream, learner.current, slot)
    moments, lagged = skip(block, group * learner.rows), size * learner.lags
    scatter = skip(moments, MEAN + lagged + size)
    own, other = lagged + channel % learner.group, lagged + partner % learner.group
    count, square = max(lane_of(moments, COUNT, slot), 1.0), lane_of(scatter, pair(own, own), slot)
    spread = math.sqrt(square / count) + TINY
    learner.work[0] = move_scatter(scatter, own, size)
    memory = 1 - 0.5 * lane_of(learner.work, 0, slot) / (square + TINY * TINY)
    period = 2 * math.pi / math.acos(min(max(memory, -1.0), 1 - 1e-9))
    both = math.sqrt(square) * math.sqrt(lane_of(scatter, pair(other, other), slot)) + TINY
    correlation = min(max(lane_of(scatter, pair(own, other), slot) / both, -1.0), 1.0)
    return count, lane_of(moments, MEAN + own, slot), spread, period, correlation
