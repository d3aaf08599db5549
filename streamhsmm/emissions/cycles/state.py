"""The layout of a cycle: a few numbers, then columns with an entry for each phase."""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Floats, Struct, as_floats, pointer_to, skip


class Cycle(Struct):
    """A remainder is a value less the height at its phase."""

    expected: float  # the next value's height plus offsets, or NaN if its phase was never seen
    offset: float  # keeps the segments' level where it was when the heights change under it
    phase: float  # of the next value, by the count of steps
    slip: float  # by how many steps the cycle seems to be ahead of that
    slip_offset: float  # like `offset`, but it goes if the slip does
    slipped_at: float  # the phase at which it was taken up, or -1 if that was in the last cycle
    gradual_slips: float  # in this cycle: those that no abrupt error showed
    rebased: float  # whether the last value showed that the segments had been following a slip
    unsure: float  # for how many more values other slips may be as likely as this one
    doubt: float  # the variance of the next value's height over those slips
    cycles: float  # that have been learned from
    unit: float  # the geometric mean of the noise over the phases
    floor: float  # of the noise, at phases where next to nothing has ever happened
    level: float  # of the remainders in the middle of the last cycle
    ramp: float  # their rise over that cycle
    trend: float  # the rise expected over this one: as much as the last two had in common
    usual_ramp: float
    end_level: float  # their local level when it ended
    local_level: float
    local_count: float  # of the values since the local level jumped
    settled_level: float  # the local level, when it had last gone a while without a jump
    misfit: float  # the mean distance from the local level, in units of the noise
    away: float  # for how many values the local level has been far from the cycle's
    last: float  # remainder
    before_last: float
    last_value: float
    usual_error: float  # in units of the noise, which it exceeds if the remainder wanders
    usual_local_error: float  # the same, for the mean error of neighbouring phases
    usual_miss: float  # the same, when the level is foretold by the last cycle
    tails: float  # the share of misses that are over three times the usual
    lead: float  # in steps, of the last cycle over its heights
    drift: float  # how much shorter than the period the true cycle is
    evidence: float  # in nats, that the last cycles' deviations are being repeated
    evidence_age: float  # of the deviation that the last value repeated, or 0


(
    HEIGHT,
    COUNT,  # of the values that the height is a mean of
    ROUGHNESS,  # the mean square of the remainders' second difference, scaled to a variance
    NOISE,  # a deviation: the root of the roughness, pooled with the neighbours'
    DEVIATION,  # from the height, in the last cycles that were unusual here
    REPEATS,  # how many those are
    LATEST,  # this cycle's value, or NaN. Learning turns it into a remainder, and then an error.
    DEFICITS,  # has an entry for each slip, not for each phase: see `slipping`
) = range(8)

FIELDS = len(Cycle.__annotations__)
MOST_SLIP = 150
UNUSUAL = 2.5  # times the usual error
MEAN_SIZE, NORMAL_TAILS = 0.8, 0.003  # of a standard normal value
STEADY = 1.5  # the usual miss below which one cycle's level holds for the next
WANDERING = 1.2  # a misfit half as large again as white noise has
MOST_EVIDENCE = 24.0  # four clear values: enough to end a segment of any usual age
LEAST_NOISE = 1e-100

as_cycle = pointer_to(Cycle)


@inline
def reach_of(period: int) -> int:
    """The largest slip: a little over two hours of a day. Steps of a short cycle are too coarse."""
    return min((period + 9) // 10, MOST_SLIP) if period >= 12 else 0


@inline
def size_of(period: int) -> int:
    return FIELDS + DEFICITS * period + 2 * reach_of(period) + 1


def start(period: int) -> Array:
    numbers = np.zeros(size_of(period))
    fields, columns = views(numbers, period)
    fields["expected"] = fields["last_value"] = columns[HEIGHT] = columns[LATEST] = np.nan
    columns[ROUGHNESS] = np.nan
    fields["usual_miss"], fields["tails"] = 1, NORMAL_TAILS
    fields["unit"] = fields["usual_error"] = fields["usual_local_error"] = columns[NOISE] = 1
    return numbers


def views(numbers: Array, period: int) -> tuple[np.void, Array]:
    """For Python: a cycle's fields by name, and its columns as (column, phase)."""
    columns = numbers[FIELDS : FIELDS + DEFICITS * period].reshape(DEFICITS, period)
    return numbers[:FIELDS].view(Cycle.dtype)[0], columns


def is_possible(numbers: Array, period: int) -> bool:
    """Only what starts as NaN may be so, and whatever is divided by is positive."""
    fields, columns = views(numbers, period)
    is_number = np.isfinite(numbers) | (np.isnan(numbers) & np.isnan(start(period)))
    counts = [fields[name] for name in ("cycles", "local_count", "doubt", "misfit", "tails")]
    scales = [fields[name] for name in ("unit", "usual_error", "usual_local_error", "usual_miss")]
    return bool(
        is_number.all()
        and min(*counts, columns[[COUNT, REPEATS]].min()) >= 0
        and min(*scales, columns[NOISE].min()) > 0
        and not (np.abs(columns[[HEIGHT, LATEST]]) > 1e160).any()
        and not (columns[ROUGHNESS] < 0).any()
        and 0 <= fields["phase"] < period
        and abs(fields["slip"]) <= reach_of(period)
        and 0 <= fields["evidence"] <= MOST_EVIDENCE
    )


@inline
def column(cycle: Cycle, period: int, which: int) -> Floats:
    return skip(as_floats(cycle), FIELDS + which * period)


@inline
def phase_of(cycle: Cycle, period: int) -> int:
    """Bounded, because a snapshot may hold any number."""
    return min(max(int(cycle.phase), 0), period - 1)


@inline
def slip_of(cycle: Cycle, period: int) -> int:
    return min(max(int(cycle.slip), -reach_of(period)), reach_of(period))


@inline
def wrapped(phase: int, period: int) -> int:
    return phase if 0 <= phase < period else phase % period


@inline
def deviation_at(cycle: Cycle, period: int, phase: int) -> float:
    """Of a remainder's noise, which includes that of the height."""
    count = max(column(cycle, period, COUNT)[phase], 1)
    return column(cycle, period, NOISE)[phase] * math.sqrt(1 + 1 / count)


@inline
def level_at(cycle: Cycle, period: int, phase: int) -> float:
    """Where the last cycle says that this one's remainder should lie."""
    return cycle.level + cycle.trend * (0.5 + phase / period)


@inline
def clipped(x: float, bound: float) -> float:
    return min(max(x, -bound), bound)
