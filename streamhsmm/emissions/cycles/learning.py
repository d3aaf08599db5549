"""Learn from a cycle that has just ended: its level first, and then its heights.

A phase at which the cycle was unusual teaches nothing, so a holiday has no echo. Its deviation is
only noted, and becomes part of the height once it has been seen three times running.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats
from streamhsmm.emissions.cycles import drifting, noise
from streamhsmm.emissions.cycles.robust import agreed, median_of
from streamhsmm.emissions.cycles.state import (
    COUNT,
    DEVIATION,
    HEIGHT,
    LATEST,
    MOST_EVIDENCE,
    REPEATS,
    STEADY,
    UNUSUAL,
    WANDERING,
    Cycle,
    clipped,
    column,
    deviation_at,
    reach_of,
)
from streamhsmm.emissions.helpers.running_scale import median

MEMORY = 10.0  # cycles that a height is the mean of
LASTING = 3.0  # cycles: one more than a weekend
GROWTH = 1.25  # the most by which one cycle raises what counts as usual
NEIGHBOURS = 6  # on either side, in a local error
MEDIAN_SIZE = 0.6745  # of a standard normal value


@shared
def learn(cycle: Cycle, period: int, scratch: Floats) -> None:
    heights, counts = column(cycle, period, HEIGHT), column(cycle, period, COUNT)
    latest = column(cycle, period, LATEST)
    known, fresh, lead = 0, 0, 0.0
    for phase in range(period):
        if not math.isnan(latest[phase]):
            known, fresh = known + (counts[phase] > 0), fresh + (counts[phase] == 0)
            latest[phase] -= heights[phase] if counts[phase] else 0.0
    end = _end_height(cycle, period)
    if known:
        noise.update(cycle, period, scratch)
        _take_out_ramp(cycle, period, scratch)
        _take_out_level(cycle, period, scratch)
    for phase in range(period):
        if not counts[phase] and not math.isnan(latest[phase]):
            heights[phase], counts[phase], latest[phase] = latest[phase], 1.0, math.nan
    if known:
        lead = drifting.take_out_lead(cycle, period, scratch) if reach_of(period) else 0.0
        _learn_usual_errors(cycle, period, scratch)
        _learn_heights(cycle, period)
        _keep_level(cycle, period, _end_height(cycle, period) - end)
    elif fresh and cycle.cycles <= 1:
        noise.guess(cycle, period, scratch)
    if reach_of(period):
        drifting.move_on(cycle, period, lead, scratch)
    cycle.cycles = cycle.cycles + 1 if known else max(cycle.cycles, min(fresh, 1))
    cycle.end_level = cycle.local_level
    cycle.evidence = 0.9 * cycle.evidence if 1e-9 < cycle.evidence < MOST_EVIDENCE else 0.0
    for phase in range(period):
        latest[phase] = math.nan


@inline
def _take_out_ramp(cycle: Cycle, period: int, scratch: Floats) -> None:
    """A trend shows both from end to end and from middle to middle, and it goes on."""
    latest, is_second = column(cycle, period, LATEST), cycle.cycles <= 1
    by_ends = cycle.local_level - cycle.end_level
    by_middles = _median_remainder(cycle, period, scratch, period) - cycle.level
    is_trend = abs(by_ends - by_middles) < abs(by_middles) / 3 + cycle.unit
    ramp = by_middles if is_trend else agreed(by_ends, by_middles) * (not is_second)
    ramp = first_ramp = ramp if abs(ramp) > 2 * UNUSUAL * cycle.unit / math.sqrt(period) else 0.0
    if cycle.misfit > WANDERING and not is_trend:  # a random walk is pinned at both ends
        ramp, first_ramp = by_ends, _median_remainder(cycle, period, scratch, 3) - cycle.level
    if is_second:  # the first cycle's heights have its ramp in them
        cycle.usual_ramp = max(abs(ramp), abs(first_ramp))
        for phase in range(period):
            if column(cycle, period, COUNT)[phase]:
                column(cycle, period, HEIGHT)[phase] -= first_ramp * (phase / period - 0.5)
                latest[phase] += first_ramp * (phase / period - 0.5)
    ramp = clipped(ramp, UNUSUAL * cycle.usual_ramp + cycle.unit)
    cycle.trend, cycle.ramp = agreed(ramp, first_ramp if is_second else cycle.ramp), ramp
    cycle.usual_ramp += (abs(cycle.ramp) - cycle.usual_ramp) / min(
        max(cycle.cycles, 1.0), MEMORY / 2
    )
    for phase in range(period):
        latest[phase] -= cycle.ramp * (phase / period - 0.5)


@inline
def _take_out_level(cycle: Cycle, period: int, scratch: Floats) -> None:
    """The level stays if it still fits a fair part of the cycle, with or without its deviations."""
    expected, is_steady = cycle.level + cycle.trend, cycle.cycles > 1 and cycle.usual_miss < STEADY
    level, fitting = _mean_near(cycle, period, expected, 0.0)
    middle = _median_remainder(cycle, period, scratch, period)
    moved, fitting_moved = _mean_near(cycle, period, middle, 0.0)
    repeated, fitting_repeated = _mean_near(cycle, period, expected, 1.0)
    if cycle.usual_miss > STEADY * cycle.usual_error:
        level = moved
    elif fitting_repeated > max(fitting, fitting_moved):
        level = repeated
    elif fitting <= fitting_moved / 2 or fitting_moved > max(fitting + period / 6, 0.9 * period):
        level = moved
    if abs(level - expected) < 2 * UNUSUAL * cycle.unit / math.sqrt(period) and is_steady:
        level = expected + (level - expected) / LASTING  # within its own error, so average it
    cycle.level = level
    for phase in range(period):
        column(cycle, period, LATEST)[phase] -= level


@shared
def _median_remainder(cycle: Cycle, period: int, scratch: Floats, most: int) -> float:
    """Of the cycle's first `most` remainders."""
    latest, count = column(cycle, period, LATEST), 0
    for phase in range(period):
        if count < most and column(cycle, period, COUNT)[phase] and not math.isnan(latest[phase]):
            scratch[count], count = latest[phase], count + 1
    return median_of(scratch, count)


@shared
def _mean_near(cycle: Cycle, period: int, level: float, repeat: float) -> tuple[float, int]:
    """The weighted mean of the remainders that are not unusual for a level, and their number."""
    errors, weights, count = 0.0, 0.0, 0
    for phase in range(period):
        error = column(cycle, period, LATEST)[phase] - level
        error -= repeat * column(cycle, period, DEVIATION)[phase]
        deviation = deviation_at(cycle, period, phase)
        is_usual = abs(error) < UNUSUAL * cycle.usual_error * deviation
        if is_usual and column(cycle, period, COUNT)[phase]:
            weight = cycle.unit / deviation  # not its square, or a few quiet phases would decide
            errors, weights, count = errors + weight * error, weights + weight, count + 1
    return level + errors / weights if count else level, count


@shared
def _local_error(cycle: Cycle, period: int, phase: int, side: int) -> float:
    """The mean error around a phase, in units that make it standard normal for white noise."""
    latest, errors, count = column(cycle, period, LATEST), 0.0, 0
    bound = 2 * UNUSUAL * cycle.usual_error if side and cycle.cycles > 1 else 1e6
    for near in range(max(phase - side, 0), min(phase + side + 1, period)):
        if not math.isnan(latest[near]):
            errors += clipped(latest[near] / deviation_at(cycle, period, near), bound)
            count += 1
    return errors / math.sqrt(max(count, 1))


@inline
def _side(period: int) -> int:
    return min(period // 24, NEIGHBOURS)


@inline
def _learn_usual_errors(cycle: Cycle, period: int, scratch: Floats) -> None:
    cycle.usual_error = _usual(cycle, period, 0, cycle.usual_error, scratch)
    cycle.usual_local_error = _usual(cycle, period, _side(period), cycle.usual_local_error, scratch)


@shared
def _usual(cycle: Cycle, period: int, side: int, before: float, scratch: Floats) -> float:
    count = 0
    for phase in range(period):
        if not math.isnan(column(cycle, period, LATEST)[phase]):
            scratch[count], count = abs(_local_error(cycle, period, phase, side)), count + 1
    size = median_of(scratch, count) / MEDIAN_SIZE
    size /= 1 + 1 / math.sqrt(count + 1)  # by a standard error, so that white noise gives 1
    if cycle.cycles > 1:
        size = min(before + (size - before) * min(count / 100, 0.5), GROWTH * before)
    return max(size, 1.0)


@inline
def _learn_heights(cycle: Cycle, period: int) -> None:
    heights, counts = column(cycle, period, HEIGHT), column(cycle, period, COUNT)
    deviations, repeats = column(cycle, period, DEVIATION), column(cycle, period, REPEATS)
    adopted, rises, weights = 0, 0.0, 0.0
    for phase in range(period):
        error = column(cycle, period, LATEST)[phase]
        weight = (cycle.unit / deviation_at(cycle, period, phase)) ** 2 * (counts[phase] > 0)
        weights += weight
        if math.isnan(error):
            continue
        bound = UNUSUAL * cycle.usual_error * deviation_at(cycle, period, phase)
        local = _local_error(cycle, period, phase, _side(period))
        is_unusual_here = abs(local) > UNUSUAL * cycle.usual_local_error
        miss = abs(error - deviations[phase])
        is_alike = max(miss, 0.8 * bound) < abs(error) and miss < max(
            1.5 * bound, abs(deviations[phase]) / 2
        )
        if repeats[phase] and (is_alike or (is_unusual_here and miss < bound)):
            repeats[phase] += 1
            deviations[phase] += (error - deviations[phase]) / (
                repeats[phase] if miss < bound else 1
            )
        elif is_unusual_here or abs(error) > bound:
            deviations[phase], repeats[phase] = error, 1.0
        else:
            deviations[phase] = repeats[phase] = 0.0
        if repeats[phase] >= min(LASTING, counts[phase] + 1):
            heights[phase], counts[phase] = heights[phase] + deviations[phase], repeats[phase]
            deviations[phase] = repeats[phase] = 0.0
            adopted, cycle.evidence = adopted + 1, 0.0
        elif not is_unusual_here and abs(error) < 1.5 * bound:
            counts[phase] = min(counts[phase] + 1, MEMORY)
            heights[phase] += error / counts[phase]
            rises += weight * error / counts[phase]
            deviations[phase] -= error / counts[phase] * (repeats[phase] > 0)
    cycle.level += rises / weights
    for phase in range(
        period
    ):  # or the heights' mean would wander, and the segments' level with it
        heights[phase] -= rises / weights
    if adopted > period / 3:  # then the other phases have changed too, though less clearly
        for phase in range(period):
            heights[phase] += deviations[phase]
            counts[phase] = min(counts[phase], repeats[phase] if repeats[phase] else LASTING)
            deviations[phase] = repeats[phase] = 0.0


@inline
def _end_height(cycle: Cycle, period: int) -> float:
    heights = column(cycle, period, HEIGHT)
    return median(heights[period - 1], heights[period - 2], heights[max(period - 3, 0)])


@inline
def _keep_level(cycle: Cycle, period: int, rise: float) -> None:
    """If the heights have risen under the latest values, keep the segments from seeing a step."""
    if abs(rise) > UNUSUAL * deviation_at(cycle, period, period - 1):
        cycle.offset -= rise
        cycle.local_level -= rise
        cycle.last = cycle.before_last = cycle.settled_level = cycle.local_level
