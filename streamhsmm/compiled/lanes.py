"""`Lanes`: eight floats that kernels treat as one number.

A loop over sixteen hypotheses is too short for LLVM to vectorise well. Arithmetic on `Lanes` is
vector code by construction, which LLVM splits to fit the processor. Scalars broadcast.
Functions that work lane by lane also take arrays in Python, so a formula can serve both worlds.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any, NoReturn, Protocol, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from streamhsmm.compiled import memory

Function = TypeVar("Function", bound=Callable[..., Any])

MODULE_CODE = sys._getframe().f_code
"""Part of every fingerprint, because no kernel names the operators that are defined here."""

WIDTH = 8

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
_INSTRUCTIONS = {
    "shl": np.left_shift,
    "lshr": np.right_shift,
    "add": np.add,
    "and_": np.bitwise_and,
}


class Mask(Protocol):
    """A truth value for each lane."""

    def __and__(self, other: "Mask") -> "Mask": ...
    def __or__(self, other: "Mask") -> "Mask": ...
    def __invert__(self) -> "Mask": ...


class Lanes(Protocol):
    """One float for each of eight hypotheses. In Python, an array stands in for it.

    Examples
    --------
    >>> def standardised(x: float, mean: Lanes, variance: Lanes) -> Lanes:
    ...     return (x - mean) / sqrt(variance)
    >>> standardised(5.0, np.array([1.0, 2.0]), np.array([4.0, 9.0]))
    array([2., 1.])
    """

    def __neg__(self) -> "Lanes": ...
    def __pos__(self) -> "Lanes": ...
    def __abs__(self) -> "Lanes": ...
    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __rmul__(self, other: float) -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __rtruediv__(self, other: float) -> "Lanes": ...
    def __pow__(self, other: "Lanes | float") -> "Lanes": ...
    def __rpow__(self, other: float) -> "Lanes": ...
    def __lt__(self, other: "Lanes | float") -> Mask: ...
    def __le__(self, other: "Lanes | float") -> Mask: ...
    def __gt__(self, other: "Lanes | float") -> Mask: ...
    def __ge__(self, other: "Lanes | float") -> Mask: ...
    def __eq__(self, other: "Lanes | float") -> Mask: ...  # type: ignore[override]
    def __ne__(self, other: "Lanes | float") -> Mask: ...  # type: ignore[override]


class _VectorType(types.Type):  # type: ignore[misc]
    """The numba type of both `Lanes` and `Mask`."""


LANES, MASK = _VectorType("Lanes"), _VectorType("Mask")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR if kind == LANES else ir.IntType(WIDTH))


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of a call, with scalars broadcast."""
    operands = []
    for kind, value in zip(signature.args, values, strict=True):
        if isinstance(kind, types.Number):
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(VECTOR(ir.Undefined), scalar, _INDEX(0))
            value = _shuffle(builder, first, first, [0] * WIDTH)
        elif isinstance(kind, types.Boolean):
            value = builder.sext(value, ir.IntType(WIDTH))
        operands.append(value)
    return operands


def _define(function: Any, emit: Callable[..., Any], operand: Any, result: Any) -> None:
    """Teach numba a binary operator on vectors."""

    def typer(left: Any, right: Any) -> Any:
        fits = all(kind == operand or isinstance(kind, types.Number) for kind in (left, right))
        return result if fits and operand in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    type_callable(function)(lambda context: typer)
    for pair in (operand, operand), (operand, types.Number), (types.Number, operand):
        lower_builtin(function, *pair)(lower)


def _define_unary(function: Any, emit: Callable[..., Any], kind: Any) -> None:
    type_callable(function)(lambda context: lambda operand: kind if operand == kind else None)
    lower_builtin(function, kind)(
        lambda context, builder, signature, values: emit(builder, *values)
    )


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(VECTOR, [VECTOR] * len(values))
        callee = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(callee, values)

    return emit


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-adds and nothing else: NaN and infinity keep their meaning.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    compare = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"  # NaN differs from everything
    return lambda builder, a, b: builder.bitcast(
        getattr(builder, compare)(symbol, a, b), ir.IntType(WIDTH)
    )


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_code), LANES, LANES)
    _define(getattr(operator, f"i{_name}"), _arithmetic(_code), LANES, LANES)
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), _comparison(_code), LANES, MASK)
for _function in operator.pow, operator.ipow:
    _define(_function, _llvm("pow"), LANES, LANES)
for _function in operator.and_, operator.iand:
    _define(_function, lambda builder, a, b: builder.and_(a, b), MASK, MASK)
for _function in operator.or_, operator.ior:
    _define(_function, lambda builder, a, b: builder.or_(a, b), MASK, MASK)
_define_unary(operator.neg, lambda builder, value: builder.fneg(value), LANES)
_define_unary(operator.pos, lambda builder, value: value, LANES)
_define_unary(abs, _llvm("fabs"), LANES)
_define_unary(operator.invert, lambda builder, mask: builder.not_(mask), MASK)


def _compiled_as(emit: Callable[..., Any], result: Any = LANES) -> Callable[[Function], Function]:
    """In a kernel, the decorated function is `emit(builder, *vectors)`. Python runs its body."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    def decorate(function: Function) -> Function:
        arity = function.__code__.co_argcount
        typers = [lambda a: result, lambda a, b: result, lambda a, b, c: result]
        type_callable(function)(lambda context: typers[arity - 1])
        lower_builtin(function, *[types.Any] * arity)(lower)
        vars(function)["emit"] = emit  # where a fingerprint finds it
        return function

    return decorate


def _primitive(emit: Callable[..., Any], result: Any = LANES, arity: int = 1) -> Any:
    """A function that only kernels can call."""
    stubs: list[Callable[..., Any]] = [lambda a: _refuse(), lambda a, b: _refuse()]
    return _compiled_as(emit, result)(stubs[arity - 1])


def _refuse() -> NoReturn:
    raise TypeError("this function exists only inside a kernel")


def _pick(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        for distance in 4, 2, 1:
            partner = _shuffle(builder, value, value, [lane ^ distance for lane in range(WIDTH)])
            value = combine(builder, value, partner)
        return builder.extract_element(value, _INDEX(0))

    return emit


def _where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(
        builder.bitcast(mask, ir.VectorType(ir.IntType(1), WIDTH)), chosen, otherwise
    )


def bitwise(instruction: str, operand: int) -> Callable[[Lanes], Lanes]:
    """A function that applies an integer instruction to the bits of each lane."""
    in_python = _INSTRUCTIONS[instruction]

    def emit(builder: Any, value: Any) -> Any:
        bits = builder.bitcast(value, _INTEGERS)
        result = getattr(builder, instruction)(bits, _INTEGERS([operand] * WIDTH))
        return builder.bitcast(result, VECTOR)

    @_compiled_as(emit)
    def apply(x: Lanes) -> Lanes:
        return cast("Lanes", in_python(_bits(x), np.uint64(operand % 2**64)).view(float))

    return apply


def _bits(x: object) -> Any:
    return np.asarray(x, dtype=float).view(np.uint64)


def _join_bits(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.or_(builder.bitcast(a, _INTEGERS), builder.bitcast(b, _INTEGERS))
    return builder.bitcast(bits, VECTOR)


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table, positions = values
    positions = builder.fptosi(positions, _INTEGERS)
    result = VECTOR(ir.Undefined)
    for lane in map(_INDEX, range(WIDTH)):
        position = builder.extract_element(positions, lane)
        entry = memory.advance(builder, table, VECTOR.element, position)
        result = builder.insert_element(result, memory.load(builder, entry, VECTOR.element), lane)
    return result


_Binary = Callable[[Lanes | float, Lanes | float], Lanes]


@_compiled_as(lambda builder, value: value)
def broadcast(number: float) -> Lanes:
    """Turn a number into `Lanes`.

    Parameters
    ----------
    number
        What each lane is to hold.

    Returns
    -------
    The same number in every lane.

    Examples
    --------
    >>> broadcast(2)
    array([2., 2., 2., 2., 2., 2., 2., 2.])
    """
    return cast("Lanes", np.full(WIDTH, number, dtype=float))


@_compiled_as(_where)
def where(mask: Mask | bool, a: Lanes | float, b: Lanes | float) -> Lanes:
    """Choose lane by lane, as `if` cannot.

    Parameters
    ----------
    mask
        A comparison of `Lanes`, or a plain truth value.
    a, b
        `Lanes` or numbers. Both are computed.

    Returns
    -------
    `a` in the lanes where the mask holds, and `b` in the others.

    Examples
    --------
    >>> x = np.array([-1.0, 3.0])
    >>> where(x > 0, x, 0.0)
    array([0., 3.])
    """
    return cast("Lanes", np.where(*cast("Any", (mask, a, b))))


@_compiled_as(_llvm("sqrt"))
def sqrt(x: Lanes) -> Lanes:
    """The square root.

    Parameters
    ----------
    x
        `Lanes`. A negative one gives NaN.

    Returns
    -------
    The root of each lane.

    Examples
    --------
    >>> sqrt(np.array([4.0, 9.0]))
    array([2., 3.])
    """
    return cast("Lanes", np.sqrt(cast("Any", x)))


join_bits: _Binary = _compiled_as(_join_bits)(lambda a, b: (_bits(a) | _bits(b)).view(float))

minimum: _Binary = _compiled_as(_pick("<"))(lambda a, b: np.minimum(a, b))
maximum: _Binary = _compiled_as(_pick(">"))(lambda a, b: np.maximum(a, b))
"""Where either argument is NaN, `minimum` and `maximum` give the second."""

count_from: Callable[[float], Lanes] = _primitive(
    lambda builder, first: builder.fadd(first, VECTOR([float(lane) for lane in range(WIDTH)]))
)
"""first, first + 1, ..."""

total: Callable[[Lanes], float] = _primitive(_fold(_arithmetic("fadd")), types.float64)
smallest: Callable[[Lanes], float] = _primitive(_fold(_pick("<")), types.float64)
largest: Callable[[Lanes], float] = _primitive(_fold(_pick(">")), types.float64)

bits_of: Callable[[Mask], int] = _primitive(
    lambda builder, mask: builder.zext(mask, ir.IntType(64)), types.int64
)
"""The mask as an integer, with lane 0 in the lowest bit."""

shift_in: _Binary = _primitive(
    lambda builder, before, lanes: _shuffle(
        builder, before, lanes, list(range(WIDTH - 1, 2 * WIDTH - 1))
    ),
    arity=2,
)
"""`shift_in(before, lanes)`: the last lane of `before`, then all but the last of `lanes`."""

shift_out: _Binary = _primitive(
    lambda builder, lanes, after: _shuffle(builder, lanes, after, list(range(1, WIDTH + 1))),
    arity=2,
)
"""`shift_out(lanes, after)`: all but the first of `lanes`, then the first lane of `after`."""

gather: Callable[[Any, Lanes], Lanes] = intrinsic(
    lambda context, table, positions: (LANES(table, positions), _gather)
)
"""`gather(table, positions)`: an entry of the table for each lane. Bounds are not checked."""
