"""Decide, after each observation, whether the feed has changed.

Sudden changes come from `breaks`. Once in a block, `splits` looks for the changes of rhythm, shape
or correlation that need no break.
"""

import math

from streamhsmm.changes import (
    breaks,
    envelope,
    moments,
    odds,
    opening,
    relations,
    splits,
    visibility,
    wording,
)
from streamhsmm.changes.layout import (
    BLOCK,
    CORRELATION,
    HISTORY,
    LEVEL,
    TINY,
    TREND,
    VALUES,
    Review,
    Watch,
    channel_of,
    end_of,
    envelope_of,
    history_of,
    part_of,
    place_of,
    starts_of,
)
from streamhsmm.changes.moments import deviation, log_ratio, volatility
from streamhsmm.changes.patterns import resolution
from streamhsmm.changes.precedents import HOLD, TOLD
from streamhsmm.changes.relations import relate
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Floats, as_rows

NO_RENEWAL = -math.inf
RETURNS = 2.7  # deviations from which a step is so large that three values can show its end
RESIDUALS = 0.7  # of a residual's excursion, which no other test will check
RESCALED = 0.26  # a log ratio of scales from which the tables since a change must be counted anew
LINKED = 1.5  # a change in the channel itself that is this plain comes before one in its links


@inline
def step(review: Review, watch: Watch, renewed_at: float) -> bool:
    """Take in `review.x`. Returns whether a change is to be told, which `review.told` describes.

    `renewed_at` dates the renewal that the filter has just become sure of, if there is one.
    """
    watch.now += 1
    place = end_of(watch) - 1
    if place == HISTORY - BLOCK:
        _start_block(review, watch)
    relate(review, watch, relations.TAKE_RESIDUALS, place)

    beyond, left, due, is_waiting = 0.0, 0, -1, False
    for c in range(review.channels):
        channel, x = channel_of(review, watch, c), review.x[c]
        part_of(channel, VALUES)[place] = x
        if review.has_cycle:
            part_of(channel, review.heights_start)[place] = channel.height
        for view in range(1 + (review.channels > 1)):
            value = history_of(review, channel, True)[place] if view else x
            if not math.isnan(value):
                watch.seen_at = watch.now
                margins = envelope.take_in(envelope_of(review, channel, view > 0), value)
                margins *= RESIDUALS if view else 1.0
                if margins > max(review.needed, beyond):
                    beyond, left = margins, 2 * c + view
        if channel.latest and watch.now - channel.latest_at >= HOLD:
            due = c
        if channel.waiting:  # an older break gains little from one more value
            is_waiting |= watch.now - channel.waiting < BLOCK or place % 4 == 0

    told = False
    if watch.seen_at == watch.now:  # a gap is no evidence of change
        if watch.stepped >= 0:
            told = breaks.judge_return(review, watch)
        if due >= 0 and not told:
            told = breaks.judge_held(review, watch, due)
        if watch.now < opening.LONGEST and not told:
            told = opening.judge_step(review, watch)
        if renewed_at > watch.alarmed and not told:
            breaks.note_renewal(review, watch, renewed_at)
        if beyond and not told:
            watch.probability = odds.probability(beyond)
            told = breaks.judge_excursion(review, watch, left // 2, left % 2 > 0)
        is_new = beyond > 0 or renewed_at > NO_RENEWAL
        if (is_waiting or is_new) and not told:
            told = breaks.judge_waiting(review, watch, is_new)
    if told:
        begin_segment(review, watch, int(watch.intervals))
    if place == HISTORY - 1 and watch.now - watch.seen_at < BLOCK:
        told |= _close_block(review, watch)
    return told


@shared
def begin_segment(review: Review, watch: Watch, kept_from: int) -> None:
    """At `review.told`. The segment has the intervals from `kept_from` on."""
    told, since = review.told, review.sides
    step, own = (
        told.after - told.before if told.kind == LEVEL else 0.0,
        channel_of(review, watch, told.channel),
    )
    is_large = told.in_residuals or abs(step) > RETURNS * deviation(visibility.usual_of(own))
    watch.stepped = told.channel if is_large and told.clean and watch.now - told.at < BLOCK else -1
    watch.stepped_in_residuals = told.in_residuals
    watch.stepped_from = -step if told.in_residuals else told.before
    watch.stepped_to = watch.stepped_from + step

    first = max(place_of(watch, told.at), 0)
    while math.isnan(part_of(own, VALUES)[first]) and first < end_of(watch) - 1:
        first += 1  # a change during a gap dates from the first value after it
        told.at = watch.now - (end_of(watch) - 1 - first)
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        moments.of_values(part_of(channel, VALUES), first, end_of(watch), since)
        channel.latest_status, channel.held_level = (
            TOLD,
            since.mean if since.count else channel.centre,
        )
        visibility.restart(channel, channel.held_level)
    watch.began, watch.renewed, watch.alarmed = told.at, told.at, watch.now
    watch.channel = told.channel if told.kind in (LEVEL, TREND) else -1
    relate(review, watch, relations.FOLLOW_CHANGE, 0)
    splits.restart(review, watch, kept_from)


@inline
def _start_block(review: Review, watch: Watch) -> None:
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        _drop_block(part_of(channel, VALUES))
        if review.has_cycle:
            _drop_block(part_of(channel, review.heights_start))
        if review.channels > 1:
            _drop_block(part_of(channel, review.residuals_start))


@inline
def _drop_block(history: Floats) -> None:
    rows = as_rows(history)
    for row in range((HISTORY - BLOCK) // WIDTH):
        rows[row] = rows[row + BLOCK // WIDTH]


@shared
def _close_block(review: Review, watch: Watch) -> bool:
    relate(review, watch, relations.FOLLOW_SCALES, 0)
    splits.add_block(review, watch)
    relate(review, watch, relations.LEARN, 0)
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        for view in range(1 + (review.channels > 1)):
            envelope.close_block(envelope_of(review, channel, view > 0), resolution(channel))
    split = splits.best_split(review, watch)
    told = splits.is_convincing(review, watch) and watch.seen_at == watch.now
    if told and _describe_split(review, watch, split):
        watch.probability = odds.probability(watch.split_ratio)
        begin_segment(review, watch, int(watch.intervals) if _is_rescaled(review) else split)
    else:
        told = False
    if review.has_cycle and _has_learned_cycle(review, watch):
        splits.restart(review, watch, int(watch.intervals))
    splits.make_room(review, watch)
    return told


@inline
def _describe_split(review: Review, watch: Watch, split: int) -> bool:
    """Returns whether it is more than rounding error."""
    c, is_linked = splits.most_changed(review, watch, split)
    at, told = starts_of(watch)[split], review.told
    if abs(watch.renewed - at) < BLOCK and watch.renewed > watch.began:
        at = watch.renewed  # the filter dates more finely
    plainness = wording.compare_sides(review, watch, channel_of(review, watch, c), at, told)
    told.channel = c
    if is_linked and plainness < LINKED:
        relate(review, watch, relations.DESCRIBE, 0)
    return plainness > 0


@inline
def _has_learned_cycle(review: Review, watch: Watch) -> bool:
    """Whether a remainder has shrunk to noise. That is a change in the model, not in the feed."""
    for c in range(review.channels if watch.intervals > 1 else 0):
        channel = channel_of(review, watch, c)
        newest = moments.moments_of(channel, int(watch.intervals) - 1)
        distance = math.hypot(deviation(newest), newest.mean - channel.centre)
        if channel.unswung > HISTORY and 0 < breaks.STILL * distance < channel.scale:
            return True
    return False


@inline
def _is_rescaled(review: Review) -> bool:
    """Whether the scales that the patterns are read by will now drift to new values."""
    before, after = review.sides[0], review.sides[1]
    return (
        review.told.kind == CORRELATION
        or max(
            log_ratio(deviation(before), deviation(after)),
            log_ratio(volatility(before), volatility(after)),
            abs(before.mean - after.mean) / (2 * deviation(before) + TINY),
        )
        > RESCALED
    )
