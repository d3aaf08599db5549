"""Follow a cycle that runs early or late by whole steps.

Each possible slip has a deficit: by how many nats it has lately explained the values worse than
the slip in use. Deficits fade where the cycle is flat. So one value is enough to show that an
edge has come early, whereas on a slope a slip must outdo a step in level for a while.

A slip is provisional. It moves the heights only if the whole cycle bears it out.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats
from streamhsmm.emissions.cycles.state import (
    COUNT,
    DEFICITS,
    HEIGHT,
    LATEST,
    MEAN_SIZE,
    STEADY,
    UNUSUAL,
    Cycle,
    clipped,
    column,
    deviation_at,
    level_at,
    phase_of,
    reach_of,
    slip_of,
    wrapped,
)

MARGIN = 7.0  # in nats, by which a slip must lead
MOST_GAIN = 9.0  # from one value, which may be an outlier
MOST_DEFICIT = 10.0  # with the margin, more than a step in level can make up
DISTINCT = 3.5  # standard errors, by which two heights differ if it is not by their own noise
ABRUPT = 5.0  # deviations: an error that noise does not make
LEAST_MEMORY = 100  # values, for a deficit where the cycle is not flat
SETTLED = 8  # values after which the segments have taken up a new level


@shared
def begin(cycle: Cycle, period: int) -> None:
    """Score the slips on the end of the first cycle, which had no heights to go by."""
    for phase in range(period - reach_of(period), period):
        _score(cycle, period, phase, column(cycle, period, HEIGHT)[phase])


@inline
def follow(cycle: Cycle, period: int, phase: int, x: float) -> None:
    """Score the slips on a value, and take up one that leads."""
    least = _score(cycle, period, phase, x)
    cycle.unsure = max(cycle.unsure - 1, 0.0)
    if least <= -MARGIN:
        _take_up(cycle, period, phase, x, least)


@shared
def settle(cycle: Cycle, period: int, scratch: Floats) -> None:
    """At the end of a cycle: make the slip last, keep it for another cycle, or drop it."""
    slip, deficits = slip_of(cycle, period), column(cycle, period, DEFICITS)
    count = 2 * reach_of(period) + 1
    lead, misfit = _lead(cycle, period, 0)
    most_misfit = 1.5 * MEAN_SIZE * cycle.usual_error
    if lead > MARGIN and misfit < most_misfit:
        for which in range(LATEST):
            entries = column(cycle, period, which)
            for phase in range(period):
                scratch[phase] = entries[wrapped(phase + slip, period)]
            for phase in range(period):
                entries[phase] = scratch[phase]
        for i in range(count):
            k = i if slip > 0 else count - 1 - i
            deficits[k] = deficits[min(max(k + slip, 0), count - 1)]
        cycle.offset += cycle.slip_offset
    else:
        lead, misfit = _lead(cycle, period, min(max(int(cycle.slipped_at), 0), period))
        if cycle.slipped_at >= 0 and lead >= 0 and misfit < most_misfit and not _is_lost(cycle):
            for phase in range(period):  # a cycle that slipped halfway is no model for others
                column(cycle, period, LATEST)[phase] = math.nan
            cycle.slipped_at = -1.0
            return
        deficits[count // 2] = cycle.unsure = 0.0
    cycle.slip = cycle.slip_offset = cycle.slipped_at = 0.0


@shared
def doubt(cycle: Cycle, period: int) -> float:
    """The variance of the next height over the slips that tie."""
    squares, ties = 0.0, 0
    for k in range(2 * reach_of(period) + 1):
        apart = _tied_height(cycle, period, k) - cycle.expected
        if not math.isnan(apart):
            squares, ties = squares + apart * apart, ties + 1
    return squares / max(ties, 1)


@shared
def likeliest(cycle: Cycle, period: int, x: float) -> tuple[float, float]:
    """Of the tied slips' heights, the one that a value bears out, and the share that agree."""
    own = wrapped(phase_of(cycle, period) + slip_of(cycle, period), period)
    far, best = ABRUPT * deviation_at(cycle, period, own), cycle.expected
    implied = x + cycle.offset + cycle.slip_offset - cycle.local_level
    for k in range(2 * reach_of(period) + 1):
        height = _tied_height(cycle, period, k)
        if abs(height - cycle.expected) > far and abs(implied - height) < abs(implied - best):
            best = height
    agreeing, ties = 0, 0
    for k in range(2 * reach_of(period) + 1):
        height = _tied_height(cycle, period, k)
        agreeing, ties = agreeing + (abs(height - best) <= far), ties + (not math.isnan(height))
    return best, max(agreeing, 1) / max(ties, 1)


@shared
def _score(cycle: Cycle, period: int, phase: int, x: float) -> float:
    """Update the deficits, and return the least."""
    heights, deficits = column(cycle, period, HEIGHT), column(cycle, period, DEFICITS)
    reach, own = reach_of(period), wrapped(phase + slip_of(cycle, period), period)
    noise = deviation_at(cycle, period, own)
    wander = noise * max(cycle.misfit / MEAN_SIZE, 1.0)
    is_steady = cycle.cycles > 1 and cycle.usual_miss < STEADY
    scale = noise if is_steady else wander
    distinct = DISTINCT * scale * math.sqrt(2 / (column(cycle, period, COUNT)[own] + 1))
    # The slip in use may also claim that the level has moved, or has just stepped.
    slow = x - level_at(cycle, period, phase)
    error = min(abs(slow - heights[own]), abs(x - cycle.local_level - heights[own]))
    if abs(cycle.last - cycle.local_level) > 3 * wander:
        error = min(error, abs(x - cycle.last - heights[own]))
    if column(cycle, period, COUNT)[own] < 3:  # the height itself may have been a spike
        before, after = heights[wrapped(own - 1, period)], heights[wrapped(own + 1, period)]
        if not (min(before, after) - distinct < heights[own] < max(before, after) + distinct):
            return 0.0
    # The others must fit the level of the last cycle, or that just before an abrupt error.
    is_abrupt = error > ABRUPT * wander
    quick = x - cycle.settled_level if is_abrupt or not is_steady else slow
    slow = slow if is_steady else quick
    fit = max(UNUSUAL * noise, error / 3)
    may_gain = is_abrupt or (is_steady and cycle.away < 4 * reach and not _is_lost(cycle))

    # The larger the error, the less likely that a spike would match a height by chance.
    most_gain = MOST_GAIN + 2 * math.log(min(max(error / (ABRUPT * wander), 1.0), 10.0))
    is_overdue, least = cycle.unsure > 0 and cycle.slip < 0, 0.0
    for k in range(2 * reach + 1):
        if is_overdue and k - reach > cycle.slip and deficits[k] > MARGIN / 2:
            continue  # or a job that never came would be taken to have passed
        height, deficit = heights[wrapped(phase + k - reach, period)], deficits[k]
        apart = abs(height - heights[own])
        deficit *= 1 - 1 / (max(2 * reach, LEAST_MEMORY) if apart > distinct else 2 * reach)
        if apart > distinct:
            other = min(abs(slow - height), abs(quick - height))
            nats = math.sqrt(2) * (other - error) / scale  # as for Laplace noise
            if other > fit:  # to miss by less is no explanation
                deficit += min(max(nats, other / scale - UNUSUAL, 0.0), MOST_GAIN)
            elif nats > 0 or (may_gain and apart > 1.5 * distinct) or k == reach:
                deficit += min(max(nats, -most_gain), MOST_GAIN)
        deficits[k] = min(deficit, MOST_DEFICIT) if abs(deficit) > 1e-9 else 0.0
        least = min(least, deficit)
    return least


@shared
def _take_up(cycle: Cycle, period: int, phase: int, x: float, least: float) -> None:
    """Choose the median leader. While an edge is overdue many tie, and the nearest fails next."""
    deficits, reach = column(cycle, period, DEFICITS), reach_of(period)
    left, best = 0.0, 0
    for k in range(2 * reach + 1):
        left += math.exp(least - deficits[k]) * (deficits[k] <= -MARGIN) / 2
    for k in range(2 * reach + 1):
        if left > 0 and deficits[k] <= -MARGIN:
            left, best = left - math.exp(least - deficits[k]), k
    lead = deficits[best]
    if cycle.away > SETTLED and cycle.usual_miss < STEADY:
        best = _refined(cycle, period, phase, best)
        deficits[best] = lead
    for k in range(2 * reach + 1):
        deficits[k] = min(max(deficits[k] - lead, 0.0), MOST_DEFICIT)
    cycle.slip, cycle.unsure = best - reach, reach
    cycle.slipped_at = phase if cycle.slipped_at >= 0 else -1.0

    remainder = x - column(cycle, period, HEIGHT)[wrapped(phase + best - reach, period)]
    level = level_at(cycle, period, phase)
    if abs(remainder - cycle.settled_level) < abs(remainder - level):
        level = cycle.settled_level
    cycle.gradual_slips += cycle.away > 1
    if cycle.away > SETTLED:
        cycle.slip_offset, cycle.rebased = cycle.slip_offset + level - cycle.local_level, 1.0
    cycle.last = cycle.before_last = cycle.local_level = cycle.settled_level = level


@shared
def _refined(cycle: Cycle, period: int, phase: int, rough: int) -> int:
    """The slip near a rough one that best fits the values since the level seemed to move."""
    heights, values = column(cycle, period, HEIGHT), column(cycle, period, LATEST)
    reach, least, best = reach_of(period), math.inf, rough
    first = phase - min(max(int(cycle.away), 0), phase, 4 * reach)
    for k in range(max(rough - 1 - reach // 4, 0), min(rough + 1 + reach // 4, 2 * reach) + 1):
        errors, count = 0.0, 0
        for own in range(first, phase + 1):
            error = values[own] - heights[wrapped(own + k - reach, period)]
            if not math.isnan(error):
                errors, count = errors + abs(error - level_at(cycle, period, own)), count + 1
        if errors / count < least:
            least, best = errors / count, k
    return best


@shared
def _lead(cycle: Cycle, period: int, first: int) -> tuple[float, float]:
    """The slip's lead over none, and its mean error, on rises over an eighth of the cycle."""
    heights, values = column(cycle, period, HEIGHT), column(cycle, period, LATEST)
    slip, lag = slip_of(cycle, period), max(period // 8, 1)
    lead, misfit, count = 0.0, 0.0, 0
    for phase in range(first + lag, period):
        rise = values[phase] - values[phase - lag]
        end, start = wrapped(phase + slip, period), wrapped(phase - lag + slip, period)
        noise = math.hypot(deviation_at(cycle, period, end), deviation_at(cycle, period, start))
        slipped = abs(rise - heights[end] + heights[start]) / noise
        unmoved = abs(rise - heights[phase] + heights[phase - lag]) / noise
        if not math.isnan(slipped + unmoved):
            if max(slipped, unmoved) > 3:  # smaller errors are the heights' own noise
                lead += clipped(unmoved - slipped, MOST_GAIN)
            misfit, count = misfit + min(slipped, 2 * ABRUPT * cycle.usual_error), count + 1
    return lead, misfit / max(count, 1)


@inline
def _is_lost(cycle: Cycle) -> bool:
    """The clocks change once, which may need a correction. More slips chase a new shape."""
    return cycle.gradual_slips > 2


@inline
def _tied_height(cycle: Cycle, period: int, k: int) -> float:
    """Of the next value under a slip, or NaN if that is plainly worse than the one in use."""
    phase = wrapped(phase_of(cycle, period) + k - reach_of(period), period)
    height = column(cycle, period, HEIGHT)[phase] + cycle.offset + cycle.slip_offset
    return height if column(cycle, period, DEFICITS)[k] < MARGIN / 2 else math.nan
