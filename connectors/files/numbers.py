"""Numbers as people write them: decimal commas, thousands separators, currency and percent."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..text import quoted
from .table import CellError

GAPS = frozenset(
    {"", ".", "..", "-", "--", "?", "\u2013", "\u2014", "\\n", "<na>", "#n/a", "#na", "n/a", "n.a."}
    | {"na", "nan", "-nan", "nat", "null", "none", "nil", "missing"}
)
_WORDS = {"true": 1.0, "false": 0.0}
_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[¢£¤¥\u20a0-\u20c0]|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|SEK|NOK|DKK|PLN|BRL"
    r"|kr\.?|zł|Kč|Fr\.)"
)
_NUMBER = re.compile(
    rf"(?P<before>[-+(]? ?(?:{_CURRENCY} ?)?[-+(]?)"
    r"(?P<digits>[0-9]{1,3}(?:[ '][0-9]{3})+(?:[.,][0-9]*)?|[.,]?[0-9][0-9.,]*)"
    r"(?P<exponent>[eE][-+]?[0-9]+)?"
    rf"(?P<after>\)? ?(?:%|{_CURRENCY})?[-)]?)"
)
_TYPOGRAPHY = str.maketrans("\xa0\u202f\u2009\u2019\u2212\u2013", "   '--")
_TYPOGRAPHY |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width ASCII
_GROUPED = {
    ".": re.compile(r"([1-9]\d{0,2}(,\d\d\d?)*,\d{3}|\d*)(\.\d*)?"),  # lakhs too: 12,34,567
    ",": re.compile(r"([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?"),
}
_OTHER = {".": ",", ",": "."}


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in GAPS


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    parts = _parts(cell)
    if parts is None:
        return cell.strip().lower() in ("inf", "-inf", "infinity", "-infinity")
    return bool(_possible_marks(parts[1]))


def read_plain(cell: str) -> float | None:
    """A number as programs write it, a truth value or a gap. None for anything else."""
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return math.nan if is_gap(cell) else _WORDS.get(cell.strip().lower())


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, from the first cell that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and (parts := _parts(cell)):
            marks = _possible_marks(parts[1])
            if len(marks) == 1:
                return marks[0]
    return None


class NumberReader:
    """Reads one column. The decimal mark is settled by the first cells that have a mark.

    `nearby` is the mark that other columns show, for when this one's cells could have either.
    """

    def __init__(self, mark: str | None, nearby: str | None, delimiter: str | None) -> None:
        self._mark, self._nearby, self._delimiter = mark, nearby, delimiter

    def read(self, cells: Sequence[str]) -> NDArray[np.float64]:
        self._mark = self._mark or self._settle(cells)
        try:
            values = self._read_plain(cells)
        except ValueError:
            values = np.array([self._read_one(cell, at) for at, cell in enumerate(cells)])
        if np.isinf(values).any():
            position = int(np.isinf(values).argmax())
            raise CellError(f"{quoted(cells[position])} is not a finite number", position)
        return values

    def _read_plain(self, cells: Sequence[str]) -> NDArray[np.float64]:
        """The common case, with no Python code run for each cell."""
        text = "\n".join(cells)
        if "_" in text or (self._mark == "," and "." in text):  # which `float` would misread
            raise ValueError
        with_points = text.replace(",", ".").split("\n") if self._mark == "," else cells
        if len(with_points) != len(cells):
            raise ValueError
        try:
            return np.fromiter(map(float, with_points), float, len(cells))
        except ValueError:
            gaps = dict.fromkeys(("", ".", "NA", "N/A", "null", "NULL"), "nan")
            return np.fromiter(
                map(float, map(gaps.get, with_points, with_points)), float, len(cells)
            )

    def _read_one(self, cell: str, position: int) -> float:
        word, mark = cell.strip().lower(), self._mark or "."
        if word in GAPS or word in _WORDS:
            return _WORDS.get(word, math.nan)
        parts = _parts(cell)
        if parts is None or not _possible_marks(parts[1]):
            raise CellError(f"{quoted(cell)} is not a number", position)
        sign, digits, exponent = parts
        if not _GROUPED[mark].fullmatch(digits):
            problem = f"{quoted(cell)} is not a number with {mark!r} as the decimal mark"
            raise CellError(f"{problem} (see --decimal)", position)
        return float(sign + digits.replace(_OTHER[mark], "").replace(",", ".") + exponent)

    def _settle(self, cells: Sequence[str]) -> str | None:
        text = "".join(cells)
        if "." not in text and "," not in text:
            return None
        if mark := shown_mark(cells) or self._nearby:
            return mark
        digits = {at: parts[1] for at, cell in enumerate(cells) if (parts := _parts(cell))}
        marked = {at: number for at, number in digits.items() if not number.isdigit()}
        if not marked:
            return None
        # Whatever writes 1,230 for a fraction also writes 987,000, and never a bare 987.
        grouped = len(marked) < len(digits) and any(n.endswith("0") for n in marked.values())
        if "," not in text:
            if self._delimiter in (",", None) or not (grouped or self._delimiter == ";"):
                return "."
        elif grouped and "." not in text:
            return "."
        position = next(iter(marked))
        problem = f"{quoted(cells[position])} could have decimals or thousands"
        raise CellError(f"{problem}: say --decimal point or --decimal comma", position)


def _parts(cell: str) -> tuple[str, str, str] | None:
    """The sign, the digits with their marks, and the exponent."""
    found = _NUMBER.fullmatch(cell.translate(_TYPOGRAPHY).strip()) if len(cell) < 400 else None
    if found is None:
        return None
    signs = "".join(c for c in found["before"] + found["after"] if c in "+-()")
    if signs not in ("", "+", "-", "()"):  # accountants bracket a loss
        return None
    digits = found["digits"].replace(" ", "").replace("'", "")
    if digits != found["digits"] or found["exponent"]:
        digits = "0" + digits  # a mark here can only be the decimal one
    return "-" if signs in ("-", "()") else "", digits, found["exponent"] or ""


def _possible_marks(digits: str) -> list[str]:
    return [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(digits)]
