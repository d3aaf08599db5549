import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special as scipy_special

from streamhsmm.compiled import special
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import address_of, aligned_zeros, as_rows


def applied(function, values):
    @numba.njit
    def kernel(address, count):
        for row in range(count):
            as_rows(address)[row] = function(as_rows(address)[row])

    array = aligned_zeros(len(values))
    array[:] = values
    kernel(address_of(array), len(values) // WIDTH)
    return array


@pytest.mark.parametrize(
    ("ours", "theirs", "values", "atol"),
    [
        (special.exp, np.exp, np.linspace(-707, 709, 8000), 0),
        (
            special.log,
            np.log,
            np.append(np.logspace(-307, 308, 4000), np.linspace(0.5, 2, 4000)),
            1e-15,
        ),
        (special.log_gamma, scipy_special.gammaln, np.logspace(-10, 15, 8000), 1e-13),
    ],
)
def test_polynomials_agree_with_the_c_library(ours, theirs, values, atol):
    assert_allclose(applied(ours, values), theirs(values), rtol=3e-14, atol=atol)
    assert_allclose(ours(values), theirs(values), rtol=3e-14, atol=atol)  # as Python runs them


def test_exp_of_the_impossible_is_zero():
    assert not applied(special.exp, [-np.inf, np.nan, -709, -1e300] * 2).any()
