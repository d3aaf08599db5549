"""One channel of one segment of the adaptive family."""

import math
import sys

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast, maximum, minimum, sqrt, where
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.emissions.helpers import ranges
from streamhsmm.emissions.helpers import running_scale as running
from streamhsmm.emissions.helpers.contrast import recall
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
OUTLIER_PROB = 0.0013
OUTLIER_PRIOR_COUNT = 3000.0
OUTLIER_SEQUEL = 0.15  # added to the probability just after an outlier
OUTLIER_INFLUENCE = 0.1  # on the noise's variance, so that a segment can learn a much larger one
OUTLIER_SCALES = 6.5
JUMP_PROB = 0.9  # that a segment's first value is as far off as an outlier
UNIT_BAND = 8.0

_LEAST, _MOST = np.full(ROWS, -1e200), np.full(ROWS, 1e200)
_LEAST[[PER_UNIT, DOUBT, COUNT, SQUARES, OUTLIERS, SUSPICION]] = 0
_LEAST[PERSISTENCE], _MOST[[PERSISTENCE, SUSPICION]], _MOST[SQUARES] = -1, 1, sys.float_info.max
_COVARIANCE = np.array(
    [
        [PREDICTION_VARIANCE, PREDICTION_DRIFT, PREDICTION_PERSISTENCE],
        [PREDICTION_DRIFT, DRIFT_VARIANCE, DRIFT_PERSISTENCE],
        [PREDICTION_PERSISTENCE, DRIFT_PERSISTENCE, PERSISTENCE_VARIANCE],
    ]
)


def prior(trend: float, persistence: float, persistence_variance: float) -> Array:
    stats = np.zeros(ROWS)
    stats[[PREDICTION_DRIFT, DRIFT_VARIANCE]] = trend**2
    stats[PREDICTION_VARIANCE] = 1 + trend**2
    stats[[PERSISTENCE, PERSISTENCE_VARIANCE]] = persistence, persistence_variance
    return stats


def is_possible(stats: Array) -> bool:
    """Given a row for each segment."""
    in_range = bool(((stats >= _LEAST) & (stats <= _MOST)).all())
    return in_range and ranges.are_covariances(stats[:, _COVARIANCE], 1e-7)


@inline
def weigh(context: Floats, stats: Rows, value: float) -> tuple[Lanes, Lanes]:
    """Take the value in. Returns its density, and its density as an outlier: 1 if it is ignored."""
    if context[running.COUNT] < WARM_UP:
        if not math.isnan(value):
            centre = running.centre_with(context, value)  # on a ramp it lags by a step
            is_near = (
                abs(value - centre) < 1.5 * context[running.SCALE] and context[running.COUNT] > 3
            )
            start_at(stats, value if is_near else centre)
        return broadcast(1.0), broadcast(1.0)

    mean, variance, inflation, prob, width = predictive(context, stats)
    per_unit = _per_unit(context, stats)
    noise = context[running.WIDENING] + stats[PERSISTENCE] * stats[PERSISTENCE] * stats[DOUBT]
    if math.isnan(value):
        _move_on(stats, mean, noise, per_unit)
        stats[SUSPICION] = broadcast(0.0)
        return broadcast(1.0), broadcast(1.0)

    error = minimum(maximum(value - mean, -1e50 * width), 1e50 * width)
    precision = 1 / sqrt(variance * inflation)
    score, far_score = error * precision, error * (1 / width)
    near = 1 / (1 + score * score * (1 / INLIER_DOF))
    far = 1 / (1 + far_score * far_score * (1 / OUTLIER_DOF))
    inlier = (1 - prob) * INLIER_PEAK * precision * (near * near) * (near * near)
    outlier = (OUTLIER_PEAK / width) * (far * far)
    density = inlier + prob * outlier

    # A segment's first value only says where it starts.
    started = stats[COUNT] > 0.0
    belongs = where(started, inlier / density, 1.0)
    influence = where(started, near * ((INLIER_DOF + 1) / INLIER_DOF), 0.0)
    counted = OUTLIER_INFLUENCE + (1 - OUTLIER_INFLUENCE) * belongs
    stats[SQUARES] += counted * (influence * score * score) * variance
    stats[SUSPICION] = 1 - belongs
    stats[OUTLIERS] += 1 - belongs
    _learn(stats, error, belongs * influence, noise, per_unit)
    if value == context[running.LAST]:
        _doubt_persistence(stats)
    _move_on(stats, mean + belongs * error, (1 - belongs) * noise, per_unit)
    for row in PREDICTION, LAG, FIRST:
        stats[row] = where(started, stats[row], value)
    stats[BEFORE] = where(started, stats[BEFORE], mean)
    stats[COUNT] += 1.0
    return density, outlier


@inline
def start_at(stats: Rows, centre: float) -> None:
    """Begin the stream's first segment, at a value that is not a spike."""
    stats[PREDICTION] = stats[LAG] = stats[FIRST] = stats[BEFORE] = broadcast(centre)
    stats[COUNT] = broadcast(1.0)


@inline
def outline(
    context: Floats, stats: Floats, lag: float, since: float, pace: float
) -> tuple[float, float, float]:
    """The level `since` steps ago, when the lag was `lag`; the noise; the trend at this `pace`."""
    persistence, drift = recall(stats, PERSISTENCE), recall(stats, DRIFT)
    level = recall(stats, PREDICTION) - persistence * (recall(stats, LAG) - lag) - since * drift
    variance = recall(stats, SQUARES) / max(recall(stats, COUNT) - 1, 1)
    variance += TIES_FLOOR * context[running.TIES] * context[running.SCALE] ** 2
    return level, math.sqrt(variance * INLIER_DOF / (INLIER_DOF - 2)), drift + persistence * pace


@inline
def predictive(context: Floats, stats: Rows) -> tuple[Lanes, Lanes, Lanes, Lanes, float]:
    """The mean; the noise's squared scale, and its inflation; an outlier's weight and scale."""
    scale, count = context[running.SCALE], stats[COUNT]
    # As ties take over, the prior gives way to a floor. A stuck channel then favours no age.
    ties = context[running.TIES]
    floor = TIES_FLOOR * ties * scale * scale + context[running.TEXTURE]
    squares = PRIOR_SQUARES * (1 - ties**16) * scale * scale + stats[SQUARES]
    variance = squares / (PRIOR_COUNT + count) + floor
    doubt = stats[PERSISTENCE] * stats[PERSISTENCE] * stats[DOUBT]
    prob = OUTLIER_PROB + stats[OUTLIERS] / (OUTLIER_PRIOR_COUNT + count)
    prob = minimum(prob + OUTLIER_SEQUEL * stats[SUSPICION], 0.5)
    started = count > 0.0
    return (
        where(started, stats[PREDICTION], context[running.CENTRE]),
        variance,
        where(started, context[running.WIDENING] + doubt + stats[PREDICTION_VARIANCE], 1.0),
        where(started, prob, JUMP_PROB),
        OUTLIER_SCALES * context[running.REACH],
    )


@inline
def _per_unit(context: Floats, stats: Rows) -> Lanes:
    """A segment keeps the scale of its birth as its unit, unless the scale has changed greatly."""
    current = 1 / context[running.REACH]
    kept = minimum(maximum(stats[PER_UNIT], current * (1 / UNIT_BAND)), current * UNIT_BAND)
    stats[PER_UNIT] = where(stats[PER_UNIT] * stats[COUNT] > 0.0, kept, current)
    return stats[PER_UNIT]


@inline
def _learn(stats: Rows, error: Lanes, trust: Lanes, noise: Lanes, per_unit: Lanes) -> None:
    """The Kalman update, with the noise's variance divided by `trust`."""
    own, drift = stats[PREDICTION_VARIANCE], stats[PREDICTION_DRIFT]
    persistence = stats[PREDICTION_PERSISTENCE]
    gain = trust / (noise + trust * own)
    stats[PREDICTION] += own * gain * error
    stats[DRIFT] += drift * gain * error
    learned = stats[PERSISTENCE] + persistence * gain * error * per_unit
    stats[PERSISTENCE] = minimum(maximum(learned, -1.0), 1.0)
    stats[PREDICTION_VARIANCE] -= own * own * gain
    stats[PREDICTION_DRIFT] -= own * drift * gain
    stats[PREDICTION_PERSISTENCE] -= own * persistence * gain
    stats[DRIFT_VARIANCE] -= drift * drift * gain
    stats[DRIFT_PERSISTENCE] -= drift * persistence * gain
    stats[PERSISTENCE_VARIANCE] -= persistence * persistence * gain


@inline
def _doubt_persistence(stats: Rows) -> None:
    shrink = 1 / (1 + TIES_EVIDENCE * stats[PERSISTENCE_VARIANCE])
    for row in PERSISTENCE, PREDICTION_PERSISTENCE, DRIFT_PERSISTENCE, PERSISTENCE_VARIANCE:
        stats[row] *= shrink


@inline
def _move_on(stats: Rows, lag: Lanes, doubt: Lanes, per_unit: Lanes) -> None:
    """The Kalman prediction. It leaves the prior of a segment that has had no value yet."""
    moving = where(stats[COUNT] > 0.0, 1.0, 0.0)
    move = moving * (lag - stats[LAG])
    stats[PREDICTION] += stats[DRIFT] + stats[PERSISTENCE] * move
    stats[LAG], stats[DOUBT] = lag, moving * doubt
    move = minimum(maximum(move * per_unit, -1e3), 1e3)  # or the covariance loses its digits
    own = moving * stats[PREDICTION_DRIFT] + move * stats[PREDICTION_PERSISTENCE]
    stats[PREDICTION_DRIFT] += moving * stats[DRIFT_VARIANCE] + move * stats[DRIFT_PERSISTENCE]
    stats[PREDICTION_PERSISTENCE] += stats[DRIFT_PERSISTENCE] + move * stats[PERSISTENCE_VARIANCE]
    stats[PREDICTION_VARIANCE] += (
        own + moving * stats[PREDICTION_DRIFT] + move * stats[PREDICTION_PERSISTENCE]
    )
