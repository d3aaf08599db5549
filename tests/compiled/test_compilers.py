"""The short cuts leave numba as it was, and give what numba would."""

import gc
import itertools
import math

import numba
import numpy as np
import pytest
from numba.core.types.functions import BaseFunction

from streamhsmm.compiled.compilers import compiling
from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.pointers import address_of, as_floats

START = 7


def extremes(at):
    x = as_floats(at)
    x[2], x[3], x[4] = min(x[0], x[1]), max(x[0], 1, x[1]), max(x[0] > 0, False)
    steps = START
    while steps > 2:
        steps -= 2
    return int(x[5]) + min(steps, 3)


extremes.__module__ = "streamhsmm.own"


def test_min_max_and_int_are_pythons():
    for a, b in itertools.product([-2.5, 0.5, 3.0, math.nan, math.inf], repeat=2):
        x = np.array([a, b, 0, 0, 0, -4.9])
        assert compile_kernel(extremes)(address_of(x)) == -3
        np.testing.assert_equal(x[2:5], [min(a, b), max(a, 1, b), a > 0])


@inline
def square(x):
    return x * x


@inline
def sum_of_squares(n, first=None):
    """Arrays, a closure, a pruned branch and a variable that changes its type."""

    def shifted(i):
        return i + 1

    n = np.arange(n) if first is None else np.arange(first + 0, n)
    return square(shifted(n)).sum()


def test_a_users_helper_may_use_all_of_numba_and_be_called_from_it():
    def kernel(n):
        return sum_of_squares(n) + square(2)

    assert compile_kernel(kernel)(3) == numba.njit(kernel)(3) == 18


def test_a_failure_leaves_numba_and_the_collector_as_they_were():
    before = BaseFunction.get_call_type, gc.isenabled(), gc.get_freeze_count()
    with pytest.raises(KeyError), compiling():
        raise KeyError
    assert (BaseFunction.get_call_type, gc.isenabled(), gc.get_freeze_count()) == before
