"""Whether the values since a break stand out from what the channel usually does.

The filter knows only levels and lines, so it is sure of a break at each turn of a wave, and at each
short run of a mixture's rarer mode. Beside the channel's whole spread those are nothing.
"""

import math

from streamhsmm.changes import dispersions, moments
from streamhsmm.changes.layout import (
    TINY,
    USUAL,
    VALUES,
    Channel,
    Moments,
    Review,
    Watch,
    as_moments,
    end_of,
    envelope_of,
    part_of,
    place_of,
)
from streamhsmm.changes.moments import (
    PLAIN,
    SMOOTH,
    deviation,
    drift,
    period,
    smoothness,
    volatility,
)
from streamhsmm.changes.patterns import MOVE_LAG
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats, as_rows

MEMORY = 500.0  # steps
KEPT = 64.0  # their worth after a change
SWINGS_MEMORY = 7000.0
LEAST_SWINGS = 2.2  # a cycle and a half
UNSWUNG = 200.0  # steps on one side of the centre, from which a channel may be on a trend

# The standard errors that a break needs.
NEEDED = 2.5
FEW = 3.7  # more, over the root of the count: a few values may come from a heavy tail
SHARED = 2.9  # more, if other channels predict this one: the filter counts the evidence in each
MANY = 0.5  # more, for each factor of e in the channels beyond the first eight
PINNED = 10.0  # more, if a channel that mostly lies still moves only as far as it has before
ESCAPED = 3.0  # fewer, if a wave has left its envelope: it may still be near its mean

CYCLE_SHARE = 0.14  # a wave forgets its value in this share of its period
LULL_SHARE = 0.39  # and may lie still for this share
SMOOTH_MOVES = 2.4  # a move over four steps, to one over one, from which moves are alike too
LINE_MOVES = 1.2  # and below which they are those of plain noise, not of a random walk
WALK_PERIOD = 100.0  # steps: the centre makes a random walk swing about this slowly
WALK_SMOOTH = 4.4  # more than that of values that are each held for ten steps
WALK_WORTH = 0.076  # of one of its moves, whose tails are often heavy
SPREAD_WEIGHT = 0.5  # a deviation's standard error is more than normal noise would have it
RISE_RARITY = 0.79  # the most that values can give, for how rare they have been
FALL_RARITY = 0.56  # and the most that small moves can


@inline
def usual_of(channel: Channel) -> Moments:
    return as_moments(part_of(channel, USUAL))


@inline
def follow(channel: Channel, block: Moments) -> None:
    usual = usual_of(channel)
    if block.count and (not channel.waiting or channel.precedents >= 1):
        _keep(usual, MEMORY)
        usual.mean = usual.mean if usual.is_settled else block.mean
        moments.merge(usual, block)
        usual.is_settled = 1.0
    channel.unswung = 0.0 if block.swings else channel.unswung + block.count
    channel.swings += block.swings + TINY - channel.swings * block.count / SWINGS_MEMORY


@inline
def restart(channel: Channel, level: float) -> None:
    usual = usual_of(channel)
    _keep(usual, KEPT)
    usual.mean, usual.is_settled, channel.waiting = level, 0.0, 0.0


@inline
def has_range(channel: Channel) -> bool:
    """Whether it keeps coming back. One that does not has no usual values to compare with."""
    usual = usual_of(channel)
    is_line = channel.move - MOVE_LAG * abs(drift(usual)) < LINE_MOVES * volatility(usual)
    is_going = channel.unswung > UNSWUNG and abs(usual.rise) > 2 * deviation(usual)
    is_trending = is_going and is_line and channel.moving > 0.8
    return channel.swings >= LEAST_SWINGS and not is_trending


@inline
def is_wave(channel: Channel) -> bool:
    return has_range(channel) and smoothness(usual_of(channel)) > SMOOTH and not is_walk(channel)


@inline
def is_walk(channel: Channel) -> bool:
    """Whether it wanders far, by moves that are not alike."""
    usual = usual_of(channel)
    is_rough = channel.move < SMOOTH_MOVES * volatility(usual)
    return is_rough and smoothness(usual) > WALK_SMOOTH and period(usual) > WALK_PERIOD


@shared
def excess(review: Review, watch: Watch, channel: Channel) -> float:
    """By how many standard errors the waiting break stands out more than it needs to."""
    usual, values = usual_of(channel), part_of(channel, VALUES)
    split, end = place_of(watch, channel.waiting), end_of(watch)
    first, raw, since = max(split, 1), review.sides[0], review.sides[1]
    moments.of_values(values, first, end, raw)
    moments.without_spikes(values, first, end, review.scratch, since)
    if not since.count:
        return -math.inf
    jump = review.scratch[first] - values[first - 1]
    if not math.isnan(jump):
        since.moves, since.move_squares = since.moves + 1, since.move_squares + jump * jump

    # Neighbours are alike, so it takes `lasting` values to learn as much as from one apart.
    count = since.count * (end - split) / (end - first)
    lasting = max(min(2 * smoothness(usual) ** 2 - 1, CYCLE_SHARE * period(usual)), 1.0)
    rise, worth = _rise(channel, since, count, lasting)
    if not is_walk(channel):
        rarity = _rarity(values, max(place_of(watch, watch.began), 0), split, usual, since)
        rise = min(rise, RISE_RARITY * rarity * math.sqrt(worth))
    fall = _fall(channel, raw, split, count, lasting)  # with its spikes, since `usual` has them

    needed, own = NEEDED + FEW / math.sqrt(worth), envelope_of(review, channel, False)
    farthest = since.mean + math.copysign(deviation(since), since.mean - usual.mean)
    if channel.escaped:
        needed -= ESCAPED if is_wave(channel) and dispersions.growth(channel) < 1 else 0.0
    elif smoothness(usual) > PLAIN and own.low < farthest < own.high and rise > fall:
        needed += PINNED * (1 - channel.moving)
    if review.channels > 1:
        needed += SHARED * max(1 - (channel.residual_scale / (channel.scale + TINY)) ** 2, 0.0)
        needed += MANY * max(math.log(review.channels / 8), 0.0)
    return max(rise, fall) - needed


@inline
def _rise(channel: Channel, since: Moments, count: float, lasting: float) -> tuple[float, float]:
    """Standard errors by which the values are off, wider or quicker; and what they are worth."""
    usual, worth = usual_of(channel), max(count / lasting, 1.0)
    moves = count / lasting if channel.move > SMOOTH_MOVES * volatility(usual) else count
    quicker = _errors_above(_pace(since), _pace(usual), moves)
    if is_walk(channel):  # its values may be anywhere
        return quicker, max(WALK_WORTH * moves, 1.0)
    off = abs(since.mean - usual.mean) / (deviation(usual) + TINY) * math.sqrt(worth)
    wider = _errors_above(deviation(since), deviation(usual), (count - 1) / lasting)
    return max(off, SPREAD_WEIGHT * wider, quicker), worth


@inline
def _fall(channel: Channel, since: Moments, split: int, count: float, lasting: float) -> float:
    """Standard errors by which the values are narrower or calmer."""
    usual = usual_of(channel)
    lull = max(lasting, LULL_SHARE * period(usual)) if smoothness(usual) > SMOOTH else 1.0
    worth = max(count - 2, 0.0) / lull
    narrower = _errors_above(deviation(usual), deviation(since), worth)
    calmer = _errors_above(_pace(usual), _pace(since), worth if since.moves else 0.0)
    rarity = _calm_rarity(part_of(channel, VALUES), split, _pace(since))
    fall = min(max(SPREAD_WEIGHT * narrower, calmer), FALL_RARITY * rarity * math.sqrt(worth))
    return fall * channel.moving  # one that often lies still may do so for long


@inline
def _pace(stretch: Moments) -> float:
    """The root mean square of the moves."""
    return math.sqrt(stretch.move_squares / max(stretch.moves, 1))


@inline
def _errors_above(wide: float, narrow: float, worth: float) -> float:
    """Between two deviations. Ties give a deviation of 0, so the ratio is capped."""
    return min(math.log(wide + TINY) - math.log(narrow + TINY), 3.0) * math.sqrt(2 * max(worth, 0))


@inline
def _rarity(values: Floats, first: int, split: int, usual: Moments, since: Moments) -> float:
    """A normal score for one value as far out as these, by how often the history has such."""
    far, seen, as_far = 0.75 * math.hypot(since.mean - usual.mean, deviation(since)), 2, 2
    for i in range(first, split):
        seen += not math.isnan(values[i])
        as_far += abs(values[i] - usual.mean) >= far
    is_known = as_far > 2 and far > deviation(usual)
    return math.sqrt(2 * math.log(seen / as_far)) if is_known else math.inf


@inline
def _calm_rarity(values: Floats, split: int, pace: float) -> float:
    """The same for a move about as small as these."""
    seen, as_small = 2, 1
    for i in range(1, split):
        seen += not math.isnan(values[i] - values[i - 1])
        as_small += abs(values[i] - values[i - 1]) <= 2 * pace
    return math.sqrt(2 * math.log(seen / as_small)) if seen > 16 else 1e9


@inline
def _keep(usual: Moments, most: float) -> None:
    if usual.count > most:
        mean, known = usual.mean, usual.is_settled
        as_rows(usual)[0] = as_rows(usual)[0] * (most / usual.count) + 1e-300
        usual.mean, usual.is_settled = mean, known
