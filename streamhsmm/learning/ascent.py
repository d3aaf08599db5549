"""Climb a smooth function of a few bounded numbers, with few evaluations.

`scipy.optimize` finds the same maxima, but importing it slows every first fit, and its L-BFGS-B
takes about twice the evaluations, each of which builds a table of hazards.
"""

from collections.abc import Callable

import numpy as np

from streamhsmm.arrays import Array

_STEP = 1e-3
_ROUNDS = 3  # EM comes back for more, so the top need not be reached


def ascend(
    score: Callable[[Array], float], point: Array, low: Array, high: Array, reach: Array
) -> Array:
    """Newton's method by finite differences. It never descends, nor moves past `reach` a round."""
    best = score(point)
    for _ in range(_ROUNDS):
        inside = point.clip(low + 2 * _STEP, high - 2 * _STEP)
        slope, curvature = derivatives(score, inside, best if (inside == point).all() else None)
        free = ~((point <= low) & (slope < 0) | (point >= high) & (slope > 0))
        if not (free.any() and np.isfinite(curvature).all()):
            break
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        values = np.maximum(np.abs(values), 1e-9 * np.abs(values).max() + 1e-12)
        move = np.zeros_like(point)
        move[free] = vectors @ (slope[free] @ vectors / values)
        move /= max(np.abs(move / reach).max(), 1)
        for shrink in 1, 0.3, 0.1, 0.01:
            candidate = (point + shrink * move).clip(low, high)
            if (found := score(candidate)) > best:
                break
        else:
            break
        point, best = candidate, found
        if np.abs(move).max() < 0.2:  # close enough for one Newton step to have sufficed
            break
    return point


def derivatives(
    score: Callable[[Array], float], point: Array, known: float | None = None
) -> tuple[Array, Array]:
    """The slope and the curvature, by finite differences. `known` is the point's own score."""
    steps, centre = _STEP * np.eye(len(point)), score(point) if known is None else known
    up = np.array([score(point + step) for step in steps]) - centre
    down = np.array([score(point - step) for step in steps]) - centre
    curvature = np.diag(up + down)
    for i in range(len(point)):
        for j in range(i):
            both = score(point + steps[i] + steps[j]) - centre
            curvature[i, j] = curvature[j, i] = both - up[i] - up[j]
    return (up - down) / (2 * _STEP), curvature / _STEP**2
