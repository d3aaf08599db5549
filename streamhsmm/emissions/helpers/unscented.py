"""A Gaussian's moments after a nonlinear step, by the unscented transform (Chiappa 2014, A.4)."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array


def step(function: Callable[[Array], ArrayLike], noise: Array, gaussian: Array) -> Array:
    """From a mean and a covariance, to the next ones and then Cov(next, this), all flattened."""
    size = len(noise)
    mean, covariance = gaussian[:size], gaussian[size:].reshape(size, size)
    values, vectors = np.linalg.eigh(covariance)
    reach = max(size, 3)  # matches a normal's fourth moment where no weight would turn negative
    offsets = (vectors * np.sqrt(reach * values.clip(min=0))).T
    offsets = np.vstack([np.zeros(size), offsets, -offsets])
    weights = np.append(1 - size / reach, np.full(2 * size, 0.5 / reach))
    moved = np.array([function(point) for point in mean + offsets], dtype=float).reshape(-1, size)
    if not np.isfinite(moved).all():
        raise ValueError(f"the transition function is not finite near the state {mean.tolist()}")
    centre = weights @ moved
    weighted = (moved - centre).T * weights
    return np.concatenate(
        [centre, (weighted @ (moved - centre) + noise).ravel(), (weighted @ offsets).ravel()]
    )
