"""One channel of one segment of the adaptive family."""

import math

import numpy as np

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, maximum, minimum, spread, sqrt, where
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.emissions import running_scale as running
from streamhsmm.emissions.contrast import recall
from streamhsmm.emissions.student_t import gamma_ratio

# A segment follows  next = prediction + drift + persistence * (the latest move) + noise,  which is
# a line plus AR(1) noise. A Kalman filter learns the three unknowns. Their covariance is kept in
# units of the noise, so it stays right while the noise's own variance is being learned.
(
    PREDICTION,
    DRIFT,
    PERSISTENCE,
    PREDICTION_VARIANCE,
    PREDICTION_DRIFT,
    PREDICTION_PERSISTENCE,
    DRIFT_VARIANCE,
    DRIFT_PERSISTENCE,
    PERSISTENCE_VARIANCE,
    PER_UNIT,  # turns a move into the units of the persistence's covariances
    LAG,  # the last value, or its prediction if it was a gap or an outlier
    DOUBT,  # the variance of that lag, in units of the noise
    COUNT,
    SQUARES,  # of the errors, each with bounded influence
    OUTLIERS,  # how many values were
    SUSPICION,  # the probability that the last value was one
    FIRST,  # the segment's first value
    BEFORE,  # where the stream lay just before that
    ROWS,
) = range(19)

WARM_UP = 5  # values that only set the scale

# The noise is Student-t(7), and an outlier a wider Student-t(3). Odd degrees need no exp.
INLIER_DOF, OUTLIER_DOF = 7, 3
INLIER_PEAK = gamma_ratio(INLIER_DOF / 2) / math.sqrt(INLIER_DOF * math.pi)
OUTLIER_PEAK = gamma_ratio(OUTLIER_DOF / 2) / math.sqrt(OUTLIER_DOF * math.pi)

# docs/default-model.md says how these were chosen.
PRIOR_COUNT = 6.0  # the noise's prior is worth this many values ...
PRIOR_SQUARES = 12.0  # ... whose squares sum to this many squared scales
TIES_FLOOR = 0.15  # if values repeat, the noise is no finer than this many squared scales
TIES_EVIDENCE = 0.15  # a repeated value speaks against persistence, which it could not else reveal
OUTLIER_CHANCE = 0.0013
OUTLIER_PRIOR_COUNT = 3000.0
OUTLIER_SEQUEL = 0.15  # added to the chance just after an outlier
OUTLIER_INFLUENCE = 0.1  # on the noise's variance, so that a segment can learn a much larger one
OUTLIER_SCALES = 6.5
JUMP_CHANCE = 0.9  # that a segment's first value is as far off as an outlier
UNIT_BAND = 8.0


def prior(trend: float, persistence: float, persistence_variance: float) -> Array:
    memory = np.zeros(ROWS)
    memory[[PREDICTION_DRIFT, DRIFT_VARIANCE]] = trend**2
    memory[PREDICTION_VARIANCE] = 1 + trend**2
    memory[[PERSISTENCE, PERSISTENCE_VARIANCE]] = persistence, persistence_variance
    return memory


@inline
def weigh(context: Floats, memory: Rows, value: float) -> tuple[Lanes, Lanes]:
    """Take the value in. Returns its density, and its density as an outlier: 1 if it is ignored."""
    if context[running.COUNT] < WARM_UP:
        if not math.isnan(value):
            centre = running.centre_with(context, value)  # on a ramp it lags by a step
            is_near = (
                abs(value - centre) < 1.5 * context[running.SCALE] and context[running.COUNT] > 3
            )
            start_at(memory, value if is_near else centre)
        return spread(1.0), spread(1.0)

    mean, variance, inflation, chance, width = predictive(context, memory)
    per_unit = _per_unit(context, memory)
    noise = 1 + memory[PERSISTENCE] * memory[PERSISTENCE] * memory[DOUBT]
    if math.isnan(value):
        _move_on(memory, mean, noise, per_unit)
        memory[SUSPICION] = spread(0.0)
        return spread(1.0), spread(1.0)

    error = minimum(maximum(value - mean, -1e50 * width), 1e50 * width)
    precision = 1 / sqrt(variance * inflation)
    score, far_score = error * precision, error * (1 / width)
    near = 1 / (1 + score * score * (1 / INLIER_DOF))
    far = 1 / (1 + far_score * far_score * (1 / OUTLIER_DOF))
    inlier = (1 - chance) * INLIER_PEAK * precision * (near * near) * (near * near)
    outlier = (OUTLIER_PEAK / width) * (far * far)
    density = inlier + chance * outlier

    # A segment's first value only says where it starts.
    started = memory[COUNT] > 0.0
    belongs = where(started, inlier / density, 1.0)
    influence = where(started, near * ((INLIER_DOF + 1) / INLIER_DOF), 0.0)
    counted = OUTLIER_INFLUENCE + (1 - OUTLIER_INFLUENCE) * belongs
    memory[SQUARES] += counted * (influence * score * score) * variance
    memory[SUSPICION] = 1 - belongs
    memory[OUTLIERS] += 1 - belongs
    _learn(memory, error, belongs * influence, noise, per_unit)
    if value == context[running.LAST]:
        _doubt_persistence(memory)
    _move_on(memory, mean + belongs * error, (1 - belongs) * noise, per_unit)
    for row in PREDICTION, LAG, FIRST:
        memory[row] = where(started, memory[row], value)
    memory[BEFORE] = where(started, memory[BEFORE], mean)
    memory[COUNT] += 1.0
    return density, outlier


@inline
def start_at(memory: Rows, centre: float) -> None:
    """Begin the stream's first segment, at a value that is not a spike."""
    memory[PREDICTION] = memory[LAG] = memory[FIRST] = memory[BEFORE] = spread(centre)
    memory[COUNT] = spread(1.0)


@inline
def outline(
    context: Floats, memory: Floats, lag: float, since: float, pace: float
) -> tuple[float, float, float]:
    """The level `since` steps ago, when the lag was `lag`; the noise; the trend at this `pace`."""
    persistence, drift = recall(memory, PERSISTENCE), recall(memory, DRIFT)
    level = recall(memory, PREDICTION) - persistence * (recall(memory, LAG) - lag) - since * drift
    variance = recall(memory, SQUARES) / max(recall(memory, COUNT) - 1, 1)
    variance += TIES_FLOOR * context[running.TIES] * context[running.SCALE] ** 2
    return level, math.sqrt(variance * INLIER_DOF / (INLIER_DOF - 2)), drift + persistence * pace


@inline
def predictive(context: Floats, memory: Rows) -> tuple[Lanes, Lanes, Lanes, Lanes, float]:
    """The mean; the noise's squared scale, and its inflation; an outlier's chance and scale."""
    scale, count = context[running.SCALE], memory[COUNT]
    # As ties take over, the prior gives way to a floor. A stuck channel then favours no age.
    ties = context[running.TIES]
    floor = TIES_FLOOR * ties * scale * scale + context[running.TEXTURE]
    squares = PRIOR_SQUARES * (1 - ties**16) * scale * scale + memory[SQUARES]
    variance = squares / (PRIOR_COUNT + count) + floor
    doubt = memory[PERSISTENCE] * memory[PERSISTENCE] * memory[DOUBT]
    chance = OUTLIER_CHANCE + memory[OUTLIERS] / (OUTLIER_PRIOR_COUNT + count)
    chance = minimum(chance + OUTLIER_SEQUEL * memory[SUSPICION], 0.5)
    started = count > 0.0
    return (
        where(started, memory[PREDICTION], context[running.CENTRE]),
        variance,
        where(started, context[running.WIDENING] + doubt + memory[PREDICTION_VARIANCE], 1.0),
        where(started, chance, JUMP_CHANCE),
        OUTLIER_SCALES * context[running.REACH],
    )


@inline
def _per_unit(context: Floats, memory: Rows) -> Lanes:
    """A segment keeps the scale of its birth as its unit, unless the scale has changed greatly."""
    current = 1 / context[running.REACH]
    kept = minimum(maximum(memory[PER_UNIT], current * (1 / UNIT_BAND)), current * UNIT_BAND)
    memory[PER_UNIT] = where(memory[PER_UNIT] * memory[COUNT] > 0.0, kept, current)
    return memory[PER_UNIT]


@inline
def _learn(memory: Rows, error: Lanes, trust: Lanes, noise: Lanes, per_unit: Lanes) -> None:
    """The Kalman update, with the noise's variance divided by `trust`."""
    own, drift = memory[PREDICTION_VARIANCE], memory[PREDICTION_DRIFT]
    persistence = memory[PREDICTION_PERSISTENCE]
    gain = trust / (noise + trust * own)
    memory[PREDICTION] += own * gain * error
    memory[DRIFT] += drift * gain * error
    learned = memory[PERSISTENCE] + persistence * gain * error * per_unit
    memory[PERSISTENCE] = minimum(maximum(learned, -1.0), 1.0)
    memory[PREDICTION_VARIANCE] -= own * own * gain
    memory[PREDICTION_DRIFT] -= own * drift * gain
    memory[PREDICTION_PERSISTENCE] -= own * persistence * gain
    memory[DRIFT_VARIANCE] -= drift * drift * gain
    memory[DRIFT_PERSISTENCE] -= drift * persistence * gain
    memory[PERSISTENCE_VARIANCE] -= persistence * persistence * gain


@inline
def _doubt_persistence(memory: Rows) -> None:
    shrink = 1 / (1 + TIES_EVIDENCE * memory[PERSISTENCE_VARIANCE])
    for row in PERSISTENCE, PREDICTION_PERSISTENCE, DRIFT_PERSISTENCE, PERSISTENCE_VARIANCE:
        memory[row] *= shrink


@inline
def _move_on(memory: Rows, lag: Lanes, doubt: Lanes, per_unit: Lanes) -> None:
    """The Kalman prediction. It leaves the prior of a segment that has had no value yet."""
    moving = where(memory[COUNT] > 0.0, 1.0, 0.0)
    move = moving * (lag - memory[LAG])
    memory[PREDICTION] += memory[DRIFT] + memory[PERSISTENCE] * move
    memory[LAG], memory[DOUBT] = lag, moving * doubt
    move = minimum(maximum(move * per_unit, -1e3), 1e3)  # or the covariance loses its digits
    own = moving * memory[PREDICTION_DRIFT] + move * memory[PREDICTION_PERSISTENCE]
    memory[PREDICTION_DRIFT] += moving * memory[DRIFT_VARIANCE] + move * memory[DRIFT_PERSISTENCE]
    memory[PREDICTION_PERSISTENCE] += (
        memory[DRIFT_PERSISTENCE] + move * memory[PERSISTENCE_VARIANCE]
    )
    memory[PREDICTION_VARIANCE] += (
        own + moving * memory[PREDICTION_DRIFT] + move * memory[PREDICTION_PERSISTENCE]
    )
