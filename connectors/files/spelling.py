"""Turn whole columns into text, and join them into lines, with no Python code run for each cell.

A column of text is an array of UTF-8 bytes, in which numpy pads the shorter cells with zeros.
"""

import math
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Texts = NDArray[np.bytes_]

KERNEL_AFTER = 200_000
"""Numbers that Python spells before the kernel is loaded, which a small file never waits for."""

_LONG_TEXT = 1 << 19  # bytes, past which a kernel takes out the padding
_HARMLESS = (string.ascii_letters + string.digits + " +-./:_").encode()
_HARMLESS_FIRST = np.isin(range(256), list((string.ascii_letters + string.digits).encode()))


class NumberSpeller:
    """Spells numbers as `repr` does, and those that are not finite as nothing."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(self, numbers: NDArray[Any], bare: bool = False) -> Texts:
        """`bare` leaves the ".0" off whole floats."""
        self._count += len(numbers)
        is_whole = numbers.dtype.kind != "f"
        if self._count > KERNEL_AFTER and not (is_whole and (abs(numbers) > 2**53).any()):
            from .shortest import spell

            return _trimmed(spell(numbers.astype(float, copy=False), bare or is_whole))
        texts = [repr(number) if math.isfinite(number) else "" for number in numbers.tolist()]
        return np.array([text.removesuffix(".0") for text in texts] if bare else texts, "S")


def harmless(cells: Sequence[Any]) -> Texts | None:
    """The cells, if all are text that no format needs to escape."""
    try:
        if "".join(cells).encode("ascii").translate(None, _HARMLESS):
            return None
    except (TypeError, UnicodeError):
        return None
    texts = np.array(cells, "S")
    return texts if _HARMLESS_FIRST[_bytes(texts)[:, 0]].all() else None


def one_by_one(cells: Sequence[Any], spell: Callable[[Any], str]) -> Texts:
    """The general case. Text that repeats, as keys do, is spelled once."""
    known = {cell: spell(cell).encode() for cell in {c for c in cells if isinstance(c, str)}}
    return np.array([known[c] if isinstance(c, str) else spell(c).encode() for c in cells], "S")


def or_else(texts: Texts, filler: bytes) -> Texts:
    is_empty = _bytes(texts)[:, 0] == 0
    return np.where(is_empty, filler, texts) if is_empty.any() else texts


def side_by_side(parts: Sequence[Texts | bytes], count: int) -> Texts:
    """Each row's parts in one cell, with their padding left between them until `joined`."""
    widths = [len(part) if isinstance(part, bytes) else part.itemsize for part in parts]
    constant = (p if isinstance(p, bytes) else bytes(p.itemsize) for p in parts)
    rows = np.full(count, b"".join(constant), f"S{sum(widths)}")
    start = 0
    for part, width in zip(parts, widths, strict=True):
        if not isinstance(part, bytes) and count:
            np.ndarray(count, part.dtype, rows, start, rows.strides)[:] = part
        start += width
    return rows


def joined(rows: Texts) -> str:
    codes = rows.view(np.uint8)
    if len(codes) > _LONG_TEXT:
        from .padding import without_zeros

        return str(without_zeros(codes).data, "utf-8")
    return str(codes[codes != 0].data, "utf-8")


def _bytes(texts: Texts) -> NDArray[np.uint8]:
    return np.ascontiguousarray(texts).view(np.uint8).reshape(len(texts), texts.itemsize)


def _trimmed(texts: Texts) -> Texts:
    """Without the words of padding that no cell reaches."""
    words = texts.view(np.uint64).reshape(len(texts), texts.itemsize // 8).T
    used = next((count for count in range(len(words), 1, -1) if words[count - 1].max(initial=0)), 1)
    return texts.astype(f"S{8 * used}", copy=False)
