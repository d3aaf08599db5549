"""The mean glides from this regime's to the next one's (Preston 2015, section 3.1).

The glide's slope depends on the segment's whole length. Rather than hold a hypothesis for each
length, each hypothesis sums over them, so a step costs time in proportion to the longest duration.
The glide so far says when the segment will end, and so sets its hazard.
"""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import learnable
from streamhsmm.checks.fields import ModelError, positive, real
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast, maximum, where
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.compiled.special import LOG_TWO_PI, exp, log
from streamhsmm.durations.hazards import Hazards
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.gaussian import normal_cdf
from streamhsmm.emissions.helpers import ranges
from streamhsmm.emissions.helpers.likelihoods import normal_log_likelihood, regression_squares

LONGEST = 20_000

MEAN, RISE, VARIANCE, LENGTHS, LOG_PMF = range(5)
(
    AGE,
    ENDS,  # the hazard
    LOG_REST,  # log of the sum over longer lengths of P(length) * the likelihood ratio to no glide
    PACE,  # the mean of 1 / length over those, and of its square
    PACE_SQUARED,
    COUNT,  # sums over the values, of y = value - mean and t = steps since the first
    Y,
    YY,
    T,
    TY,
    TT,
) = range(11)


@dataclass(frozen=True)
class BridgingMeans(Emission):
    """Step t of d is N(`mean` + (the next regime's `mean` - `mean`) t / d, `variance`)."""

    family = "bridging_means"
    looks_ahead = True
    learned = {"mean": learnable.LOCATION, "variance": learnable.VARIANCE}
    mean: float
    variance: float
    rise: float = field(default=0.0, init=False, compare=False, repr=False)
    hazards: Hazards | None = field(default=None, init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        self.check(mean=real, variance=positive)

    def towards(self, following: Emission, hazards: Hazards) -> Emission:
        if not isinstance(following, BridgingMeans):
            raise ModelError("a bridging_means regime can only lead to another", "emission")
        if len(hazards.pmf(LONGEST)) == LONGEST:
            raise ModelError(f"needs a maximum below {LONGEST} for bridging_means", "duration")
        bridge = BridgingMeans(self.mean, self.variance)
        object.__setattr__(bridge, "rise", following.mean - self.mean)
        object.__setattr__(bridge, "hazards", hazards)
        return bridge

    @property
    def log_pmf(self) -> Array:
        assert self.hazards is not None, "only what `towards` returns is run"
        with np.errstate(divide="ignore"):
            return np.log(self.hazards.pmf(LONGEST))

    def params(self) -> ArrayLike:
        return np.append([self.mean, self.rise, self.variance, len(self.log_pmf)], self.log_pmf)

    def prior(self) -> ArrayLike:
        return np.zeros(TT + 1)

    def is_possible(self, context: Array, stats: Array) -> bool:
        """`LOG_REST` is minus infinity only in a segment that has reached its longest."""
        return (
            bool((np.isfinite(stats[LOG_REST]) | (stats[ENDS] == 1)).all())
            and ranges.within(stats[[AGE, ENDS, PACE, PACE_SQUARED, TT]], 0, 1e50)
            and ranges.within(stats[TY], -1e200, 1e200)
        )

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        t, variance, level = stats[AGE], params[VARIANCE], 0.0
        if not math.isnan(x[0]):
            y = x[0] - params[MEAN]
            level = -0.5 * (LOG_TWO_PI + math.log(variance) + y * y / variance)
            for i, term in enumerate(
                (broadcast(1.0), broadcast(y), broadcast(y * y), t, t * y, t * t)
            ):
                stats[COUNT + i] += term
        stats[AGE] = age = t + 1
        pull = stats[TY] * (params[RISE] / variance)
        drag = stats[TT] * (0.5 * params[RISE] * params[RISE] / variance)

        here, peak = broadcast(-math.inf), broadcast(-math.inf)
        for length in range(1, int(params[LENGTHS]) + 1):
            term = params[LOG_PMF + length - 1] + (pull - drag * (1 / length)) * (1 / length)
            here = where(age == length, term, here)
            peak = maximum(where(age < length, term, -math.inf), peak)
        rest, pace, pace_squared = broadcast(0.0), broadcast(0.0), broadcast(0.0)
        for length in range(2, int(params[LENGTHS]) + 1):
            term = params[LOG_PMF + length - 1] + (pull - drag * (1 / length)) * (1 / length)
            share = where(age < length, exp(term - peak), 0.0)
            rest += share
            pace += share * (1 / length)
            pace_squared += share * (1 / length**2)

        log_rest, larger = peak + log(rest), maximum(here, peak)
        ending = exp(here - larger)
        either = ending + rest * exp(peak - larger)
        log_density = level + larger + log(either) - stats[LOG_REST]
        stats[ENDS], stats[LOG_REST] = where(rest > 0.0, ending / either, 1.0), log_rest
        rest = maximum(rest, 1.0)
        stats[PACE], stats[PACE_SQUARED] = pace / rest, pace_squared / rest
        return log_density

    @staticmethod
    @inline
    def hazard(stats: Rows, of_duration: Lanes) -> Lanes:
        return stats[ENDS]

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        reach, pace = params[RISE] * stats[AGE], stats[PACE]
        doubt = maximum(stats[PACE_SQUARED] - pace * pace, 0.0)
        return params[MEAN] + reach * pace, params[VARIANCE] + reach * reach * doubt

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        probs = self.length_posterior(stats, beyond=1)
        means = self.mean + self.rise * stats[AGE, :, None] / np.arange(1, probs.shape[1] + 1)
        return np.asarray((probs * normal_cdf(x, means, self.variance)).sum(axis=1))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return rng.normal(self.mean + self.rise * np.arange(n) / n, math.sqrt(self.variance))

    def length_posterior(self, stats: Array, beyond: int = 0) -> Array:
        from scipy.special import softmax

        lengths = np.arange(1, len(self.log_pmf) + 1)
        slopes, (age, ty, tt) = self.rise / lengths, stats[[AGE, TY, TT], :, None]
        terms = self.log_pmf + slopes * (ty - 0.5 * slopes * tt) / self.variance
        return np.asarray(softmax(np.where(lengths >= age + beyond, terms, -1e300), axis=1))

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        return cls(initial.mean.item(), initial.variance.item())

    def segment_statistics(self, stats: Array, lengths: Array, weights: Array) -> Array:
        """The scatter of (1, the share of the way travelled, y)."""
        count, y, yy, t, ty, tt = stats[COUNT:]
        t, ty, tt = t / lengths, ty / lengths, tt / lengths**2
        return np.asarray(np.array([[count, t, y], [t, tt, ty], [y, ty, yy]]) @ weights)

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        squares = regression_squares(
            sums, candidate.mean - self.mean, np.array([candidate.rise]), 0
        )
        return normal_log_likelihood(sums[0, 0], squares, candidate.variance)
