"""Say what changed in one channel, and from what to what."""

import math

from streamhsmm.changes import moments
from streamhsmm.changes.layout import (
    BLOCK,
    LEVEL,
    SHAPE,
    SPREAD,
    TINY,
    TREND,
    VALUES,
    Change,
    Channel,
    Moments,
    Review,
    Watch,
    end_of,
    part_of,
    place_of,
)
from streamhsmm.changes.moments import (
    SMOOTH,
    deviation,
    drift,
    log_ratio,
    period,
    smoothness,
    volatility,
)
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats

ROUNDING = 2e-11  # a change of less than this share of the level is rounding error

LOOK_BACK = 64  # values before a break that describe what went before
WANDERS = 0.73  # the autocorrelation from which noise is taken for a random walk
PLAIN_MEMORY = 0.4  # and below which it is plain, if it was seen for long enough
LEAST_PLAIN = 16.0
TREND_COST = 0.84  # nats, since a step is the plainer story
CLEAN = 3.5  # deviations, from which a step between two levels is clean
CLIFF = 12.0  # and from which any step is, whatever wiggles lie either side

# What is just visible in a plot.
VISIBLE_RATIO = math.log(1.5)  # of spreads or periods
VISIBLE_STEP = 0.4  # deviations
VISIBLE_WAVE_STEP = 0.9  # more, since part of a cycle has a mean of its own
PLAIN_STEP = 3.0  # a step that is this many times as large is what a person sees first
SEEN = 0.7  # of these, the least for which a change is not just one of shape


@shared
def describe_break(
    review: Review, watch: Watch, channel: Channel, values: Floats, at: float, out: Change
) -> None:
    """Carry on the line that the values followed, and see if a step or a bend fits the rest."""
    split, end = place_of(watch, at), end_of(watch)
    since = watch.renewed if watch.renewed < at - 3 else watch.began
    first = max(split - LOOK_BACK, min(place_of(watch, since), split - 1), 0)
    before, after, xs = review.sides[0], review.sides[1], review.scratch
    if split >= BLOCK:
        moments.without_spikes(values, first, split, xs, before)
        moments.without_spikes(values, split, end, xs, after)
    if split < BLOCK or not before.count or not after.count:
        compare_sides(review, watch, channel, at, out)
        return
    level, slope, memory, noise, lag = _line(xs, first, split, before)

    # Least squares on the errors, with their autocorrelation taken out.
    squares = errors = on_step = step_norm = on_bend = bend_norm = cross = last = 0.0
    kept, count = memory, after.count
    for age in range(1, end - split + 1):
        off = xs[split + age - 1] - level - slope * age
        if math.isnan(off):
            kept *= memory
            continue
        error, step, bend = off - kept * lag, 1 - kept * (last > 0), age - kept * last
        squares, errors = squares + off * off, errors + error * error
        on_step, step_norm = on_step + error * step, step_norm + step * step
        on_bend, bend_norm = on_bend + error * bend, bend_norm + bend * bend
        cross, lag, last, kept = cross + step * bend, off, float(age), memory
    step, bend = on_step / step_norm, on_bend / bend_norm
    by_step, by_bend = step * on_step, bend * on_bend
    old = noise * noise + TINY * TINY
    new = max(errors - max(by_step, by_bend), 0.0) / max(count - 1, 1) + TINY * TINY
    wider = max(old, new)
    level_nats, trend_nats = 0.5 * by_step / wider - 1, 0.5 * by_bend / wider - 1 - TREND_COST
    spread_nats = 0.5 * (count - 1) * _divergence(new / old) if before.count > 2 else 0.0
    are_apart = max(by_step, by_bend) > max(count, 6) * wider  # the two sides hardly overlap

    scatter = noise if memory == 1 else noise / math.sqrt(1 - memory * memory)
    out.at, out.level, out.spread, out.clean, out.in_residuals = at, level, scatter, False, False
    out.was_plain = before.count >= LEAST_PLAIN and slope == 0 and memory < PLAIN_MEMORY
    out.size = math.sqrt(abs(squares / count - scatter * scatter))
    if spread_nats > max(level_nats, trend_nats) and not are_apart:
        out.kind, out.nats, out.before = SPREAD, spread_nats, scatter
        out.after = math.sqrt(errors / count) if memory == 1 else deviation(after)
    elif by_bend - by_step > 2 * TREND_COST * wider:
        # A ramp is often dated late, and would seem steeper if it had no step to start from.
        beside_step = (on_bend - step * cross) / max(bend_norm - cross * cross / step_norm, 1e-9)
        bend = beside_step if 0 < beside_step / bend < 1 else bend
        out.kind, out.nats, out.before, out.after = TREND, trend_nats, slope, slope + bend
    else:
        out.kind, out.nats, out.before, out.after = LEVEL, level_nats, level, level + step
        is_flat = memory < 1 and slope == 0 and abs(step) > CLEAN * math.sqrt(wider)
        out.clean = is_flat or (before.count > BLOCK and abs(step) > CLIFF * deviation(before))
    if out.size <= ROUNDING * abs(level):
        out.size = out.nats = 0.0


@shared
def compare_sides(review: Review, watch: Watch, channel: Channel, at: float, out: Change) -> float:
    """Describe a change by the moments either side. Returns how plain it is: 1 is just visible."""
    before, after = review.sides[0], review.sides[1]
    _take_sides(review, watch, channel, at)
    old, new, step = deviation(before), deviation(after), abs(after.mean - before.mean)
    old_moves, new_moves = volatility(before), volatility(after)
    is_smooth = max(smoothness(before), smoothness(after)) > SMOOTH
    by_level = step / (max(old, new) + TINY) / (VISIBLE_WAVE_STEP if is_smooth else VISIBLE_STEP)
    by_spread = log_ratio(new, old) / VISIBLE_RATIO
    if by_level > PLAIN_STEP or after.count < 4:
        by_spread = 0.0
    by_period = log_ratio(period(after), period(before)) / VISIBLE_RATIO
    if min(before.swings, after.swings) < 2 or not is_smooth:
        by_period = 0.0
    most = max(by_level, by_spread, by_period)

    # A feed that wanders has no level or spread of its own, only those of its moves.
    wanders = smoothness(before) > 2 * SMOOTH and period(before) > 150 and after.moves > 4
    by_moves = log_ratio(new_moves, old_moves) / VISIBLE_RATIO
    drift_error = (max(old_moves, new_moves) + TINY) / math.sqrt(max(after.moves, 1))
    by_drift = abs(drift(after) - drift(before)) / (4 * drift_error)
    if wanders and by_moves > max(by_drift, 1):
        out.kind, out.before, out.after = SPREAD, old_moves, new_moves
    elif wanders and by_drift > 1:
        out.kind, out.before, out.after = TREND, drift(before), drift(after)
    elif by_level == most > SEEN:
        out.kind, out.before, out.after = LEVEL, before.mean, after.mean
    elif by_spread > 1 or by_spread == most > SEEN:
        out.kind, out.before, out.after = SPREAD, old, new
    else:
        out.kind, out.before, out.after = SHAPE, period(before), period(after)
    out.at, out.level, out.spread, out.clean, out.in_residuals = at, before.mean, old, False, False
    out.was_plain = False
    out.size = math.sqrt(step * step + abs(new * new - old * old))
    out.nats = 0.5 * after.count * (VISIBLE_STEP * min(most, 1e100)) ** 2
    if max(old_moves, new_moves, step * (out.kind == LEVEL)) <= ROUNDING * abs(before.mean):
        out.size = out.nats = most = 0.0
    return most


@shared
def date_step(watch: Watch, values: Floats, usual: float, found: float) -> float:
    """When the values left `usual` for `found`: the start of the run that is nearest to it."""
    last, lead, most, at = end_of(watch) - 1, 0.0, -math.inf, watch.now
    for age in range(int(min(watch.now - watch.alarmed, 3.0 * BLOCK))):
        share = (values[last - age] - usual) / (found - usual)
        if not math.isnan(share):
            lead += min(max(share - 0.5, -1.0), 1.0)
            if lead > most:
                most, at = lead, watch.now - age
    return at


@inline
def _take_sides(review: Review, watch: Watch, channel: Channel, at: float) -> None:
    """Fill `review.sides` from the intervals, or from the history where it has more."""
    before, after, values = review.sides[0], review.sides[1], part_of(channel, VALUES)
    split = place_of(watch, at)
    moments.of_intervals(watch, channel, at - max(4 * (watch.now - at), 400), at, before)
    if not before.count:
        moments.of_intervals(watch, channel, -math.inf, at, before)
    if not before.count:
        moments.of_values(values, max(place_of(watch, watch.began), 0), max(split, 0), before)
    if not before.count:
        before.mean = channel.held_level
    moments.of_intervals(watch, channel, at, math.inf, after)
    if split >= 0 or not after.count:
        moments.without_spikes(values, max(split, 0), end_of(watch), review.scratch, after)


@inline
def _divergence(ratio: float) -> float:
    """Twice the nats in each value, between normal laws with this ratio of variances."""
    ratio = min(max(ratio, 1e-12), 1e12)
    return ratio - 1 - math.log(ratio)


@inline
def _line(
    xs: Floats, first: int, end: int, side: Moments
) -> tuple[float, float, float, float, float]:
    """Fit a stretch as a line with AR(1) noise, and keep only the terms that are clearly there.

    Returns the level at its end, the slope, the noise's autocorrelation and innovation, and how far
    the last value lay from that level.
    """
    middle = cross = norm = last = 0.0
    for i in range(first, end):
        if not math.isnan(xs[i]):
            middle, last = middle + i, xs[i]
    middle /= side.count
    for i in range(first, end):
        if not math.isnan(xs[i]):
            cross, norm = cross + (i - middle) * (xs[i] - side.mean), norm + (i - middle) ** 2
    slope, moves = cross / max(norm, 1e-9), volatility(side)
    variance = max(side.squares - slope * cross, 0.0) / max(side.count - 2, 1)
    memory = 1 - moves * moves / (2 * variance + TINY * TINY) if side.moves > 4 else 0.0
    if memory > WANDERS:
        drifts = abs(drift(side)) * math.sqrt(side.moves) > 3 * moves
        return last, drift(side) if drifts else 0.0, 1.0, moves, 0.0
    memory = memory if memory > 2 / math.sqrt(side.count) else 0.0
    if side.count < 4 or slope * cross * (1 - memory) <= 12 * variance * (1 + memory):
        slope, variance = 0.0, deviation(side) ** 2
    level = side.mean + slope * (end - 1 - middle)
    return level, slope, memory, math.sqrt(variance * (1 - memory * memory)), last - level
