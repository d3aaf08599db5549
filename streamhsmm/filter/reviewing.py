"""Put the default models' steps through the review of `streamhsmm.changes`.

The filter's alarms become its breaks. It then sets the step's run length, its `change_prob` and its
alarm, so that all three tell of changes and not of renewals.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.changes import moments, odds
from streamhsmm.changes.layout import (
    LEVEL,
    SHAPE,
    Review,
    Sizes,
    Watch,
    as_watch,
    channel_of,
    end_of,
    part_of,
    place_of,
    sizes_of,
)
from streamhsmm.changes.plan import plan_review, watch_in
from streamhsmm.changes.review import NO_RENEWAL, begin_segment, step
from streamhsmm.compiled.jit import compile_callback, compile_kernel, inline, shared
from streamhsmm.compiled.lanes import broadcast
from streamhsmm.compiled.pointers import Pinned, as_floats, skip
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.emissions.cycles.state import Cycle, as_cycle
from streamhsmm.filter.belief import Belief
from streamhsmm.filter.binding import bind
from streamhsmm.filter.forward import kernel_for
from streamhsmm.filter.layout import (
    HAZARD,
    REPORT_WORDS,
    AlarmReport,
    Plan,
    Report,
    Stream,
    as_alarm,
    as_plan,
    as_report,
    as_stream,
    block_of,
    blocks_in_use,
)
from streamhsmm.model import Model
from streamhsmm.model.ready_made import DEFAULT_NAMES, is_reviewed

SECTION = "review"

_LARGEST = 1e140  # which leaves room to square a line carried on from such values
_HEED_RATE = 0.5
_HEED_RECOVERY = 1 / 500  # for each step
_CYCLE_NATS = 6.0  # from which the seasonal family's evidence, and no break, ended a segment
_LEAST_PAST = 2  # values, without which a review cannot describe a break


class Segment(NamedTuple):
    """What a review believes of the current segment."""

    age: int
    young: int
    """The oldest that a renewal can be and still be news."""
    heeded: float
    """The probability that such a renewal is a change."""


def sizes_for(model: Model) -> Sizes | None:
    """None for a model whose every renewal is a change."""
    if not is_reviewed(model.regimes):
        return None
    return sizes_of(math.prod(model.shape), hasattr(model.regimes[0].emission, "height_index"))


def plan_fields(
    model: Model, sizes: Sizes, threshold: float, context_start: int, pin: Pinned
) -> dict[str, float]:
    emission: Any = model.regimes[0].emission
    heights = [
        context_start + emission.height_index(c) for c in range(sizes.channels * sizes.has_cycle)
    ]
    return {
        "reviewer": _callback().address,
        "review": plan_review(sizes, threshold, pin),
        "heights": pin(np.array(heights, np.int64)),
    }


def segment_in(belief: Belief) -> Segment | None:
    """None if the belief has no review, or one that has seen nothing."""
    if SECTION not in belief.sections:
        return None
    (watch,) = watch_in(belief.sections[SECTION])
    if watch["now"] < 0:
        return None
    young = min(belief.index - 1 - belief.anchor, watch["now"] - watch["alarmed"])
    return Segment(int(watch["now"] - watch["began"] + 1), int(young), float(watch["heeded"]))


def compile_the_rest() -> None:
    """Of the default detector."""
    bind(Adaptive, True)
    compile_kernel(kernel_for(len(DEFAULT_NAMES)))


@functools.cache
def _callback() -> Any:
    def run(plan_at: int, stream_at: int, out_at: int, alarm_at: int) -> None:
        plan, stream = as_plan(plan_at), as_stream(stream_at)
        review, watch = plan.review, as_watch(skip(as_floats(stream), plan.review_start))
        out, alarm = as_report(out_at), as_alarm(alarm_at)
        if plan.weighed or watch.now >= 0:
            offset, renewed_at = _admit(plan, stream, watch, out, alarm)
            # A review that joins a stream in mid-break cannot judge it: the filter's word stands.
            is_unseen = watch.began < renewed_at < _LEAST_PAST and watch.alarmed < 0
            told = step(review, watch, NO_RENEWAL if is_unseen else renewed_at)
            if is_unseen:
                watch.began, watch.alarmed, watch.regime = renewed_at, watch.now, alarm.to_regime
            elif told:
                _tell(plan, watch, offset, out, alarm)
                _correct_filter(plan, stream, out, alarm)
            elif plan.alarmed and review.has_cycle and renewed_at > watch.alarmed:
                told = _tell_new_cycle(plan, stream, watch, offset, out, alarm)
            plan.alarmed = told or is_unseen
            _report(plan, watch, out, alarm)
        for c in range(plan.channels if review.has_cycle else 0):
            channel_of(review, watch, c).height = _cycle_of(plan, stream, c).expected

    return compile_callback(run, Review, meanwhile=compile_the_rest)


@inline
def _cycle_of(plan: Plan, stream: Stream, c: int) -> Cycle:
    return as_cycle(skip(as_floats(stream), plan.heights[c]))


@inline
def _admit(
    plan: Plan, stream: Stream, watch: Watch, out: Report, alarm: AlarmReport
) -> tuple[float, float]:
    """Returns the stream's index less the review's time, and the time of the filter's renewal."""
    if watch.now < 0:  # the filter may have been going for a while
        watch.began, watch.regime = 1 - out.run_length, out.regime
    for c in range(plan.channels):
        channel = channel_of(plan.review, watch, c)
        x = plan.x[c] - channel.height
        age = _cycle_of(plan, stream, c).evidence_age if plan.review.has_cycle else 0.0
        if age > 0 and not math.isnan(x):
            channel.repeated_from = watch.now + 1 - int(min(age, watch.now + 1))
            channel.repeated_height, channel.repeated_value = channel.height, plan.x[c]
        plan.review.x[c] = math.copysign(_LARGEST, x) if abs(x) > _LARGEST else x
    offset = out.index - (watch.now + 1)
    watch.heeded += _HEED_RECOVERY * (1 - watch.heeded)
    if not plan.alarmed:
        return offset, NO_RENEWAL
    watch.probability, watch.regime = alarm.probability, alarm.from_regime
    watch.heeded *= 1 - _HEED_RATE
    return offset, alarm.changed_at - offset


@inline
def _report(plan: Plan, watch: Watch, out: Report, alarm: AlarmReport) -> None:
    doubt = max(watch.heeded * out.change_prob, odds.probability(watch.split_ratio))
    out.change_prob = alarm.probability if plan.alarmed else min(doubt, 0.99 * plan.threshold)
    out.run_length = int(watch.now - watch.began + 1)


@shared
def _tell(plan: Plan, watch: Watch, offset: float, out: Report, alarm: AlarmReport) -> None:
    """Under a cycle, levels are given at its mean height since the change."""
    review, told, height = plan.review, plan.review.told, 0.0
    if review.has_cycle and place_of(watch, told.at) >= 0:
        heights = part_of(channel_of(review, watch, told.channel), review.heights_start)
        moments.of_values(heights, place_of(watch, told.at), end_of(watch), review.sides)
        height = review.sides.mean
    alarm.changed_at, alarm.change, alarm.channel = int(told.at + offset), told.kind, told.channel
    alarm.level, alarm.spread = told.level + height, told.spread
    alarm.before = told.before + height * (told.kind == LEVEL)
    alarm.after = told.after + height * (told.kind == LEVEL)
    alarm.probability = max(watch.probability, plan.threshold)
    alarm.from_regime = int(watch.regime)
    alarm.to_regime = alarm.to_regime if plan.alarmed else out.regime
    watch.regime, watch.heeded = alarm.to_regime, min(watch.heeded + _HEED_RATE, 1.0)


@inline
def _tell_new_cycle(
    plan: Plan, stream: Stream, watch: Watch, offset: float, out: Report, alarm: AlarmReport
) -> bool:
    """A few phases that keep leaving the cycle are a change, though the others hide them.

    The seasonal family weighs that, and ends the segment. The alarm gives one such phase's values.
    """
    review, told = plan.review, plan.review.told
    for c in range(plan.channels):
        channel = channel_of(review, watch, c)
        is_news = channel.repeated_from > max(watch.alarmed, 0.0)
        if is_news and _cycle_of(plan, stream, c).evidence > _CYCLE_NATS:
            told.at, told.kind, told.channel = channel.repeated_from, SHAPE, c
            told.clean = told.in_residuals = False
            begin_segment(review, watch, int(watch.intervals))
            _tell(plan, watch, offset, out, alarm)
            alarm.change, alarm.after, alarm.spread = LEVEL, channel.repeated_value, channel.scale
            alarm.before = alarm.level = channel.repeated_height + channel.centre
            return True
    return False


@inline
def _correct_filter(plan: Plan, stream: Stream, out: Report, alarm: AlarmReport) -> None:
    """End every hypothesis' segment, if the filter still forecasts the level that has gone.

    It takes a step in one of many channels for a run of outliers.
    """
    forecast = as_floats(out)[REPORT_WORDS + plan.labels + alarm.channel]
    is_behind = abs(forecast - alarm.before) < abs(forecast - alarm.after)
    if alarm.change == LEVEL and plan.review.told.clean and is_behind:
        for r in range(plan.count):
            for b in range(blocks_in_use(stream)):
                block_of(stream, plan.regimes[r], b)[HAZARD] = broadcast(1.0)
        stream.anchor, plan.restarted = stream.index, True
