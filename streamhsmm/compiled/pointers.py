"""Pointers and structs for kernels.

Kernels take addresses, not arrays: a call from Python then costs a tenth of a microsecond, and no
reference is counted in the loop. Nothing checks bounds. Whoever passes an address owns the array
behind it, and keeps it alive.
"""

import ctypes
import operator
import sys
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, Protocol, Self, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.compiled import memory
from streamhsmm.compiled.lanes import LANES, VECTOR, WIDTH, Lanes

Pointer = TypeVar("Pointer")

MODULE_CODE = sys._getframe().f_code
"""Part of every fingerprint, because no kernel names the field access that is defined here."""

WORD = 8
"""Bytes in a float, an integer or an address."""

_INTEGER = ir.IntType(64)


class Floats(Protocol):
    """A pointer to floats. It has no length, and no index is checked.

    Examples
    --------
    >>> def residual(params: Floats, x: Floats) -> float:
    ...     return x[0] - params[0]
    >>> residual([1.0], [3.0])  # in Python, any sequence will do
    2.0
    """

    def __getitem__(self, index: int) -> float: ...
    def __setitem__(self, index: int, value: float) -> None: ...


class Integers(Protocol):
    """A pointer to 64-bit integers, or to bytes if it comes from `as_bytes`."""

    def __getitem__(self, index: int) -> int: ...
    def __setitem__(self, index: int, value: int) -> None: ...


class Rows(Protocol):
    """A pointer to `Lanes`, in aligned memory. It has no length, and no index is checked.

    Examples
    --------
    >>> def mean(stats: Rows) -> Lanes:
    ...     return stats[0] / stats[1]
    >>> mean([6.0, 2.0])  # in Python, a list will do
    3.0
    """

    def __getitem__(self, index: int) -> Lanes: ...
    def __setitem__(self, index: int, value: Lanes) -> None: ...


_TYPES: dict[Any, Any] = {
    int: types.int64,
    float: types.float64,
    Floats: types.CPointer(types.float64),
    Integers: types.CPointer(types.int64),
    Rows: types.CPointer(LANES),
}


class _StructType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: dict[str, Any], constants: dict[str, int]) -> None:
        self.fields, self.constants = fields, constants
        super().__init__(name + "".join(f"_{key}{value}" for key, value in constants.items()))

    @property
    def key(self) -> object:
        """numba keeps one type for each key, and two structs may share a name."""
        return self.name, tuple(self.fields.items())


def _caster(kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = context.get_value_type(kind)
        if isinstance(signature.args[0], types.Integer):
            return builder.inttoptr(values[0], target)
        return builder.bitcast(values[0], target)

    return intrinsic(lambda context, address: (kind(address), emit))


class Struct:
    """A pointer to a record of one-word fields, declared by annotations.

    In a kernel, `struct.field` reads or writes a field and `struct[i]` is the i-th record along.
    In Python the records live in an array of `dtype`, with an address in each pointer field.
    An integer with no annotation is a constant, and takes no room.
    """

    dtype: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        declared = cls.__annotations__
        cls.dtype = np.dtype([(n, "f8" if kind is float else "i8") for n, kind in declared.items()])
        constants = {n: v for n, v in vars(cls).items() if type(v) is int and not n.startswith("_")}
        fields = {name: _TYPES[kind] for name, kind in declared.items()}
        _TYPES[cls] = _StructType(cls.__name__, fields, constants)

    @classmethod
    def array(cls, rows: list[dict[str, float]]) -> NDArray[np.void]:
        """Records with these fields, and 0 in the rest."""
        names = cls.dtype.names or ()
        return np.array([tuple(row.get(name, 0) for name in names) for row in rows], cls.dtype)

    def __getitem__(self, index: int) -> Self:
        raise TypeError("a struct is indexed only inside a kernel")


def pointer_to(kind: type[Pointer], **constants: int) -> Callable[[Any], Pointer]:
    """A kernel function that reads an address, or another pointer, as a `kind`.

    Whatever is given that pointer is compiled for these values of its fields, and never reads them.
    """
    declared = _TYPES[kind]
    if constants:
        declared = _StructType(kind.__name__, declared.fields, declared.constants | constants)
    caster: Callable[[Any], Pointer] = _caster(declared)
    return caster


@register_model(_StructType)
class _StructModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager.lookup(_TYPES[Integers]).get_value_type())


@infer_getattr
class _StructFields(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return types.int64 if name in kind.constants else kind.fields.get(name)


def _field(context: Any, builder: Any, kind: Any, struct: Any, name: str) -> Any:
    word = memory.advance(builder, struct, _INTEGER, _INTEGER(list(kind.fields).index(name)))
    return builder.bitcast(word, context.get_value_type(types.CPointer(kind.fields[name])))


def _read_field(context: Any, builder: Any, kind: Any, struct: Any, name: str) -> Any:
    if name in kind.constants:
        return _INTEGER(kind.constants[name])
    field = _field(context, builder, kind, struct, name)
    return memory.load(builder, field, context.get_value_type(kind.fields[name]))


def _write_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, values[1], given, kind.fields[name])
    builder.store(value, _field(context, builder, kind, values[0], name))


def _nth_struct(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    words = builder.mul(values[1], _INTEGER(len(signature.return_type.fields)))
    return memory.advance(builder, values[0], _INTEGER, words)


lower_getattr_generic(_StructType)(_read_field)
lower_setattr_generic(_StructType)(_write_field)
lower_builtin(operator.getitem, _StructType, types.Integer)(_nth_struct)
type_callable(operator.getitem)(
    lambda context: lambda struct, index: struct if isinstance(struct, _StructType) else None
)

as_floats: Callable[[Any], Floats] = _caster(_TYPES[Floats])
as_integers: Callable[[Any], Integers] = _caster(_TYPES[Integers])
as_bytes: Callable[[Any], Integers] = _caster(types.CPointer(types.uint8))
as_rows: Callable[[Any], Rows] = _caster(_TYPES[Rows])


def _skip(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    element = context.get_data_type(signature.return_type.dtype)
    return memory.advance(builder, values[0], element, values[1])


skip: Callable[[Pointer, int], Pointer] = intrinsic(
    lambda context, pointer, count: (pointer(pointer, types.int64), _skip)
)
"""`skip(pointer, count)`: the pointer `count` elements further on."""


def _lanes_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = memory.advance(builder, values[0], VECTOR.element, values[1])
    row = builder.bitcast(first, context.get_value_type(types.CPointer(LANES)))
    lanes = memory.load(builder, row, VECTOR)
    lanes.align = WORD
    return lanes


lanes_at: Callable[[Floats, int], Lanes] = intrinsic(
    lambda context, pointer, index: (LANES(pointer, types.int64), _lanes_at)
)
"""`lanes_at(floats, i)`: the floats from the i-th on, which need not start a row."""


def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    words = [v if v.type == _INTEGER else builder.ptrtoint(v, _INTEGER) for v in values[1:]]
    memory.call_address(builder, values[0], words)
    return context.get_dummy_value()


call: Callable[[int, Any, Any, Any, Any], None] = intrinsic(
    lambda context, address, a, b, c, d: (types.void(address, a, b, c, d), _call)
)
"""Call what `compile_callback` made, with four integers or pointers."""


def _call_kernel(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return memory.call_address(builder, values[0], [values[1]], _INTEGER)


call_kernel: Callable[[int, int], int] = intrinsic(
    lambda context, address, argument: (types.int64(types.int64, types.int64), _call_kernel)
)
"""Call what `address_of_kernel` found."""


def aligned_zeros(size: int) -> Array:
    """Zeros that start on a boundary fit for `Rows`."""
    spare = np.zeros(size + WIDTH)
    start = -address_of(spare) // WORD % WIDTH
    return spare[start : start + size]


def address_of(array: NDArray[Any]) -> int:
    """Where a contiguous array's data begins."""
    return array.ctypes.data


def array_at(address: int, count: int) -> Array:
    return np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))


class Pinned:
    """Gives out the addresses of arrays, and keeps those arrays alive."""

    def __init__(self) -> None:
        self._arrays: list[NDArray[Any]] = []

    def __call__(self, array: NDArray[Any]) -> int:
        self._arrays.append(array)
        return address_of(array)

    def __reduce__(self) -> NoReturn:
        raise TypeError("addresses in memory cannot be copied or pickled")

    def records(self, kind: type[Struct], rows: list[dict[str, float]]) -> int:
        """The address of `kind.array(rows)`."""
        return self(kind.array(rows))
