"""Tests of a snapshot's numbers that several families share. See `Emission.is_possible`."""

import numpy as np

from streamhsmm.arrays import Array

ROUNDING = 1e-6  # the share by which a long run of updates may have missed a bound


def within(values: Array, least: float, most: float) -> bool:
    """Whether all values lie in a closed range. NaN does not."""
    return not values.size or bool(least <= values.min() and values.max() <= most)


def are_covariances(matrices: Array, slack: float) -> bool:
    """Whether finite symmetric matrices, (count, n, n), are positive semi-definite.

    A variance that was found by subtraction may be too small by `slack`.
    """
    identity = np.eye(matrices.shape[-1])
    try:
        np.linalg.cholesky(matrices * (1 + ROUNDING * identity) + slack * identity)
    except np.linalg.LinAlgError:
        return False
    return True
