"""The default model's family: it needs no units, and bears spikes, ties and correlated noise."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH, Lanes, broadcast, maximum, minimum
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.compiled.special import exp, log
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.helpers import adaptive_segment as segment
from streamhsmm.emissions.helpers import running_scale as running
from streamhsmm.emissions.helpers.adaptive_segment import INLIER_DOF, OUTLIER_DOF
from streamhsmm.emissions.helpers.contrast import Contrast, recall
from streamhsmm.emissions.student_t import student_cdf

CHANNELS, GLITCH = range(2)

_GLITCH_PROB = 0.003  # that all of a vector's channels are outliers at once
_NOISE_PER_MOVE = math.sqrt(math.pi) / 2  # for independent normal values


@dataclass(frozen=True)
class Adaptive(Emission):
    """A level or a line, with autocorrelated heavy-tailed noise, all learned within each segment.

    `trend` is the prior deviation of the slope, in units of the noise, and 0 for a level.
    `persistence` and `persistence_variance` are the prior of the noise's lag-1 autocorrelation.
    With `channels`, observations are vectors, whose channels change at the same moments.
    """

    family = "adaptive"
    takes_vectors = True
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
    def context_key(self) -> Any:
        return self.family

    @property
    def glitch_prob(self) -> float:
        return _GLITCH_PROB if math.prod(self.shape) > 1 else 0.0

    def params(self) -> ArrayLike:
        return math.prod(self.shape), self.glitch_prob

    def prior(self) -> ArrayLike:
        stats = segment.prior(self.trend, self.persistence, self.persistence_variance)
        return np.tile(stats, math.prod(self.shape))

    def context(self) -> ArrayLike:
        return np.tile(running.start(), math.prod(self.shape))

    def is_possible(self, context: Array, stats: Array) -> bool:
        channels = math.prod(self.shape)
        return running.is_possible(context.reshape(channels, -1)) and segment.is_possible(
            stats.T.reshape(-1, segment.ROWS)
        )

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        apart, glitch = broadcast(0.0), broadcast(0.0)
        for c in range(int(params[CHANNELS])):
            own = skip(context, c * running.SIZE), skip(stats, c * segment.ROWS)
            density, as_outlier = segment.weigh(*own, x[c])
            apart += log(density)
            if not params[GLITCH]:
                return apart
            glitch += log(as_outlier)
        peak = maximum(apart, glitch)
        usual, unusual = exp(apart - peak), exp(glitch - peak)
        return peak + log(usual + params[GLITCH] * (unusual - usual))

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        for c in range(int(params[CHANNELS])):
            if not math.isnan(x[c]):
                running.take_in(skip(context, c * running.SIZE), x[c])

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        own = skip(context, channel * running.SIZE), skip(stats, channel * segment.ROWS)
        mean, variance, inflation, prob, width = segment.predictive(*own)
        prob += params[GLITCH] * (1 - prob)
        inlier = variance * inflation * (INLIER_DOF / (INLIER_DOF - 2))
        outlier = width * width * (OUTLIER_DOF / (OUTLIER_DOF - 2))
        return mean, minimum(inlier + prob * (outlier - inlier), 1e305)

    @staticmethod
    @inline
    def contrast(params: Floats, context: Floats, both: Contrast) -> None:
        context, rows = (
            skip(context, both.channel * running.SIZE),
            both.channel * segment.ROWS * WIDTH,
        )
        old, new, since = skip(both.old, rows), skip(both.new, rows), both.new_age
        before, first = recall(new, segment.BEFORE), recall(new, segment.FIRST)
        old_pace = (before - recall(old, segment.FIRST)) / max(both.old_age - since, 1)
        new_pace = (recall(new, segment.LAG) - first) / since
        both.old_level, both.old_spread, both.old_trend = segment.outline(
            context, old, before, since, old_pace
        )
        both.new_level, both.new_spread, both.new_trend = segment.outline(
            context, new, first, since, new_pace
        )
        # A young segment mistakes wider noise for its own doubt, so also see how far it zigzags.
        zigzag = running.mean_move(context, since - 1, 5 * both.new_spread) - abs(new_pace)
        both.new_spread = max(both.new_spread, zigzag * _NOISE_PER_MOVE)

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        predictive: Any = segment.predictive  # on arrays this time
        own = context[channel * running.SIZE :], stats[channel * segment.ROWS :]
        mean, variance, inflation, prob, width = map(np.asarray, predictive(*own))
        inlier = student_cdf(x, mean, variance * inflation, INLIER_DOF)
        outlier = student_cdf(x, mean, width**2, OUTLIER_DOF)
        return np.asarray(outlier + (1 - prob) * (1 - self.glitch_prob) * (inlier - outlier))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        """The family has no units of its own, so this takes the noise to have scale 1."""
        from scipy.signal import lfilter

        columns = []
        for last in np.ravel(past[-1]) if len(past) else np.zeros(self.channels or 1):
            persistence = rng.normal(self.persistence, math.sqrt(self.persistence_variance))
            noise = lfilter([1], [1, -np.clip(persistence, -1, 1)], rng.standard_t(INLIER_DOF, n))
            start = last + segment.OUTLIER_SCALES * rng.standard_t(OUTLIER_DOF)
            columns.append(start + rng.normal(0, self.trend) * np.arange(n) + noise)
        return np.column_stack(columns).reshape(n, *self.shape)

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        """Each segment learns its own parameters, so EM fits only durations and transitions."""
        return cls(0.5, 0.4, 0.15, *initial.mean.shape)
