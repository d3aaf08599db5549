"""Turn whole columns into text."""

import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..weaving import Cells

_HARMLESS = (string.ascii_letters + string.digits + " +-./:_\n").encode()


def for_people(numbers: NDArray[Any]) -> Cells:
    """As `repr` spells them, but without the ".0" of a whole number."""
    cells = Cells.of_numbers(numbers)
    if numbers.dtype.kind != "f":
        return cells
    if (numbers == np.rint(numbers)).any():
        cells = cells._replace(text=cells.text.replace(b".0,", b","))
    sizes = np.where(np.isfinite(numbers) & (numbers != 0), abs(numbers), 1)
    if not len(extremes := np.flatnonzero((sizes < 1e-4) | (sizes >= 1e16))):
        return cells
    texts = cells.text.decode().split(",")[:-1]
    for at, number in zip(extremes.tolist(), numbers[extremes].tolist(), strict=True):
        texts[at] = repr(number)
    return Cells.of_texts(texts)


def as_texts(cells: Sequence[Any], spell: Callable[[Any], str]) -> Cells:
    """`spell` is called only if some cell needs it, and once for text that repeats, as keys do."""
    if found := _harmless(cells):
        return found
    known = {cell: spell(cell) for cell in {c for c in cells if isinstance(c, str)}}
    return Cells.of_texts([known[c] if isinstance(c, str) else spell(c) for c in cells])


def _harmless(cells: Sequence[Any]) -> Cells | None:
    """The cells, if all are text that no format needs to escape."""
    try:
        found = Cells.of_texts(cells)
    except (TypeError, UnicodeError):
        return None
    codes = np.frombuffer(found.text, np.uint8)
    firsts = found.text[:1] + codes[1:][codes[:-1] == ord("\n")].tobytes()
    starts_well = len(firsts) == len(cells) and firsts.isalnum()
    return found if starts_well and not found.text.translate(None, _HARMLESS) else None
