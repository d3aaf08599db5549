"""Normal noise whose variance each segment draws from an inverse gamma law.

Families that use this keep these three rows first in their memory, and express the uncertainty
of their prediction as `inflation`: its variance, noise included, over that of the noise.
"""

import math

import numpy as np

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, minimum, where
from streamhsmm.compiled.pointers import Array, Rows
from streamhsmm.compiled.special import log
from streamhsmm.emissions.scores import SHAPES, tally_gamma
from streamhsmm.emissions.student_t import gamma_ratio, student_cdf
from streamhsmm.learnable import VARIANCE, positives

ALPHA, BETA, GAMMA_RATIO, ROWS = range(4)

LEARNED = {"alpha": SHAPES, "beta": VARIANCE}
DOFS = positives(0.5, 1e4)
KAPPAS = positives(1e-12, 1e6)


def prior(alpha: float, beta: float) -> tuple[float, float, float]:
    return alpha, beta, gamma_ratio(alpha)


@inline
def weigh_error(memory: Rows, error: Lanes, deflation: Lanes) -> Lanes:
    """The Student-t log density of a prediction error. `deflation` is 1 / inflation."""
    alpha, beta, ratio = memory[ALPHA], memory[BETA], memory[GAMMA_RATIO]
    surprise = 0.5 * deflation * error * error
    memory[ALPHA] = alpha + 0.5
    memory[BETA] = minimum(beta + surprise, 1e305)
    memory[GAMMA_RATIO] = alpha / ratio  # since Gamma(alpha + 1) = alpha Gamma(alpha)
    per_beta = 1 / beta
    peak = ratio * ratio * deflation * per_beta * (0.5 / math.pi)
    return 0.5 * log(peak) - (alpha + 0.5) * log(1 + surprise * per_beta)


@inline
def predictive_variance(memory: Rows, inflation: Lanes) -> Lanes:
    alpha = memory[ALPHA]
    return where(alpha > 1.0, inflation * memory[BETA] / (alpha - 1), math.inf)


def cdf(x: float, memory: Array, mean: Array | float, inflation: Array | float) -> Array:
    return student_cdf(x, mean, inflation * memory[BETA] / memory[ALPHA], 2 * memory[ALPHA])


def sample_deviation(rng: np.random.Generator, alpha: float, beta: float) -> float:
    return math.sqrt(beta / max(rng.gamma(alpha), 1e-150))


def variance(memory: Array) -> Array:
    """The posterior mean of the segment's variance, or its scale where that mean is infinite."""
    alpha = memory[ALPHA]
    mean: Array = memory[BETA] / np.where(alpha > 1, alpha - 1, alpha)
    return mean


def precision(memory: Array) -> Array:
    mean: Array = memory[ALPHA] / memory[BETA]
    return mean


def tally(memory: Array, weights: Array) -> Array:
    """The sums of the segments' precisions, for `gamma_score`."""
    return tally_gamma(memory[ALPHA], memory[BETA], weights)


def tally_normal(memory: Array, error: Array, inflation: Array, weights: Array) -> Array:
    """Sums for `squares_about`, of something with posterior N(error, inflation * variance)."""
    weight = precision(memory)
    return np.array([weight, weight * error, weight * error * error + inflation]) @ weights
