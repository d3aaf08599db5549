"""Python's objects, for a kernel that Python calls as one of its built-in functions.

To a kernel an object is its address, as `id` gives it. A function here that makes one returns a
new reference, or 0 with Python's error set.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamhsmm.compiled.jit import address_of_kernel, inline
from streamhsmm.compiled.pointers import WORD, Floats, as_floats, as_integers

_INTEGER = ir.IntType(64)
_HEAD_WORDS = object.__basicsize__ // WORD
_KINDS = {object: types.int64, int: types.int64, float: types.float64, None: types.void}
_TAKES_ONE_OBJECT = 8  # METH_O


class _Definition(ctypes.Structure):
    """CPython's `PyMethodDef`."""

    _fields_ = [
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    ]


def as_builtin(kernel: Callable[[int, int], int], own: object) -> Callable[[Any], Any]:
    """A function of one object, which runs `kernel(own, that object)` with the GIL held."""
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    make = kind(("PyCFunction_NewEx", ctypes.pythonapi))
    function: Callable[[Any], Any] = make(ctypes.addressof(_definition(kernel)), own, None)
    return function


@functools.cache
def _definition(kernel: Callable[[int, int], int]) -> _Definition:
    definition = _Definition(b"kernel", address_of_kernel(kernel), _TAKES_ONE_OBJECT, None)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(definition))  # for good: its functions hold none
    return definition


def slot_of(kind: type, name: str) -> int:
    """The word of an instance that holds one of its `__slots__`."""
    probe: object = object.__new__(kind)
    mark = object()
    setattr(probe, name, mark)
    words = (ctypes.c_int64 * (kind.__basicsize__ // WORD)).from_address(id(probe))
    return list(words).index(id(mark))


def _from_api(name: str, result: Any, *arguments: Any) -> Any:
    """A function of CPython's stable interface. `object` stands for one, and None for no result."""
    returned, *taken = (_KINDS[each] for each in (result, *arguments))
    packed = types.StarArgTuple.from_types(taken)

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pointer = context.get_python_api(builder).pyobj
        values = [
            builder.inttoptr(value, pointer) if kind is object else value
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, given[0]), strict=True)
        ]
        results = {object: pointer, int: _INTEGER, float: ir.DoubleType(), None: ir.VoidType()}
        kind = ir.FunctionType(results[result], [value.type for value in values])
        found = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)
        if result is None:
            return context.get_dummy_value()
        return builder.ptrtoint(found, _INTEGER) if result is object else found

    return intrinsic(lambda context, *given: (returned(packed), emit))


new_float: Callable[[float], int] = _from_api("PyFloat_FromDouble", object, float)
new_int: Callable[[int], int] = _from_api("PyLong_FromLongLong", object, int)
new_reference: Callable[[int], int] = _from_api("Py_NewRef", object, object)
release: Callable[[int], None] = _from_api("Py_DecRef", None, object)

new_instance: Callable[[int, int], int] = _from_api("PyType_GenericAlloc", object, object, int)
"""`new_instance(a class, 0)`, with every slot empty."""

result_of: Callable[[int], int] = _from_api("PyObject_CallNoArgs", object, object)
"""Call an object with no arguments."""

float_of: Callable[[int], float] = _from_api("PyFloat_AsDouble", float, object)
length_of: Callable[[int], int] = _from_api("PySequence_Size", int, object)
"""These two give -1 with the error set."""

item_of: Callable[[int, int], int] = _from_api("PySequence_GetItem", object, object, int)
lent_item_of: Callable[[int, int], int] = _from_api("PyTuple_GetItem", object, object, int)
"""Of a tuple, and with no reference to release."""

error: Callable[[], int] = _from_api("PyErr_Occurred", object)
clear_error: Callable[[], None] = _from_api("PyErr_Clear", None)


@inline
def type_of(thing: int) -> int:
    return as_integers(thing)[_HEAD_WORDS - 1]


@inline
def floats_in(array: int) -> Floats:
    """The data of a numpy array, whose address follows the head that every object has."""
    return as_floats(as_integers(array)[_HEAD_WORDS])
