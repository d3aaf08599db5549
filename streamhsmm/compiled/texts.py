"""Copy text in a kernel, a vector of bytes at a time."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamhsmm.compiled import memory

SPAN = 32

_BYTES = ir.VectorType(ir.IntType(8), SPAN)
_INDICES = ir.VectorType(ir.IntType(32), SPAN)


def _copy_span(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    source, target = (memory.pointer_at(builder, at, _BYTES) for at in values[:2])
    span = memory.load(builder, source, _BYTES)
    span.align = builder.store(span, target).align = 1
    byte = builder.trunc(values[2], _BYTES.element)
    first = builder.insert_element(_BYTES(ir.Undefined), byte, _INDICES.element(0))
    found = builder.icmp_unsigned("==", span, builder.shuffle_vector(first, first, _INDICES(None)))
    place = builder.cttz(builder.bitcast(found, ir.IntType(SPAN)), ir.IntType(1)(0))
    return builder.zext(place, ir.IntType(64))


copy_span: Callable[[int, int, int], int] = intrinsic(
    lambda context, source, target, byte: (types.int64(*[types.int64] * 3), _copy_span)
)
"""Copy `SPAN` bytes between addresses. Gives the place where they first hold a byte, or `SPAN`."""
