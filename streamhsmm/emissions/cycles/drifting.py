"""Follow a cycle that moves by fractions of a step, as when its true period is not whole."""

import math

from streamhsmm.compiled.jit import shared
from streamhsmm.compiled.pointers import Floats
from streamhsmm.emissions.cycles.robust import agreed
from streamhsmm.emissions.cycles.state import (
    HEIGHT,
    LATEST,
    Cycle,
    clipped,
    column,
    deviation_at,
    reach_of,
    wrapped,
)

SIGNIFICANT = 16.0  # a squared t statistic
OUTLYING = 5.0  # deviations, and steps of the slope


@shared
def take_out_lead(cycle: Cycle, period: int, scratch: Floats) -> float:
    """Regress the cycle's errors on the heights' slope. Returns the lead, if it explains them."""
    errors = column(cycle, period, LATEST)
    products, slopes, squares, count = 0.0, 0.0, 0.0, 0
    for phase in range(period):
        per_noise = 1 / deviation_at(cycle, period, phase)
        error, slope = errors[phase] * per_noise, _slope(cycle, period, phase) * per_noise
        if abs(error) < OUTLYING * (1 + abs(slope)):
            products, slopes = products + error * slope, slopes + slope * slope
            squares, count = squares + error * error, count + 1
    lead = products / slopes
    explained = lead * products
    left = (squares - explained) / count
    # Errors that wander, or those of a holiday, are like a slope in part. A lead leaves noise.
    wander = 1.0 if lead * cycle.drift < 0 else cycle.usual_error  # a false drift must be undone
    is_clear = explained > max(SIGNIFICANT * left * wander**2, 2 * count * (left - 1.2))
    if not (is_clear and abs(lead) <= reach_of(period) and count > period / 2):
        return 0.0
    gain = 0.0  # the slope says nothing of edges, which a false lead would ruin
    for phase in range(period):
        rise = _interpolated(cycle, period, phase + lead) - column(cycle, period, HEIGHT)[phase]
        scratch[phase] = errors[phase] - rise
        if not math.isnan(scratch[phase]):
            gain += (abs(errors[phase]) - abs(scratch[phase])) / deviation_at(cycle, period, phase)
    if not gain > 0:
        return 0.0
    for phase in range(period):
        errors[phase] = scratch[phase]
    return lead


@shared
def move_on(cycle: Cycle, period: int, lead: float, scratch: Floats) -> None:
    """Move the heights to where the next cycle will be. A lead that recurs is a drift."""
    cycle.drift = clipped(cycle.drift + agreed(lead, cycle.lead), reach_of(period))
    cycle.lead, heights = lead, column(cycle, period, HEIGHT)
    if not abs(lead + cycle.drift) > 0:
        return
    for phase in range(period):
        scratch[phase] = _interpolated(cycle, period, phase + lead + cycle.drift)
    for phase in range(period):
        if not math.isnan(scratch[phase] + heights[phase]):
            heights[phase] = scratch[phase]


@shared
def _slope(cycle: Cycle, period: int, phase: int) -> float:
    """0 at an edge, which can only slip by whole steps. The phase's own noise stays out of it."""
    heights, side = column(cycle, period, HEIGHT), max(period // 48, 1)
    before = heights[phase] - heights[wrapped(phase - side, period)]
    after = heights[wrapped(phase + side, period)] - heights[phase]
    noise = OUTLYING * deviation_at(cycle, period, phase)
    is_edge = abs(after - before) > noise + 3 * min(abs(before), abs(after))
    return 0.0 if is_edge else (before + after) / (2 * side)


@shared
def _interpolated(cycle: Cycle, period: int, position: float) -> float:
    """By the cubic through the four nearest heights, which blurs far less than a line."""
    first = math.floor(position) - 1
    t = position - first
    a, b = _height(cycle, period, first), _height(cycle, period, first + 1)
    c, d = _height(cycle, period, first + 2), _height(cycle, period, first + 3)
    bend, twist = (c - b) - (b - a), (d - a) - 3 * (c - b)
    return a + t * (b - a + (t - 1) / 2 * (bend + (t - 2) / 3 * twist))


@shared
def _height(cycle: Cycle, period: int, phase: int) -> float:
    """Beyond either end, the heights repeat with the true period."""
    own = wrapped(phase, period)
    height = column(cycle, period, HEIGHT)[own]
    if own == phase:
        return height
    return height + (phase - own) / period * cycle.drift * _slope(cycle, period, own)
