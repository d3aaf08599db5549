"""Learn how the noise varies over the cycle.

It is measured by differences between neighbouring phases, which a step, a trend or a holiday
hardly touches.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats
from streamhsmm.emissions.cycles.robust import median_of
from streamhsmm.emissions.cycles.state import (
    COUNT,
    DEVIATION,
    HEIGHT,
    LATEST,
    LEAST_NOISE,
    NOISE,
    NORMAL_TAILS,
    ROUGHNESS,
    UNUSUAL,
    Cycle,
    column,
    deviation_at,
    level_at,
    wrapped,
)

POOLED = 24  # values behind each phase's noise: from its neighbours at first, and then its own
BY_CHANCE = 0.04  # twice the variance of the log noise over the phases, if it is truly even
MOST_RATIO = 6.0  # of one square to the variance, so that a spike counts for little
FLOOR = 0.002  # of the mean variance, for phases at which nothing has happened yet
RESOLUTION = 1e-12  # of the heights, below which is rounding error
EDGE = 1 / 3  # of the heights' range: phases this far apart say nothing of each other's noise
EDGE_MOVES = 5.0  # an edge is also this many mean moves, which noise never is
MEDIAN_SQUARE = 0.455  # of a standard normal value
LARGEST_SQUARE = 1e290


@shared
def guess(cycle: Cycle, period: int, scratch: Floats) -> None:
    """From the first cycle alone, by fourth differences, which a smooth cycle does not have."""
    heights, roughness = column(cycle, period, HEIGHT), column(cycle, period, ROUGHNESS)
    count = 0
    for phase in range(period):
        if not math.isnan(heights[phase]):
            scratch[count], count = heights[phase], count + 1
    seen, edge = 0, _edge(cycle, period)
    for phase in range(period):
        if not math.isnan(heights[phase]):
            if 2 <= seen < count - 2:
                a, b, c = scratch[seen - 2], scratch[seen - 1], scratch[seen]
                d, e = scratch[seen + 1], scratch[seen + 2]
                if max(abs(b - a), abs(c - b), abs(d - c), abs(e - d)) < edge:
                    bend = (a - c) + (e - c) - 4 * ((b - c) + (d - c))
                    roughness[phase] = min(bend * bend / 70, LARGEST_SQUARE)
            seen += 1
    pool(cycle, period)


@shared
def update(cycle: Cycle, period: int, scratch: Floats) -> None:
    """From the remainders of the cycle that has just ended."""
    roughness, noise = column(cycle, period, ROUGHNESS), column(cycle, period, NOISE)
    count, edge = 0, _edge(cycle, period)
    for phase in range(period):
        square = _square(cycle, period, phase, edge)
        if not math.isnan(square):
            scratch[count], count = square / noise[phase] ** 2, count + 1
    most = MOST_RATIO * max(median_of(scratch, count) / MEDIAN_SQUARE, 1.0)
    for phase in range(period):
        square = _square(cycle, period, phase, edge)
        if not (math.isnan(square) or _is_shape(cycle, period, phase)):
            square = min(square, most * noise[phase] ** 2)
            if cycle.cycles > 1 and not math.isnan(roughness[phase]):
                square += (roughness[phase] - square) * (1 - 1 / min(cycle.cycles, POOLED))
            roughness[phase] = square
        elif cycle.cycles == 1:
            roughness[phase] = math.nan
    pool(cycle, period)


@shared
def pool(cycle: Cycle, period: int) -> None:
    """Set the noise from the roughness, by a triangular window that narrows as cycles pass."""
    roughness, noise = column(cycle, period, ROUGHNESS), column(cycle, period, NOISE)
    heights, edge = column(cycle, period, HEIGHT), _edge(cycle, period)
    mean, count, largest = 0.0, 0, 0.0
    for phase in range(period):
        if not math.isnan(roughness[phase]):
            mean, count = mean + roughness[phase], count + 1
        if abs(heights[phase]) > largest:
            largest = abs(heights[phase])
    mean = mean / count if count else min(edge * edge, LARGEST_SQUARE)
    cycle.floor, least = math.sqrt(FLOOR * mean), max(RESOLUTION * largest, LEAST_NOISE)
    width, logs = POOLED / max(cycle.cycles, 1.0), 0.0
    side = min(int(width), POOLED)
    for phase in range(period):
        squares, weights = 0.0, 0.0
        for step in range(-side, side + 1):
            near, weight = wrapped(phase + step, period), width - abs(step)
            if not (math.isnan(roughness[near]) or abs(heights[near] - heights[phase]) > edge):
                squares, weights = (
                    squares + weight * _sharpened(cycle, period, near),
                    weights + weight,
                )
        noise[phase] = max(math.sqrt(squares / weights if weights else mean), cycle.floor, least)
        logs += math.log(noise[phase])
    cycle.unit, variance = math.exp(logs / period), 0.0
    for phase in range(period):
        variance += math.log(noise[phase] / cycle.unit) ** 2 / period
    by_chance = BY_CHANCE * max(cycle.tails / (3 * NORMAL_TAILS), 1.0)
    believed = 1 - (by_chance / variance) ** 2 if variance > by_chance else 0.0
    for phase in range(period):
        noise[phase] = cycle.unit * (noise[phase] / cycle.unit) ** believed


@shared
def _edge(cycle: Cycle, period: int) -> float:
    """The least rise that is an edge. The range is taken without lone spikes."""
    heights, low, high = column(cycle, period, HEIGHT), math.inf, -math.inf
    moves, count = 0.0, 0
    for phase in range(period):
        a, b = heights[phase], heights[wrapped(phase + 1, period)]
        if not math.isnan(a + b):
            low, high = min(low, max(a, b)), max(high, min(a, b))
            moves, count = moves + abs(a - b), count + 1
    return max(EDGE * (high - low), EDGE_MOVES * moves / count) if count else math.inf


@shared
def _square(cycle: Cycle, period: int, phase: int, edge: float) -> float:
    """One value's estimate of the variance at a phase, or NaN. By a gap or an edge, one move's."""
    own = _remainder(cycle, period, phase)
    before = own - _remainder(cycle, period, phase - 1)
    after = own - _remainder(cycle, period, phase + 1)
    heights = column(cycle, period, HEIGHT)
    rises = abs(heights[phase] - heights[wrapped(phase - 1, period)]) > edge
    falls = abs(heights[phase] - heights[wrapped(phase + 1, period)]) > edge
    if rises != falls:
        before, after = math.nan if rises else before, math.nan if falls else after
    if math.isnan(before + after):
        square = (after if math.isnan(before) else before) ** 2 / 2
    else:
        square = (before + after) ** 2 / 6
    square /= 1 + 1 / max(column(cycle, period, COUNT)[phase], 1.0)
    return LARGEST_SQUARE if square > LARGEST_SQUARE else square


@shared
def _is_shape(cycle: Cycle, period: int, phase: int) -> bool:
    """Whether errors here are not noise: they repeat the last cycle's, or two large ones agree."""
    above = below = 0
    for near in range(max(phase - 2, 0), min(phase + 3, period)):
        deviation = column(cycle, period, DEVIATION)[near]
        error = _remainder(cycle, period, near) - level_at(cycle, period, near)
        bound = UNUSUAL * cycle.usual_error * deviation_at(cycle, period, near)
        if abs(near - phase) < 2 and 2 * abs(error - deviation) < abs(deviation) > bound:
            return True
        above, below = above + (error > bound), below + (error < -bound)
    return max(above, below) > 1 and not min(above, below) and cycle.cycles > 3


@inline
def _sharpened(cycle: Cycle, period: int, phase: int) -> float:
    """A third of a second difference is the neighbours' noise. Take that out of a quiet phase."""
    roughness = column(cycle, period, ROUGHNESS)
    around = roughness[wrapped(phase - 1, period)] + roughness[wrapped(phase + 1, period)]
    blurred = (4 * roughness[phase] + around) / 6
    is_quiet = cycle.cycles > POOLED / 3 and blurred > 1.15 * roughness[phase]  # beyond chance
    return roughness[phase] * (roughness[phase] / blurred if is_quiet else 1.0)


@inline
def _remainder(cycle: Cycle, period: int, phase: int) -> float:
    if 0 <= phase < period and column(cycle, period, COUNT)[phase]:
        return column(cycle, period, LATEST)[phase]
    return math.nan
