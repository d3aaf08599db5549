"""The default model's family: it needs no units, and bears spikes, ties and correlated noise."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm import fields
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, maximum, minimum, spread, sqrt, where
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.compiled.special import log
from streamhsmm.emissions import running_scale as running
from streamhsmm.emissions.base import Clues, Emission
from streamhsmm.emissions.student_t import gamma_ratio, student_cdf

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
    ROWS,
) = range(17)

WARM_UP = 5  # values that only set the scale

# The noise is Student-t(7), and an outlier a wider Student-t(3). Odd degrees need no exp.
INLIER_DOF, OUTLIER_DOF = 7, 3
INLIER_PEAK = gamma_ratio(INLIER_DOF / 2) / math.sqrt(INLIER_DOF * math.pi)
OUTLIER_PEAK = gamma_ratio(OUTLIER_DOF / 2) / math.sqrt(OUTLIER_DOF * math.pi)

# docs/default-model.md says how these were chosen.
PRIOR_COUNT = 1.5  # the noise's prior is worth this many values ...
PRIOR_SQUARES = 8.0  # ... whose squares sum to this many squared scales
TIES_FLOOR = 0.02  # the noise is no finer than the resolution, if values repeat ...
SWING_FLOOR = 0.04  # ... nor than a part of how the stream swings
TIES_EVIDENCE = 0.25  # a repeated value speaks against persistence, which it could not else reveal
OUTLIER_CHANCE = 0.002
OUTLIER_PRIOR_COUNT = 250.0
OUTLIER_SEQUEL = 0.12  # added to the chance just after an outlier
OUTLIER_INFLUENCE = 0.4  # on the noise's variance, so that a segment can learn a much larger one
OUTLIER_SCALES = 3.5
OUTLIER_SWINGS = 1.5
JUMP_CHANCE = 0.45  # that a segment's first value is as far off as an outlier
WARM_UP_WORTH = 3.0  # in values, to the first segment
UNIT_BAND = 4.0
START_VARIANCE = 1.3  # of the level about a segment's first value


@dataclass(frozen=True)
class Adaptive(Emission):
    """A level or a line, with autocorrelated heavy-tailed noise, all learned within each segment.

    `trend` is the prior deviation of the slope, in units of the noise, and 0 for a level.
    `persistence` and `persistence_variance` are the prior of the noise's lag-1 autocorrelation.
    With `channels`, observations are vectors of that many independent channels.
    """

    family = "adaptive"
    waits = True
    trend: float
    persistence: float
    persistence_variance: float
    channels: int | None = None

    def __post_init__(self) -> None:
        self.check(trend=fields.between(0, 1e3), persistence=fields.between(-1, 1))
        self.check(persistence_variance=fields.between(0, 1))
        self.check(channels=fields.optional(fields.whole(1, fields.MAX_CHANNELS)))

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.channels is None else (self.channels,)

    @property
    def context_key(self) -> str:
        return self.family

    def params(self) -> ArrayLike:
        return np.empty((self.channels or 1, 0))

    def prior(self) -> ArrayLike:
        memory = np.zeros((self.channels or 1, ROWS))
        memory[:, [PREDICTION_DRIFT, DRIFT_VARIANCE]] = self.trend**2
        memory[:, PREDICTION_VARIANCE] = START_VARIANCE + self.trend**2
        memory[:, PERSISTENCE] = self.persistence
        memory[:, PERSISTENCE_VARIANCE] = self.persistence_variance
        return memory

    def context(self) -> ArrayLike:
        return [running.start()] * (self.channels or 1)

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        value = x[0]
        if context[running.COUNT] < WARM_UP:
            if not math.isnan(value):
                memory[PREDICTION] = memory[LAG] = spread(running.centre_with(context, value))
                memory[COUNT] = spread(WARM_UP_WORTH)
            return spread(0.0)

        mean, variance, inflation, chance, width = _predictive(context, memory)
        precision = 1 / sqrt(variance * inflation)
        per_unit = _per_unit(context, memory)
        noise = 1 + memory[PERSISTENCE] * memory[PERSISTENCE] * memory[DOUBT]
        if math.isnan(value):
            _move_on(memory, mean, noise, per_unit)
            memory[SUSPICION] = spread(0.0)
            return spread(0.0)

        error = minimum(maximum(value - mean, -1e50 * width), 1e50 * width)
        score, far_score = error * precision, error * (1 / width)
        near = 1 / (1 + score * score * (1 / INLIER_DOF))
        far = 1 / (1 + far_score * far_score * (1 / OUTLIER_DOF))
        inlier = (1 - chance) * INLIER_PEAK * precision * (near * near) * (near * near)
        density = inlier + chance * (OUTLIER_PEAK / width) * (far * far)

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
        memory[PREDICTION] = where(started, memory[PREDICTION], value)
        memory[LAG] = where(started, memory[LAG], value)
        memory[COUNT] += 1.0
        return log(density)

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        if not math.isnan(x[0]):
            running.take_in(context, x[0])

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        mean, variance, inflation, chance, width = _predictive(context, memory)
        inlier = variance * inflation * (INLIER_DOF / (INLIER_DOF - 2))
        outlier = width * width * (OUTLIER_DOF / (OUTLIER_DOF - 2))
        return mean, minimum(inlier + chance * (outlier - inlier), 1e305)

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        predictive: Any = _predictive  # on arrays this time
        mean, variance, inflation, chance, width = map(np.asarray, predictive(context, memory))
        inlier = student_cdf(x, mean, variance * inflation, INLIER_DOF)
        outlier = student_cdf(x, mean, width**2, OUTLIER_DOF)
        return np.asarray(inlier + chance * (outlier - inlier))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        """The family has no units of its own, so this takes the noise to have scale 1."""
        from scipy.signal import lfilter

        columns = []
        for last in np.ravel(past[-1]) if len(past) else np.zeros(self.channels or 1):
            persistence = rng.normal(self.persistence, math.sqrt(self.persistence_variance))
            noise = lfilter([1], [1, -np.clip(persistence, -1, 1)], rng.standard_t(INLIER_DOF, n))
            start = last + OUTLIER_SCALES * rng.standard_t(OUTLIER_DOF)
            columns.append(start + rng.normal(0, self.trend) * np.arange(n) + noise)
        return np.column_stack(columns).reshape(n, *self.shape)

    def estimates(self, context: Array, memory: Array) -> dict[str, Array]:
        return {}

    @classmethod
    def guess(cls, clues: Clues) -> Self:
        """Each segment learns its own parameters, so EM fits only durations and transitions."""
        return cls(0.5, 0.4, 0.15, *clues.mean.shape)


@inline
def _predictive(context: Floats, memory: Rows) -> tuple[Lanes, Lanes, Lanes, Lanes, float]:
    """The mean; the noise's squared scale, and its inflation; an outlier's chance and scale."""
    scale, swing, count = context[running.SCALE], context[running.SWING], memory[COUNT]
    floor = TIES_FLOOR * context[running.TIES] * context[running.RESOLUTION] ** 2
    floor += SWING_FLOOR * swing * swing
    variance = (PRIOR_SQUARES * scale * scale + memory[SQUARES]) / (PRIOR_COUNT + count) + floor
    doubt = memory[PERSISTENCE] * memory[PERSISTENCE] * memory[DOUBT]
    chance = OUTLIER_CHANCE + memory[OUTLIERS] / (OUTLIER_PRIOR_COUNT + count)
    chance = minimum(chance + OUTLIER_SEQUEL * memory[SUSPICION], 0.5)
    started = count > 0.0
    return (
        where(started, memory[PREDICTION], context[running.CENTRE]),
        variance,
        where(started, 1 + doubt + memory[PREDICTION_VARIANCE], 1.0),
        where(started, chance, JUMP_CHANCE),
        OUTLIER_SCALES * scale + OUTLIER_SWINGS * swing,
    )


@inline
def _per_unit(context: Floats, memory: Rows) -> Lanes:
    """A segment keeps the scale of its birth as its unit, unless the scale has changed greatly."""
    current = 1 / context[running.SCALE]
    kept = minimum(maximum(memory[PER_UNIT], current / UNIT_BAND), current * UNIT_BAND)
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
    move *= per_unit
    own = moving * memory[PREDICTION_DRIFT] + move * memory[PREDICTION_PERSISTENCE]
    memory[PREDICTION_DRIFT] += moving * memory[DRIFT_VARIANCE] + move * memory[DRIFT_PERSISTENCE]
    memory[PREDICTION_PERSISTENCE] += (
        memory[DRIFT_PERSISTENCE] + move * memory[PERSISTENCE_VARIANCE]
    )
    memory[PREDICTION_VARIANCE] += (
        own + moving * memory[PREDICTION_DRIFT] + move * memory[PREDICTION_PERSISTENCE]
    )
