"""A digest of everything that goes into a kernel's machine code.

It is taken from the functions and constants in memory, which are what numba compiles, and follows
them from module to module. Source files would not do: they may have been edited since they were
imported, or be out of reach in an archive or a notebook.
"""

import dis
import enum
import hashlib
from collections import defaultdict
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.typing.templates import builtin_registry

# What these hold is known by its name, since the cache's key has their versions.
_LIBRARIES = {"builtins", "cmath", "math", "operator", "_operator", "llvmlite", "numba", "numpy"}
_LITERALS = (bool, int, float, complex, str, bytes, slice, type(None), type(...))
_LOAD_GLOBAL = dis.opmap["LOAD_GLOBAL"]

_first_digests: dict[FunctionType, str] = {}


class UntraceableError(Exception):
    """A kernel uses something whose changes a digest would miss."""


def fingerprint(*values: object) -> str:
    """The digest of these values, and of all that the functions among them refer to."""
    return _digest(_Walk().describe(values))


class _Walk:
    """Describes values as nested literals, whose `repr` is the same in every process."""

    def __init__(self) -> None:
        self._digests: dict[FunctionType, str] = {}
        self._overloads = defaultdict(list)
        for function, kind in builtin_registry.globals:
            for template in getattr(kind, "templates", ()):
                if hasattr(template, "_overload_func"):
                    self._overloads[id(function)].append(template)

    def describe(self, value: Any) -> object:
        if type(value) in _LITERALS:
            return value
        if isinstance(value, enum.Enum):
            return self.describe((type(value), value.name))
        if isinstance(value, enum.EnumMeta):
            members: Any = value.__members__
            return self.describe({name: member.value for name, member in members.items()})
        if isinstance(value, tuple | list):
            return getattr(value, "_fields", ()), [self.describe(item) for item in value]
        if isinstance(value, dict):
            return self.describe(list(value.items()))
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item)) for item in value)
        if isinstance(value, np.ndarray | np.generic):
            return repr(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, CodeType):
            body = value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames
            return value.co_qualname, value.co_argcount, body, self.describe(value.co_consts)
        if isinstance(value, numba.types.Type):
            return value.name, self.describe(getattr(value, "fields", None))
        if isinstance(value, ir.Type | np.dtype):
            return str(value)
        if callable(value):
            return self._callable(value), self._implementations(value)
        raise UntraceableError(f"an object of type {type(value).__name__}")

    def _callable(self, value: Any) -> object:
        if isinstance(value, Dispatcher):
            declared = [] if value._can_compile else list(map(str, value.nopython_signatures))
            return self.describe((value.py_func, value.targetoptions, dict(value.locals), declared))
        if isinstance(value, _Intrinsic):
            return self.describe(value._defn)
        if isinstance(value, FunctionType) and not _in_library(value.__globals__.get("__name__")):
            return self._function(value)
        if isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
            return self.describe((value._fields, getattr(value, "_field_defaults", None)))
        if isinstance(value, np.ufunc):
            return value.__name__
        if _in_library(getattr(value, "__module__", None)) and hasattr(value, "__qualname__"):
            return value.__module__, value.__qualname__
        raise UntraceableError(getattr(value, "__name__", type(value).__name__))

    def _implementations(self, function: object) -> object:
        """What numba compiles in place of a function, after `overload` or `register_jitable`."""
        found: list[object] = []
        for template in self._overloads.get(id(function), ()):
            overload = template._overload_func
            if overload.__name__ == "ov_wrap":  # it stands for the function itself
                found.append(repr(template._jit_options))
            elif not _in_library(overload.__module__):
                found.append(self.describe((overload, dict(template._jit_options))))
        return found

    def _function(self, function: FunctionType) -> str:
        if function not in self._digests:
            code, namespace = function.__code__, function.__globals__
            self._digests[function] = code.co_qualname  # for a function that calls itself
            codes = list(_with_inner(code))
            names = sorted({name for each in codes for name in each.co_names})
            read = sorted({name for each in codes for name in _globals_read(each)})
            used = [namespace.get(name) for name in read]
            used += [cell.cell_contents for cell in function.__closure__ or ()]
            used += [function.__defaults__, function.__kwdefaults__, vars(function)]
            described = [self._member(value, names, ()) for value in used]
            digest = _digest((function.__module__, self.describe(code), described))
            # numba compiles a helper once in a process, with what it referred to at that time.
            if _first_digests.setdefault(function, digest) != digest:
                raise UntraceableError(f"{code.co_qualname}, which has changed since its first use")
            self._digests[function] = digest
        return self._digests[function]

    def _member(self, value: object, names: list[str], within: tuple[ModuleType, ...]) -> object:
        """Of a module, only the attributes that a function names can matter to it."""
        if not isinstance(value, ModuleType):
            return self.describe(value)
        if value in within or _in_library(value.__name__):
            return value.__name__
        return [
            (name, self._member(getattr(value, name), names, (*within, value)))
            for name in names
            if hasattr(value, name)
        ]


def _digest(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:24]


def _in_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _globals_read(code: CodeType) -> Iterator[str]:
    """`dis.get_instructions` would tell too, but slowly enough to be felt at every start."""
    high, instructions = 0, code.co_code
    for operation, argument in zip(instructions[::2], instructions[1::2], strict=True):
        if operation == _LOAD_GLOBAL:
            yield code.co_names[(high | argument) >> 1]
        high = (high | argument) << 8 if operation == dis.EXTENDED_ARG else 0
