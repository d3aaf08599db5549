import importlib
import re
import sys
import types

import pytest

from streamhsmm.compiled.fingerprint import UntraceableError, fingerprint
from streamhsmm.emissions import FAMILIES, family_class
from streamhsmm.filter.forward import kernel_for
from streamhsmm.regimes import forward as learning
from tests.test_architecture import SOURCES

HELPERS = """
import collections, enum, math, numba, numba.extending, numpy as np
from math import floor as rounded
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import bitwise, minimum as pick
from streamhsmm.compiled.pointers import Struct, pointer_to

LIMIT, UNUSED = 1.5, 10
PAIR, TABLE = (1, (2, 3)), np.arange(2000.0)
Point = collections.namedtuple("Point", "x y")
shifted = bitwise("shl", 52)

class Mode(enum.IntEnum):
    FAST = 1

class Inner(Struct):
    count: int

class Outer(Struct):
    inner: Inner

as_outer = pointer_to(Outer)

def multiplier(factor):
    return inline(lambda x: factor * x)

triple = multiplier(3)

@numba.njit(fastmath=False)
def jitted(x):
    return x + 7 if x > 0 else jitted(x + 1)

def stub(x): ...

@numba.extending.overload(stub)
def implement(x):
    return lambda x: x + 8

@inline
def helper(x, offset=4):
    values = [rounded(x) + LIMIT for _ in PAIR], math.exp(x), TABLE[0], Point(1, 2).x, Mode.FAST
    return values, triple(x), jitted(x), stub(x), as_outer(x), pick(x, x), shifted(x)
"""
KERNEL = """
import outer_package
def kernel(x):
    return outer_package.helpers.helper(x)
"""


@pytest.fixture
def load(monkeypatch):
    """Imports a kernel, and its helpers from another module, afresh."""

    def module(name, source):
        made = types.ModuleType(name)
        monkeypatch.setitem(sys.modules, name, made)
        exec(source, vars(made))
        return made

    def load(helpers):
        module("outer_package", "").helpers = module("outer_package.helpers", helpers)
        return module("kernels", KERNEL).kernel

    return load


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1.5, 10", "2.5, 10"),
        ("(2, 3)", "(2, 3.0)"),
        ("np.arange(2000.0)", "np.arange(2000.0) * (np.arange(2000) != 1000)"),
        ('"x y"', '"y x"'),
        ('"shl", 52', '"shl", 51'),
        ("FAST = 1", "FAST = 2"),
        ("count: int", "count: float"),
        ("multiplier(3)", "multiplier(4)"),
        ("factor * x", "factor + x"),
        ("fastmath=False", "fastmath=True"),
        ("x + 7", "x + 9"),
        ("x + 8", "x + 9"),
        ("@inline\ndef", "@shared\ndef"),
        ("offset=4", "offset=5"),
        ("math.exp", "math.log"),
        ("floor as", "ceil as"),
        ("minimum as", "maximum as"),
    ],
)
def test_a_change_to_anything_that_a_kernel_reaches_changes_it(load, old, new):
    assert old in HELPERS
    assert fingerprint(load(HELPERS.replace(old, new))) != fingerprint(load(HELPERS))


def test_other_changes_do_not(load):
    edited = "# a comment that moves every line\n" + HELPERS.replace("1.5, 10", "1.5, 11")
    assert fingerprint(load(edited)) == fingerprint(load(HELPERS))


def test_a_helper_whose_constant_was_reassigned_has_none(load):
    kernel = load(HELPERS)
    fingerprint(kernel)
    sys.modules["outer_package.helpers"].LIMIT = 2.5  # numba may hold the helper with 1.5
    with pytest.raises(UntraceableError, match="helper, which has changed"):
        fingerprint(kernel)


def test_every_kernel_and_family_has_one_of_its_own():
    """Without it, they would be compiled at every start."""
    kernels = {
        eval(name, vars(importlib.import_module(module)))
        for module, path in SOURCES.items()
        for name in re.findall(
            r"(?:compile_kernel|bound_to|as_builtin| _bound)\(\s*([\w.]+)[,)]",
            path.read_text(encoding="utf-8"),
        )
        if not name.endswith(("kernel", "function"))  # an argument
    } | {*map(kernel_for, (1, 2, None)), learning.run}
    hooks = {
        (family.weigh, family.observe, family.hazard, family.forecast, family.contrast)
        for family in map(family_class, FAMILIES)
    }
    assert len(kernels) > 10
    assert len(set(map(fingerprint, kernels | hooks))) == len(kernels | hooks)
