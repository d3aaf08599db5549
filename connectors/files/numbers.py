"""Numbers as people write them: decimal commas, thousands separators, currency and units."""

import contextlib
import math
import re
import statistics
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..text import quoted
from . import units
from .table import WARNING, CellError, Note

GAPS = frozenset(
    {"", ".", "..", "-", "--", "?", "\u2013", "\u2014", "\\n", "<na>", "#n/a", "#na", "n/a", "n.a."}
    | {"na", "nan", "-nan", "nat", "null", "none", "nil", "missing"}
    | {"---", "...", "n/d", "n.d.", "n/e", "undefined", "unavailable", "unknown", "not available"}
    | {"no data", "nodata", "no value", "offline"}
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
    r"(?P<unit>(?:[^\W\d_]|[°℃℉])[^\s,;]{0,15}|[kKMG] [a-z]+/s)??"
)
_DURATION = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?([a-zμ]+) ?")  # one part of `1h 5m`
_TYPOGRAPHY = str.maketrans("\xa0\u202f\u2009\u2019\u2212\u2013", "   '--")
_TYPOGRAPHY |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width ASCII
_GROUPED = {
    ".": re.compile(r"([1-9]\d{0,2}(,\d\d\d?)*,\d{3}|\d*)(\.\d*)?"),  # lakhs too: 12,34,567
    ",": re.compile(r"([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?"),
}
_OTHER = {".": ",", ",": "."}
_read_json = msgspec.json.Decoder(list[float]).decode


class _Parts(NamedTuple):
    sign: str
    digits: str
    """With their marks."""
    exponent: str
    unit: str


class MarkHints(NamedTuple):
    """What the rest of the file says of the decimal mark, for cells that could have either."""

    given: str | None
    nearby: str | None
    """The mark that other columns show."""
    delimiter: str | None
    has_dotted_dates: bool


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in GAPS


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark, with a known unit if it has one."""
    parts = _parts(cell)
    if parts is None:
        return cell.strip().lower() in ("inf", "-inf", "infinity", "-infinity")
    return bool(_possible_marks(parts.digits)) and (not parts.unit or parts.unit in units.KNOWN)


def unit_of(cell: str) -> str:
    """Whatever word follows the number in a cell."""
    parts = _parts(cell)
    return parts.unit if parts else ""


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
            marks = _possible_marks(parts.digits)
            if len(marks) == 1:
                return marks[0]
    return None


class NumberReader:
    """Reads one column. The decimal mark is settled by the first cells that have a mark."""

    def __init__(self, hints: MarkHints, note: Note) -> None:
        self._hints, self._note, self._mark = hints, note, hints.given
        self.unit = units.ColumnUnit()
        self._doubtful: list[str] | None = None if hints.given or hints.nearby else []
        """The latest cells, for as long as none has shown which the mark is."""

    def read(self, cells: Sequence[str]) -> NDArray[np.float64]:
        self._mark = self._mark or self._settle(cells)
        if self._doubtful is not None:
            self._doubt(cells)
        try:
            values = self._read_plain(cells)
            if not self.unit.factors and np.nan_to_num(values).any():
                self.unit.add([""], False)
        except ValueError:
            values = self._read_each(cells)
        if np.isinf(values).any():
            position = int(np.isinf(values).argmax())
            raise CellError(f"{quoted(cells[position])} is not a finite number", position)
        return values

    def _read_plain(self, cells: Sequence[str]) -> NDArray[np.float64]:
        """The common case, with no Python code run for each cell."""
        if self._mark != ",":
            with contextlib.suppress(ValueError):  # most are valid JSON, whose reader is quicker
                if len(numbers := _read_json(f"[{','.join(cells)}]")) == len(cells):
                    return np.fromiter(numbers, float, len(cells))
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

    def _read_each(self, cells: Sequence[str]) -> NDArray[np.float64]:
        found = list(map(_parts, cells))
        # Zero is zero in any unit, and is often written with none.
        sized = [parts for parts in found if parts and (parts.unit or parts.digits.strip("0.,"))]
        is_count = any(cell.endswith("B") and "." in cell and " " not in cell for cell in cells)
        self.unit.add((parts.unit for parts in sized), is_count)
        return np.array([self._read_one(cell, found[at], at) for at, cell in enumerate(cells)])

    def _read_one(self, cell: str, parts: _Parts | None, position: int) -> float:
        word, mark = cell.strip().lower(), self._mark or "."
        if word in GAPS or word in _WORDS:
            return _WORDS.get(word, math.nan)
        if parts is None or not _possible_marks(parts.digits):
            raise CellError(f"{quoted(cell)} is not a number (see --missing)", position)
        sign, digits, exponent, unit = parts
        if not _GROUPED[mark].fullmatch(digits):
            problem = f"{quoted(cell)} is not a number with {mark!r} as the decimal mark"
            raise CellError(f"{problem} (see --decimal)", position)
        text = sign + digits.replace(_OTHER[mark], "").replace(",", ".") + exponent
        if not unit:
            return float(text)
        if (factor := self.unit.factors.get(unit)) is None:
            column = quoted(self.unit.name) if self.unit.name else "none"
            problem = f"{quoted(cell)} has another unit than the cells before it, which have"
            raise CellError(f"{problem} {column} (see --missing)", position)
        if exponent:
            return float(text) * float(factor)
        return float(Decimal(text) * factor.numerator / factor.denominator)  # 1.1K is just 1100

    def _settle(self, cells: Sequence[str]) -> str | None:
        text, (_, nearby, delimiter, has_dotted_dates) = "".join(cells), self._hints
        if "." not in text and "," not in text:
            return None
        if mark := shown_mark(cells) or nearby:
            return mark
        found = {at: parts for at, cell in enumerate(cells) if (parts := _parts(cell))}
        marked = {at: parts for at, parts in found.items() if not parts.digits.isdigit()}
        if not marked:
            return None
        position = next(iter(marked))
        example = quoted(cells[position])
        # Whatever writes 1,230 for a fraction also writes 987,000, and never a bare 987.
        grouped = len(marked) < len(found) and any(p.digits[-1] == "0" for p in marked.values())
        are_thousands = _are_thousands([*(self._doubtful or ()), *cells])
        if "," in text:
            if (grouped or are_thousands) and "." not in text:
                return "."
        elif marked[position].unit in units.MULTIPLIERS.keys() - {""}:
            return "."
        elif are_thousands or (has_dotted_dates and delimiter in ("\t", ";")):
            self._note(
                f"{WARNING}the point in {example} is taken to mark thousands (see --decimal)"
            )
            return ","
        elif delimiter in (",", None) or not (grouped or delimiter == ";"):
            return "."
        problem = f"{example} could have decimals or thousands"
        raise CellError(f"{problem}: say --decimal point or --decimal comma", position)

    def _doubt(self, cells: Sequence[str]) -> None:
        """Later cells may show that a point which was taken for the mark was not one."""
        seen = [*(self._doubtful or ()), *cells]
        self._doubtful = seen[-20:]
        has_wholes = self._mark and any(map(str.isdigit, map(str.strip, seen)))
        if (
            self._mark == ","
            or "," in "".join(cells)
            or shown_mark(cells[: None if has_wholes else 50])
        ):
            self._doubtful = None
        elif has_wholes and _are_thousands(seen):
            self._doubtful = None
            self._note(
                f"{WARNING}numbers such as 1.165 stand among whole numbers near a thousand: "
                "say --decimal comma if the point marks thousands"
            )


def _are_thousands(cells: Sequence[str]) -> bool:
    """Whether the likes of `1.165` stand among whole numbers that are nearer to 1165."""
    digits = [parts.digits for cell in set(cells) if (parts := _parts(cell)) and not parts.unit]
    whole = [int(number) for number in digits if number.isdigit() and int(number)]
    marked = [int(re.sub("[.,]", "", number)) for number in digits if not number.isdigit()]
    if not whole or not marked or max(whole) >= 1000:
        return False
    return 1000 * statistics.median(whole) ** 2 > statistics.median(marked) ** 2


def _parts(cell: str) -> _Parts | None:
    text = cell.translate(_TYPOGRAPHY).strip() if len(cell) < 400 else ""
    found = _NUMBER.fullmatch(text)
    unit = (
        unicodedata.normalize("NFKC", found["unit"] or "").rstrip(".").replace(" ", "")
        if found
        else ""
    )
    if found is None or (unit not in units.KNOWN and re.search(r"\d", unit)):
        return _duration(text)
    signs = "".join(c for c in found["before"] + found["after"] if c in "+-()")
    if signs not in ("", "+", "-", "()"):  # accountants bracket a loss
        return None
    is_word = unit and unit not in units.KNOWN
    if (is_word and not found["after"].endswith(" ")) or (unit and found["after"].strip()):
        return None  # a name, such as `12ab` or `5-star`
    digits = found["digits"].replace(" ", "").replace("'", "")
    if digits != found["digits"] or found["exponent"]:
        digits = "0" + digits  # a mark here can only be the decimal one
    sign = "-" if signs in ("-", "()") else ""
    return _Parts(sign, digits, found["exponent"] or "", unit)


def _duration(text: str) -> _Parts | None:
    """`1m30.5s`, in seconds."""
    pieces = _DURATION.findall(text)
    if len(pieces) < 2 or _DURATION.sub("", text) or any(u not in units.SECONDS for _, u in pieces):
        return None
    seconds = sum(float(number) * units.SECONDS[unit] for number, unit in pieces)
    return _Parts("", f"0{seconds:f}".rstrip("0").rstrip("."), "", "s")


def _possible_marks(digits: str) -> list[str]:
    return [mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(digits)]
