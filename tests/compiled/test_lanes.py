"""Each operator on `Lanes` gives what it gives on arrays."""

import itertools

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH, where
from streamhsmm.compiled.pointers import address_of, aligned_zeros, as_rows

VALUES = 0.0, -0.0, 1.0, 2.0, -3.0, 0.3, np.inf, np.nan


def signs(a, b):
    return -a, +a, abs(a), 1 / -a, 1 / abs(a)


def powers(a, b):
    cube = a * 1.0
    cube **= 3
    return a**b, a**2, a**-1, a**0.7, 2**b, cube


def comparisons(a, b):
    both, either = a < b, a == 1
    both &= a != 0
    either |= b >= 2
    return (
        where(a != b, 1.0, 0.0),
        where(0.3 != b, 1.0, 0.0),  # noqa: SIM300
        where(~(a <= b), 1.0, 0.0),
        where(both, 1.0, 0.0),
        where(either, 1.0, 0.0),
        where(VALUES[2] > 0, a, b),
        where(VALUES[2] < 0, a, b),
    )


@pytest.mark.parametrize("formula", [signs, powers, comparisons])
def test_operators_agree_with_numpy(formula):
    a, b = aligned_zeros(WIDTH**2), aligned_zeros(WIDTH**2)
    a[:], b[:] = np.transpose(list(itertools.product(VALUES, VALUES)))
    with np.errstate(all="ignore"):
        expected = np.array(formula(a, b))
    found = aligned_zeros(expected.size)
    inline(formula)

    @numba.njit
    def kernel(a_at, b_at, found_at):
        for row in range(WIDTH):
            for i, result in enumerate(formula(as_rows(a_at)[row], as_rows(b_at)[row])):
                as_rows(found_at)[i * WIDTH + row] = result

    kernel(address_of(a), address_of(b), address_of(found))
    assert_allclose(found.reshape(expected.shape), expected, rtol=1e-15)
