"""Turn whole columns into text, with no Python code run for each cell."""

import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

_HARMLESS = (string.ascii_letters + string.digits + " +-./:_\n").encode()


def spelled(numbers: NDArray[Any]) -> bytes:
    """Each in the fewest digits that read back the same, if it is finite, and then a comma.

    >>> spelled(np.array([1, 0.1, np.inf]))
    b'1.0,0.1,,'
    """
    if not len(numbers):
        return b""
    text = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
    return (text.replace(b"null", b"") if b"n" in text else text)[1:-1] + b","


def spelled_for_people(numbers: NDArray[Any]) -> list[str]:
    """As `repr` does, but without the ".0" of a whole number."""
    texts = spelled(numbers).replace(b".0,", b",").decode().split(",")[:-1]
    if numbers.dtype.kind == "f":
        sizes = np.where(np.isfinite(numbers) & (numbers != 0), abs(numbers), 1)
        for at in np.flatnonzero((sizes < 1e-4) | (sizes >= 1e16)).tolist():
            texts[at] = repr(float(numbers[at]))
    return texts


def harmless(cells: Sequence[Any]) -> bytes | None:
    """The cells, each on a line, if all are text that no format needs to escape."""
    try:
        lines = "\n".join(cells).encode("ascii") + b"\n"
    except (TypeError, UnicodeError):
        return None
    codes = np.frombuffer(lines, np.uint8)
    firsts = lines[:1] + codes[1:][codes[:-1] == ord("\n")].tobytes()
    is_harmless = len(firsts) == len(cells) and firsts.isalnum()
    return lines if is_harmless and not lines.translate(None, _HARMLESS) else None


def one_by_one(cells: Sequence[Any], spell: Callable[[Any], str]) -> list[str]:
    """The general case. Text that repeats, as keys do, is spelled once."""
    known = {cell: spell(cell) for cell in {c for c in cells if isinstance(c, str)}}
    return [known[cell] if isinstance(cell, str) else spell(cell) for cell in cells]
