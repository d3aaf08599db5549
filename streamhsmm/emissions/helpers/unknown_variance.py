"""Normal noise whose variance each segment draws from an inverse gamma law.

Families that use this keep these three rows first in their `stats`, and express the uncertainty
of their prediction as `inflation`: its variance, noise included, over that of the noise.
"""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.learnable import VARIANCE, positives
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, minimum, where
from streamhsmm.compiled.pointers import Rows
from streamhsmm.compiled.special import log
from streamhsmm.emissions.helpers.likelihoods import SHAPES, gamma_statistics
from streamhsmm.emissions.student_t import gamma_ratio, student_cdf

ALPHA, BETA, GAMMA_RATIO, ROWS = range(4)

LEARNED = {"alpha": SHAPES, "beta": VARIANCE}
DOFS = positives(0.5, 1e4)
KAPPAS = positives(1e-12, 1e6)


def prior(alpha: float, beta: float) -> tuple[float, float, float]:
    return alpha, beta, gamma_ratio(alpha)


def is_possible(stats: Array) -> bool:
    return bool(((stats[:ROWS] > 0) & (stats[:ROWS] < math.inf)).all())


@inline
def weigh_error(stats: Rows, error: Lanes, deflation: Lanes) -> Lanes:
    """The Student-t log density of a prediction error. `deflation` is 1 / inflation."""
    alpha, beta, ratio = stats[ALPHA], stats[BETA], stats[GAMMA_RATIO]
    surprise = 0.5 * deflation * error * error
    stats[ALPHA] = alpha + 0.5
    stats[BETA] = minimum(beta + surprise, 1e305)
    stats[GAMMA_RATIO] = alpha / ratio  # since Gamma(alpha + 1) = alpha Gamma(alpha)
    per_beta = 1 / beta
    peak = ratio * ratio * deflation * per_beta * (0.5 / math.pi)
    return 0.5 * log(peak) - (alpha + 0.5) * log(1 + surprise * per_beta)


@inline
def predictive_variance(stats: Rows, inflation: Lanes) -> Lanes:
    alpha = stats[ALPHA]
    return where(alpha > 1.0, inflation * stats[BETA] / (alpha - 1), math.inf)


def cdf(x: float, stats: Array, mean: Array | float, inflation: Array | float) -> Array:
    return student_cdf(x, mean, inflation * stats[BETA] / stats[ALPHA], 2 * stats[ALPHA])


def sample_deviation(rng: np.random.Generator, alpha: float, beta: float) -> float:
    return math.sqrt(beta / max(rng.gamma(alpha), 1e-150))


def variance(stats: Array) -> Array:
    """The posterior mean of the segment's variance, or its scale where that mean is infinite."""
    alpha = stats[ALPHA]
    mean: Array = stats[BETA] / np.where(alpha > 1, alpha - 1, alpha)
    return mean


def precision(stats: Array) -> Array:
    mean: Array = stats[ALPHA] / stats[BETA]
    return mean


def statistics(stats: Array, weights: Array) -> Array:
    """The sums of the segments' precisions, for `gamma_log_likelihood`."""
    return gamma_statistics(stats[ALPHA], stats[BETA], weights)


def normal_statistics(stats: Array, error: Array, inflation: Array, weights: Array) -> Array:
    """Sums for `squares_about`, of something with posterior N(error, inflation * variance)."""
    weight = precision(stats)
    return np.array([weight, weight * error, weight * error * error + inflation]) @ weights
