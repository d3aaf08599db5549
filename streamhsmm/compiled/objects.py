"""Python's objects, for a kernel that holds the GIL.

To a kernel an object is its address, as `id` gives it. Each function here returns a new reference,
or 0 with Python's error set.
"""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import box, intrinsic, models, register_model

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import WORD, Floats, as_floats, as_integers

_INTEGER = ir.IntType(64)
_HEAD_WORDS = object.__basicsize__ // WORD


def slot_of(kind: type, name: str) -> int:
    """The word of an instance that holds one of its `__slots__`."""
    probe: object = object.__new__(kind)
    mark = object()
    setattr(probe, name, mark)
    words = (ctypes.c_int64 * (kind.__basicsize__ // WORD)).from_address(id(probe))
    return list(words).index(id(mark))


def _from_api(make: Callable[..., Any], argument: Any = types.int64) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(make(context.get_python_api(builder), *values), _INTEGER)

    return intrinsic(lambda context, value: (types.int64(argument), emit))


def _call(api: Any, name: str, address: Any, *numbers: int) -> Any:
    """A function of CPython's stable interface, on an object and perhaps some numbers."""
    arguments = [api.builder.inttoptr(address, api.pyobj), *map(_INTEGER, numbers)]
    kind = ir.FunctionType(api.pyobj, [argument.type for argument in arguments])
    return api.builder.call(cgutils.get_or_insert_function(api.module, kind, name), arguments)


new_float: Callable[[float], int] = _from_api(
    lambda api, x: api.float_from_double(x), types.float64
)
new_int: Callable[[int], int] = _from_api(lambda api, n: api.long_from_longlong(n))
new_reference: Callable[[int], int] = _from_api(lambda api, at: _call(api, "Py_NewRef", at))

new_instance: Callable[[int], int] = _from_api(
    lambda api, kind: _call(api, "PyType_GenericAlloc", kind, 0)
)
"""Of a class, with every slot empty."""

result_of: Callable[[int], int] = _from_api(lambda api, at: _call(api, "PyObject_CallNoArgs", at))
"""Call an object with no arguments."""


@inline
def floats_in(array: int) -> Floats:
    """The data of a numpy array, whose address follows the head that every object has."""
    return as_floats(as_integers(array)[_HEAD_WORDS])


class _Owned(types.Opaque):  # type: ignore[misc]
    """numba's own type of objects cannot be used without its slow object mode."""


register_model(_Owned)(models.OpaqueModel)
box(_Owned)(lambda kind, value, context: value)
_OWNED = _Owned("owned")


def _hand_over(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    api = context.get_python_api(builder)
    given = builder.inttoptr(values[0], api.pyobj)
    failed = api.c_api_error()
    with builder.if_then(failed, likely=False):
        api.decref(given)
    return builder.select(failed, api.get_null_object(), given)


hand_over: Callable[[int], Any] = intrinsic(
    lambda context, address: (_OWNED(types.int64), _hand_over)
)
"""What a kernel returns to Python: this object, or else any error that was set on the way."""
