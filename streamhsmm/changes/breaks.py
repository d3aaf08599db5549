"""Judge the breaks: the sudden turns, each of which may or may not be a change.

A break is noted when the filter renews or a channel leaves its envelope. If it has no precedents it
waits, and is told once it stands out. A function that tells a change fills `review.told`, and
returns True.
"""

from streamhsmm.changes import envelope, moments, precedents, visibility, wording
from streamhsmm.changes.layout import (
    LEVEL,
    SPREAD,
    TINY,
    VALUES,
    Change,
    Channel,
    Review,
    Watch,
    channel_of,
    end_of,
    envelope_of,
    history_of,
    part_of,
    place_of,
)
from streamhsmm.changes.moments import PLAIN, deviation, period, smoothness
from streamhsmm.changes.patterns import resolution
from streamhsmm.changes.precedents import HOLD, TOLD, UNTOLD
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import as_integers

LEAST_NATS = 1.7  # for a channel of a vector to have taken part in a renewal
GRACE = 16.0  # steps after a change in which the feed is still on the move
OWN_GRACE = 80.0  # longer for a move that goes on the same way: it may be a ramp
STALE = 300.0  # steps after which only a change of level can still be dated and described
PATIENCE = 80.0  # steps for which a break may wait
BLIND = 0.9  # the weight of precedents that is enough where there is no range to compare with
LOOKING_AGAIN = 1.8  # standard errors that it then needs more, for the many looks

# A young feed has shown too little for a turn to be told from the first turn of a wave.
YOUNG = 150.0  # steps
YOUNG_WAIT = 19.0  # steps for which such a turn waits
MOOT = 0.16  # a break of this share of its size, meanwhile, shows that it was one

BEYOND_WAVE = 3.0  # deviations from which a step is plainly no part of a wave
WAVE_WAIT = 80.0  # steps for which any other break in a wave waits, unless its cycle is shorter
LONE_WAIT = 8.0  # and a modest one that the filter has not seen, which may be wider noise
BACK = 0.3  # the share of a step that may be left of it when it is undone
STILL = 3.0  # the factor by which a wave must have shrunk to have stopped
NEW_LEVEL = 2.8  # deviations

_CHANGE_WORDS = len(Change.__annotations__)


@shared
def note_renewal(review: Review, watch: Watch, at: float) -> None:
    for c in range(review.channels):
        channel, tried = channel_of(review, watch, c), review.tried
        wording.describe_break(review, watch, channel, part_of(channel, VALUES), at, tried)
        if review.channels == 1 or tried.nats >= LEAST_NATS:
            _note(channel, tried)
    watch.renewed = at


@shared
def judge_excursion(review: Review, watch: Watch, c: int, in_residuals: bool) -> bool:
    """The filter knows nothing of residuals, so a clean step in them is told at once."""
    channel, told = channel_of(review, watch, c), review.told
    own = envelope_of(review, channel, in_residuals)
    values = history_of(review, channel, in_residuals)
    usual = (own.low + own.high) / 2
    envelope.accept(own)
    goes_on = (own.last - usual) * (watch.stepped_to - watch.stepped_from) >= 0
    grace = OWN_GRACE if c == watch.channel and goes_on else GRACE
    if 0 <= watch.alarmed >= watch.now - grace or not visibility.has_range(channel):
        return False
    at = wording.date_step(watch, values, usual, own.last)
    wording.describe_break(review, watch, channel, values, at, told)
    if not in_residuals:
        _note(channel, told)
        channel.escaped = channel.waiting > YOUNG
    elif told.clean and told.size:
        _in_own_values(review, watch, c)
        channel.latest, channel.latest_at = told.size, at
        return True
    return False


@shared
def judge_waiting(review: Review, watch: Watch, is_first_look: bool) -> bool:
    """Of the channels whose break now stands out, the one that broke most is told."""
    found = False
    for c in range(review.channels):
        channel, tried = channel_of(review, watch, c), review.tried
        at = channel.waiting
        if not at:
            continue
        # What is left of a cycle is noisier at some phases, as only the filter knows.
        is_left = review.has_cycle and smoothness(visibility.usual_of(channel)) < PLAIN
        if visibility.has_range(channel) and (channel.escaped or not is_left):
            needed = 0.0 if is_first_look or at < YOUNG else LOOKING_AGAIN
            stands_out = visibility.excess(review, watch, channel) > needed
        else:
            stands_out = channel.precedents < BLIND
        if watch.now - at >= PATIENCE:
            channel.waiting = 0.0
        is_ripe = stands_out and _describe(review, watch, channel, at, tried)
        if is_ripe and (not found or tried.nats > review.told.nats):
            tried.channel, found = c, True
            for word in range(_CHANGE_WORDS):
                as_integers(review.told)[word] = as_integers(tried)[word]
    return found


@shared
def judge_return(review: Review, watch: Watch) -> bool:
    """A fault whose start was told has its end told, however soon it comes."""
    c, in_residuals, told = int(watch.stepped), watch.stepped_in_residuals > 0, review.told
    channel, start = channel_of(review, watch, c), watch.stepped_from
    own, step = envelope_of(review, channel, in_residuals), watch.stepped_to - start
    left = max((own.last - start) / step, (own.second - start) / step, (own.third - start) / step)
    if watch.now - watch.began >= HOLD:
        watch.stepped = -1.0
    if not left <= BACK or watch.now - watch.alarmed < 3:
        return False
    values = history_of(review, channel, in_residuals)
    during, since = review.sides[0], review.sides[1]
    told.at = wording.date_step(watch, values, watch.stepped_to, start)
    split = place_of(watch, told.at)
    moments.of_values(values, max(place_of(watch, watch.began), 0), split, during)
    moments.of_values(values, split, end_of(watch), since)
    told.kind, told.channel, told.clean, told.in_residuals = LEVEL, c, False, False
    told.before = told.level = during.mean if during.count else watch.stepped_to
    told.after = since.mean if since.count else start
    told.spread, told.size = deviation(during), abs(step)
    if in_residuals:
        _in_own_values(review, watch, c)
    precedents.remember(channel, told)
    return True


@shared
def judge_held(review: Review, watch: Watch, c: int) -> bool:
    """A break that has held is no precedent. A clean step that holds is a change after all."""
    channel, since, end = channel_of(review, watch, c), review.sides[1], end_of(watch)
    moments.without_spikes(part_of(channel, VALUES), 0, end, review.scratch, since)
    size, noise, channel.latest = channel.latest, deviation(since), 0.0
    if since.count < 16 or not (smoothness(since) < PLAIN or noise < size / 4):
        return False
    precedents.forget_latest(channel)
    is_new = abs(since.mean - channel.held_level) > max(size / 4, NEW_LEVEL * noise)
    channel.held_level = since.mean
    for view in range(1 + (review.channels > 1) if channel.latest_status == TOLD else 0):
        own, values = envelope_of(review, channel, view > 0), history_of(review, channel, view > 0)
        envelope.start_again(own, values, end, resolution(channel))
    if channel.latest_status == UNTOLD:  # it may have been the last turn of a wave
        has_stopped = 0 < STILL * noise < channel.scale and smoothness(since) < PLAIN
        is_new = has_stopped and not review.has_cycle
    if channel.latest_status == TOLD or channel.latest_at <= watch.alarmed or not is_new:
        return False
    review.told.channel = c
    return wording.compare_sides(review, watch, channel, channel.latest_at, review.told) > 1


@inline
def _note(channel: Channel, change: Change) -> None:
    if not change.size > TINY:
        return
    if channel.waiting + 2 < change.at < YOUNG and change.size > MOOT * channel.latest:
        channel.waiting = 0.0
    weight = precedents.weight(channel, change)
    if weight < precedents.HABIT and (not channel.waiting or change.size > channel.latest):
        channel.escaped *= channel.waiting > 0
        channel.waiting, channel.precedents = change.at, weight
    precedents.remember(channel, change)


@inline
def _describe(review: Review, watch: Watch, channel: Channel, at: float, out: Change) -> bool:
    """Returns whether enough has been seen of the break to tell it, and in true words."""
    wording.describe_break(review, watch, channel, part_of(channel, VALUES), at, out)
    usual, wait = visibility.usual_of(channel), 0.0
    step = abs(out.after - out.before) if out.kind == LEVEL else 0.0
    if visibility.is_wave(channel) and step <= BEYOND_WAVE * deviation(usual):
        wording.compare_sides(review, watch, channel, at, out)
        wait = min(0.8 * period(usual), WAVE_WAIT)
    if channel.escaped and review.channels > 1 and step <= 2 * BEYOND_WAVE * deviation(usual):
        wait = max(wait, LONE_WAIT)
    if out.kind == SPREAD and out.after > out.before and smoothness(usual) < PLAIN < usual.count:
        out.before = min(out.before, deviation(usual))  # wider noise is often dated late
    if at < YOUNG and not (out.clean or out.was_plain):
        wait = max(wait, min(YOUNG_WAIT, at))
    return out.size > 0 and wait <= watch.now - at and (out.kind == LEVEL or watch.now - at < STALE)


@inline
def _in_own_values(review: Review, watch: Watch, c: int) -> None:
    """A step in the residuals goes from what the other channels predict to what there is."""
    told, since, values = review.told, review.sides, part_of(channel_of(review, watch, c), VALUES)
    moments.of_values(values, place_of(watch, told.at), end_of(watch), since)
    told.before = told.level = since.mean - (told.after - told.before)
    told.channel, told.in_residuals, told.after = c, True, since.mean
