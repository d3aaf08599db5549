"""What a cycle does with each value."""

import math

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Floats
from streamhsmm.emissions.cycles import slipping
from streamhsmm.emissions.cycles.learning import learn
from streamhsmm.emissions.cycles.state import (
    DEVIATION,
    HEIGHT,
    LATEST,
    MEAN_SIZE,
    MOST_EVIDENCE,
    NORMAL_TAILS,
    REPEATS,
    ROUGHNESS,
    UNUSUAL,
    WANDERING,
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
from streamhsmm.emissions.helpers.running_scale import median

LOCAL_MEMORY = 12.0  # values
LEAST_DEVIATION = 1.5  # a smaller one might be an error in the level
TRACK_RECORD = 1000.0  # values, at the least, by which the usual miss is known


@inline
def advance(cycle: Cycle, period: int, x: float, scratch: Floats) -> float:
    """Move on by a value or a gap. Returns the next value's noise, relative to the usual."""
    heights, phase = column(cycle, period, HEIGHT), phase_of(cycle, period)
    cycle.evidence_age = cycle.rebased = 0.0
    if not math.isnan(x):
        cycle.last_value = column(cycle, period, LATEST)[phase] = x
        if not math.isnan(heights[_slipped(cycle, period)]):
            if not cycle.local_count:
                cycle.last = cycle.before_last = x - heights[_slipped(cycle, period)]
                cycle.local_level = cycle.settled_level = cycle.last
            if reach_of(period):
                slipping.follow(cycle, period, phase, x)
            remainder = x - heights[_slipped(cycle, period)]
            _follow_level(cycle, period, phase, remainder)
            _weigh_repeat(cycle, period, phase, remainder)
    if phase == period - 1:
        _close(cycle, period, scratch)
    cycle.phase = (phase + 1) % period
    cycle.expected = heights[_slipped(cycle, period)] + cycle.offset + cycle.slip_offset
    cycle.doubt = slipping.doubt(cycle, period) if cycle.unsure > 0 else 0.0
    return deviation_at(cycle, period, _slipped(cycle, period)) / cycle.unit


@inline
def log_density_of_silence(cycle: Cycle, period: int, x: float) -> float:
    """If nothing happens at this phase, and nothing has now. Otherwise NaN.

    Segments must not weigh such a value: each night would go to the one with the least noise.
    """
    own = _slipped(cycle, period)
    if not column(cycle, period, ROUGHNESS)[own] < cycle.floor**2:
        return math.nan
    noise = deviation_at(cycle, period, own)
    level = level_at(cycle, period, phase_of(cycle, period))
    error = (x - column(cycle, period, HEIGHT)[own] - level) / noise
    return -math.log(noise * math.sqrt(2 * math.pi)) - error**2 / 2 if abs(error) < 2 else math.nan


@inline
def _slipped(cycle: Cycle, period: int) -> int:
    return wrapped(phase_of(cycle, period) + slip_of(cycle, period), period)


@inline
def _close(cycle: Cycle, period: int, scratch: Floats) -> None:
    if cycle.slip or cycle.slipped_at:
        slipping.settle(cycle, period, scratch)
    is_first, cycle.gradual_slips = not cycle.cycles, 0.0
    learn(cycle, period, scratch)
    if is_first:
        slipping.begin(cycle, period)


@inline
def _follow_level(cycle: Cycle, period: int, phase: int, remainder: float) -> None:
    """The local level ignores a spike, and jumps once two values agree on a step."""
    noise = deviation_at(cycle, period, _slipped(cycle, period))
    misfit = min(abs(remainder - cycle.local_level) / noise, 3 * max(cycle.misfit, 1.0))
    cycle.misfit += (misfit - cycle.misfit) / (2 * LOCAL_MEMORY) if misfit > 1e-9 else 0.0
    bound = 2.5 * noise
    centre = median(remainder, cycle.last, cycle.before_last)
    if abs(centre - cycle.local_level) > bound:
        cycle.local_level, cycle.local_count = centre, 1.0
    cycle.local_count = min(cycle.local_count + 1, LOCAL_MEMORY)
    cycle.local_level += clipped(remainder - cycle.local_level, bound) / cycle.local_count
    if cycle.local_count == LOCAL_MEMORY or cycle.misfit > WANDERING:
        cycle.settled_level = cycle.local_level
    cycle.before_last, cycle.last = cycle.last, remainder
    is_away = abs(cycle.local_level - level_at(cycle, period, phase)) > bound / 2
    cycle.away = cycle.away + 1 if is_away else 0.0


@inline
def _weigh_repeat(cycle: Cycle, period: int, phase: int, remainder: float) -> None:
    """A CUSUM of the log likelihood ratio of "it deviates here as it did before" to "as usual"."""
    own = _slipped(cycle, period)
    noise, repeats = deviation_at(cycle, period, own), column(cycle, period, REPEATS)[own]
    usual = max(cycle.usual_miss, cycle.usual_error)
    miss = clipped((remainder - level_at(cycle, period, phase)) / (usual * noise), 1e6)
    deviation = clipped(column(cycle, period, DEVIATION)[own] / (usual * noise), 1e6)
    if abs(deviation) > LEAST_DEVIATION and cycle.cycles > 3:
        variance = 1 + 1 / repeats
        nats = (miss * miss - (miss - deviation) ** 2 / variance - math.log(variance)) / 2
        most = -math.log(max(cycle.tails, NORMAL_TAILS))  # two spikes may share a phase by chance
        nats = clipped(nats, most) / usual**2  # misses that wander say less
        cycle.evidence = min(max(cycle.evidence + nats, 0.0), MOST_EVIDENCE)
        cycle.evidence_age = (repeats + 1) * period if nats > 0 else 0.0
    is_incident = cycle.cycles > 3 and cycle.away > 2 * LOCAL_MEMORY and abs(miss) > UNUSUAL
    if cycle.cycles > 1 and not is_incident:
        seen = (cycle.cycles - 2) * period + phase
        size = min(abs(miss), UNUSUAL) * usual / MEAN_SIZE
        memory = min(seen + LOCAL_MEMORY, max(TRACK_RECORD, 10 * period))
        cycle.usual_miss = max(cycle.usual_miss + (size - cycle.usual_miss) / memory, 0.5)
        is_far = abs(miss) > 3 and cycle.away < 2  # a lone value, not part of a stretch
        cycle.tails = max(cycle.tails + (is_far - cycle.tails) / max(memory, TRACK_RECORD), 1e-6)
