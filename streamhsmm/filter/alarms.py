"""Raise an alarm: date the change, and say what changed."""

import math

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Floats, as_floats, call, skip
from streamhsmm.emissions.helpers.contrast import Contrast
from streamhsmm.filter.binding import CONTRAST
from streamhsmm.filter.layout import (
    AGE,
    ORIGIN,
    STATS,
    STREAM_WORDS,
    WEIGHT,
    AlarmReport,
    Plan,
    RegimePlan,
    Stream,
    block_of,
    value_of,
)


@inline
def raise_alarm(plan: Plan, stream: Stream, age: float, alarm: AlarmReport) -> None:
    """Report the segment of this age. The step's forecast must have been made.

    Whichever date proves right, the change came no later than now. So the anchor moves to now, and
    a later correction of the date cannot raise a second alarm.
    """
    new, new_slot = _heaviest(plan, stream, -1, age, age)
    alarm.changed_at = stream.index - int(age)
    alarm.to_regime = plan.regimes[new].label
    alarm.from_regime = int(value_of(stream, plan.regimes[new], ORIGIN, new_slot))
    # The past is best described by the hypothesis that nothing has changed.
    unchanged = float(stream.index - stream.anchor)
    old, old_slot = _heaviest(plan, stream, alarm.from_regime, unchanged, math.inf)
    _describe(plan, stream, plan.regimes[old], old_slot, plan.regimes[new], new_slot, alarm)
    stream.anchor = stream.index - 1


@inline
def _heaviest(
    plan: Plan, stream: Stream, label: int, youngest: float, oldest: float
) -> tuple[int, int]:
    """The regime and slot of the heaviest hypothesis of these ages, or failing that the oldest."""
    best, found = -2.0, (0, 0)
    for r in range(plan.count):
        regime = plan.regimes[r]
        for slot in range(stream.filled if label < 0 or label == regime.label else 0):
            fits = youngest <= value_of(stream, regime, AGE, slot) <= oldest
            weight = value_of(stream, regime, WEIGHT, slot) if fits else -1.0
            if weight >= best:
                best, found = weight, (r, slot)
    return found


@inline
def _describe(
    plan: Plan,
    stream: Stream,
    old: RegimePlan,
    old_slot: int,
    new: RegimePlan,
    new_slot: int,
    alarm: AlarmReport,
) -> None:
    """Choose the channel and the quantity that moved most, in nats an observation."""
    both, most = plan.contrast, -math.inf
    both.old, both.new = _stats(stream, old, old_slot), _stats(stream, new, new_slot)
    both.old_age, both.new_age = (
        value_of(stream, old, AGE, old_slot),
        value_of(stream, new, AGE, new_slot),
    )
    for channel in range(plan.channels):
        both.channel, both.old_trend, both.new_trend = channel, 0.0, 0.0
        both.old_level, both.old_spread = _moments(plan, old, old_slot, channel)
        both.new_level, both.new_spread = _moments(plan, new, new_slot, channel)
        if old.callback == new.callback:
            call(new.callback, CONTRAST, new, stream, both)
        if plan.verifier:
            call(plan.verifier, plan, stream, new, both)
        wider = max(both.old_spread, both.new_spread, 1e-150)
        ratio = max(both.new_spread, 1e-150) / max(both.old_spread, 1e-150)
        prob = 2 / both.new_age  # a few values show this much of a level or a trend by luck
        # A rise in spread is capped, or a stuck sensor's every step would count as one.
        stretch = min(0.5 * (ratio * ratio - 1), 4 * abs(math.log(ratio))) - math.log(ratio)
        nats = (
            0.5 * ((both.new_level - both.old_level) / wider) ** 2 - prob,
            stretch if wider < math.inf and ratio != 1 else -math.inf,
            ((both.new_trend - both.old_trend) * both.new_age / wider) ** 2 / 6 - prob,
        )
        before = both.old_level, both.old_spread, both.old_trend
        after = both.new_level, both.new_spread, both.new_trend
        for change in range(len(nats)):
            if nats[change] > most or most == -math.inf:
                most, alarm.change, alarm.channel = nats[change], change, channel
                alarm.before, alarm.after = before[change], after[change]
                alarm.level, alarm.spread = _level_before(plan, stream, both), both.old_spread


@inline
def _level_before(plan: Plan, stream: Stream, both: Contrast) -> float:
    """The feed's own level, which a transform hides from the hypotheses."""
    if plan.takes_log_returns:
        return 1.0  # returns are already shares of it
    if plan.takes_differences:
        rise = both.new_age * (both.new_level + 0.5 * both.new_age * both.new_trend)
        return as_floats(stream)[STREAM_WORDS + both.channel] - rise
    return both.old_level


@inline
def _stats(stream: Stream, regime: RegimePlan, slot: int) -> Floats:
    return skip(as_floats(block_of(stream, regime, slot // WIDTH)), STATS * WIDTH + slot % WIDTH)


@inline
def _moments(plan: Plan, regime: RegimePlan, slot: int, channel: int) -> tuple[float, float]:
    block = slot // WIDTH + 1  # after the newborn's
    moments = as_floats(skip(regime.moments, 2 * (block * plan.channels + channel)))
    return moments[slot % WIDTH], math.sqrt(moments[WIDTH + slot % WIDTH])
