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

from streamhsmm import learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, maximum, spread, where
from streamhsmm.compiled.pointers import Array, Floats, Rows
from streamhsmm.compiled.special import LOG_TWO_PI, exp, log
from streamhsmm.emissions.base import Clues, Emission
from streamhsmm.emissions.gaussian import normal_cdf
from streamhsmm.emissions.scores import (
    normal_score,
    regression_squares,
)
from streamhsmm.fields import ModelError, positive, real
from streamhsmm.hazards import Hazards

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

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, memory: Rows, x: Floats) -> Lanes:
        t, variance, level = memory[AGE], params[VARIANCE], 0.0
        if not math.isnan(x[0]):
            y = x[0] - params[MEAN]
            level = -0.5 * (LOG_TWO_PI + math.log(variance) + y * y / variance)
            for i, term in enumerate((spread(1.0), spread(y), spread(y * y), t, t * y, t * t)):
                memory[COUNT + i] += term
        memory[AGE] = age = t + 1
        pull = memory[TY] * (params[RISE] / variance)
        drag = memory[TT] * (0.5 * params[RISE] * params[RISE] / variance)

        here, peak = spread(-math.inf), spread(-math.inf)
        for length in range(1, int(params[LENGTHS]) + 1):
            term = params[LOG_PMF + length - 1] + (pull - drag * (1 / length)) * (1 / length)
            here = where(age == length, term, here)
            peak = maximum(where(age < length, term, -math.inf), peak)
        rest, pace, pace_squared = spread(0.0), spread(0.0), spread(0.0)
        for length in range(2, int(params[LENGTHS]) + 1):
            term = params[LOG_PMF + length - 1] + (pull - drag * (1 / length)) * (1 / length)
            share = where(age < length, exp(term - peak), 0.0)
            rest += share
            pace += share * (1 / length)
            pace_squared += share * (1 / length**2)

        log_rest, larger = peak + log(rest), maximum(here, peak)
        ending = exp(here - larger)
        either = ending + rest * exp(peak - larger)
        log_density = level + larger + log(either) - memory[LOG_REST]
        memory[ENDS], memory[LOG_REST] = where(rest > 0.0, ending / either, 1.0), log_rest
        rest = maximum(rest, 1.0)
        memory[PACE], memory[PACE_SQUARED] = pace / rest, pace_squared / rest
        return log_density

    @staticmethod
    @inline
    def hazard(memory: Rows, of_duration: Lanes) -> Lanes:
        return memory[ENDS]

    @staticmethod
    @inline
    def forecast(
        params: Floats, context: Floats, memory: Rows, channel: int
    ) -> tuple[Lanes, Lanes]:
        reach, pace = params[RISE] * memory[AGE], memory[PACE]
        doubt = maximum(memory[PACE_SQUARED] - pace * pace, 0.0)
        return params[MEAN] + reach * pace, params[VARIANCE] + reach * reach * doubt

    def cdf(self, x: float, context: Array, memory: Array, channel: int) -> ArrayLike:
        chances = self.length_posterior(memory, beyond=1)
        means = self.mean + self.rise * memory[AGE, :, None] / np.arange(1, chances.shape[1] + 1)
        return np.asarray((chances * normal_cdf(x, means, self.variance)).sum(axis=1))

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return rng.normal(self.mean + self.rise * np.arange(n) / n, math.sqrt(self.variance))

    def length_posterior(self, memory: Array, beyond: int = 0) -> Array:
        from scipy.special import softmax

        lengths = np.arange(1, len(self.log_pmf) + 1)
        slopes, (age, ty, tt) = self.rise / lengths, memory[[AGE, TY, TT], :, None]
        terms = self.log_pmf + slopes * (ty - 0.5 * slopes * tt) / self.variance
        return np.asarray(softmax(np.where(lengths >= age + beyond, terms, -1e300), axis=1))

    @classmethod
    def guess(cls, clues: Clues) -> Self:
        return cls(clues.mean.item(), clues.variance.item())

    def tally_segments(self, memory: Array, lengths: Array, weights: Array) -> Array:
        """The scatter of (1, the share of the way travelled, y)."""
        count, y, yy, t, ty, tt = memory[COUNT:]
        t, ty, tt = t / lengths, ty / lengths, tt / lengths**2
        return np.asarray(np.array([[count, t, y], [t, tt, ty], [y, ty, yy]]) @ weights)

    def score(self, sums: Array, candidate: Self) -> float:
        squares = regression_squares(
            sums, candidate.mean - self.mean, np.array([candidate.rise]), 0
        )
        return normal_score(sums[0, 0], squares, candidate.variance)
