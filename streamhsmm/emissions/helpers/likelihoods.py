"""Expected log-likelihoods, and their maxima, that several families share."""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks.learnable import positives

SHAPES = positives(0.05, 1e4)


def squares_about(moments: Array, shift: float) -> float:
    """The sum of w (e - shift)^2, from those of w, w e and w e^2."""
    return max(float(moments[2] - 2 * shift * moments[1] + shift * shift * moments[0]), 1e-300)


def normal_log_likelihood(count: float, squares: float, variance: float) -> float:
    return -0.5 * (float(count) * math.log(variance) + squares / float(variance))


def gamma_moments(shape: ArrayLike, rate: Array) -> tuple[Array, Array]:
    """The expectations of a gamma variable and of its logarithm."""
    from scipy.special import digamma

    return np.divide(shape, rate), digamma(shape) - np.log(rate)


def gamma_statistics(shape: Array, rate: Array, weights: Array) -> Array:
    """The count of gamma variables with these posteriors, and the sums of their logs and values."""
    mean, log_mean = gamma_moments(shape, rate)
    return np.array([weights.sum(), weights @ log_mean, weights @ mean])


def gamma_log_likelihood(sums: Array, shape: float, rate: float) -> float:
    return float(sums @ [shape * math.log(rate) - math.lgamma(shape), shape, -rate])


def best_gamma(
    sums: Array, shape: float, rate: float, fixed: Collection[str]
) -> tuple[float, float]:
    """The shape ("alpha") and rate ("beta") that maximise `gamma_log_likelihood`."""
    from scipy.optimize import brentq
    from scipy.special import digamma

    log_mean, mean = sums[1:] / sums[0]

    def slope(alpha: float) -> float:
        return float(
            math.log(rate if "beta" in fixed else alpha / mean) + log_mean - digamma(alpha)
        )

    if "alpha" not in fixed:
        low, high = SHAPES.low, SHAPES.high
        shape = low if slope(low) <= 0 else high if slope(high) >= 0 else brentq(slope, low, high)
    return shape, shape / mean


def regression_squares(sums: Array, shift: float, slopes: Array, origin: float) -> float:
    """The squared errors after the intercept moves by `shift` and the coefficients by `slopes`.

    `sums` is the scatter of (1, regressors - origin, present error).
    """
    change = np.concatenate([[-shift - origin * slopes.sum()], -slopes, [1]])
    return max(float(change @ sums @ change), 1e-300)


def regress(
    sums: Array, origin: float, keep_intercept: bool, keep_slopes: bool
) -> tuple[float, Array]:
    """The `shift` and `slopes` that minimise `regression_squares`."""
    size = len(sums) - 1
    basis = np.eye(size)
    if keep_intercept:
        basis[0, 1:] = origin
    basis = basis[:, [not keep_intercept] + [not keep_slopes] * (size - 1)]
    change = basis @ least_squares(basis.T @ sums[:-1, :-1] @ basis, basis.T @ sums[:-1, -1:])[:, 0]
    return float(change[0] - origin * change[1:].sum()), change[1:]


def linear_log_likelihood(sums: Array, coefficients: Array, covariance: Array) -> float:
    """Of target = coefficients @ (1, regressors) + noise. `sums` is their scatter, target last."""
    error = np.column_stack([-coefficients, np.eye(len(coefficients))])
    values, axes = np.linalg.eigh(covariance)
    values = values.clip(min=max(1e-14 * values[-1], 1e-300))
    squares = np.einsum("ij,jk,ik->i", axes.T @ error, sums, axes.T @ error)
    return -0.5 * float(sums[0, 0] * np.log(values).sum() + (squares / values).sum())


def best_linear(sums: Array, coefficients: Array, free: Array) -> tuple[Array, Array]:
    """What maximises `linear_log_likelihood`, if only the `free` columns may move."""
    error = np.column_stack([-coefficients, np.eye(len(coefficients))])
    columns = np.flatnonzero(free)
    error[:, columns] -= least_squares(sums[np.ix_(columns, columns)], sums[columns] @ error.T).T
    return -error[:, : len(free)], error @ sums @ error.T / sums[0, 0]


def least_squares(gram: Array, targets: Array) -> Array:
    """Solve gram @ x = targets, scaled so that the cut-off for rank does not see the units."""
    norms = np.sqrt(np.maximum(gram.diagonal(), 1e-150))[:, None]
    return np.asarray(np.linalg.lstsq(gram / norms / norms.T, targets / norms, 1e-12)[0] / norms)
