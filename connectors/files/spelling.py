"""Turn whole columns into text, with no Python code run for each cell."""

import string
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

_HARMLESS = (string.ascii_letters + string.digits + " +-./:_\n").encode()


def spelled(*columns: NDArray[Any]) -> list[str]:
    """Each row's numbers between commas, in the fewest digits that read back the same.

    >>> spelled(np.array([1, 2]), np.array([0.1, np.inf]))
    ['1,0.1', '2,']
    """
    if not len(columns[0]):
        return []
    if len(columns) == 1:
        return _as_json(columns[0].tolist())[1:-1].split(",")
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return _as_json(list(rows))[2:-2].split("],[")


def spelled_for_people(numbers: NDArray[Any]) -> list[str]:
    """As `repr` does, but without the ".0" of a whole number."""
    texts = (_as_json(numbers.tolist())[1:-1] + ",").replace(".0,", ",").split(",")[: len(numbers)]
    if numbers.dtype.kind == "f":
        sizes = np.where(np.isfinite(numbers) & (numbers != 0), abs(numbers), 1)
        for at in np.flatnonzero((sizes < 1e-4) | (sizes >= 1e16)).tolist():
            texts[at] = repr(float(numbers[at]))
    return texts


def are_harmless(cells: Sequence[Any]) -> bool:
    """Whether all are text that no format needs to escape."""
    try:
        text = "\n".join(cells).encode("ascii")
    except (TypeError, UnicodeError):
        return False
    codes = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    firsts = codes[1:][codes[:-1] == ord("\n")].tobytes()
    return len(firsts) == len(cells) and firsts.isalnum() and not text.translate(None, _HARMLESS)


def one_by_one(cells: Sequence[Any], spell: Callable[[Any], str]) -> list[str]:
    """The general case. Text that repeats, as keys do, is spelled once."""
    known = {cell: spell(cell) for cell in {c for c in cells if isinstance(c, str)}}
    return [known[cell] if isinstance(cell, str) else spell(cell) for cell in cells]


def _as_json(numbers: list[Any]) -> str:
    return msgspec.json.encode(numbers).decode().replace("null", "")
