"""Integer arithmetic that is wider than numba's."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _top_word(context: Any, builder: Any, signature: Any, words: Any) -> Any:
    word, wide = ir.IntType(64), ir.IntType(128)
    high, low, factor = (builder.zext(value, wide) for value in words)
    carried = builder.lshr(builder.mul(low, factor), wide(64))
    product = builder.add(builder.mul(high, factor), carried)
    inexact = builder.icmp_unsigned(">", builder.trunc(product, word), word(1))
    top = builder.trunc(builder.lshr(product, wide(64)), word)
    return builder.or_(top, builder.zext(inexact, word))


top_of_product: Callable[[int, int, int], int] = intrinsic(
    lambda context, high, low, factor: (types.int64(*[types.int64] * 3), _top_word)
)
"""The top word of a 128-bit number times `factor`, made odd if the product is not exact."""
