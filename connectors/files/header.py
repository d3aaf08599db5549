"""Find the header among a table's first rows, below any title and above any units."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .cells import Kind, column_kind, folded, is_usual_heading, kind_of
from .table import Options, check_width, numbered

SAMPLE_ROWS = 200

Row = Sequence[str]

_SAMPLE_CELLS = 2000
_TYPED = Kind.NUMBER, Kind.TIME
_LABEL = Kind.TEXT, Kind.TIME  # words where the dates will be, as in "Station,1234"
_UNIT_OR_RULE = re.compile(r"|\[.*\]|\(.*\)|[-=+:]+|[^\d\s]{0,3}[°%/$€£]\S{0,4}|[a-zA-Z]{1,3}")


class Header(NamedTuple):
    names: list[str]
    position: int | None
    """Of the header's row, if there is one."""
    start: int
    """Of the first row of data."""


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells. Titles come first, so the later rows win a tie."""
    widths = Counter(len(row) for row in reversed(rows))
    return widths.most_common(1)[0][0]


def find_header(rows: Sequence[Row], options: Options) -> Header | None:
    """None if no row looks like data yet. Blank rows must have been left out."""
    numeric = [row for row in _thinned(rows) if Kind.NUMBER in map(kind_of, row)]
    width = usual_width(numeric or rows)
    check_width(width)
    full = [row for row in numeric or _thinned(rows) if len(row) == width]
    kinds = [column_kind(column) for column in zip(*full, strict=True)]
    start = next((at for at, row in enumerate(rows) if _is_data(row, kinds)), None)
    if start is None:
        return None
    if start == 0 and len(rows) > 1 and _is_pandas_header(rows[0]):
        start = 1
    fitting = [at for at in range(start) if len(rows[at]) >= max(width - 1, min(width, 2))]
    if not fitting and start and width == 2 and len(rows[start - 1][0].split()) == 1:
        fitting = [start - 1]  # one name, and row names with none
    if not fitting:
        return Header(numbered(width), None, start)
    position = max(fitting, key=lambda at: (_likeness(rows[at], options), at))
    names = [name.strip() for name in rows[position]]
    check_width(len(names))
    if len(names) < width:  # R gives row names no heading, and some end each row with a delimiter
        names.insert(0 if any(row[-1].strip() for row in full) else width, "")
    below = position + 1
    while below < len(rows) and _is_units(rows[below]):
        typed = (cell for cell, kind in zip(rows[below], kinds, strict=False) if kind in _TYPED)
        # A dash could also be a gap, but not in a row that lacks its date.
        if not "".join(typed).strip() or (below >= start and Kind.TIME not in kinds):
            break
        below += 1
    return Header(names, position, below)


def _thinned(rows: Sequence[Row]) -> Sequence[Row]:
    """Fewer rows of a wide table, the last among them."""
    return rows[:: -1 - sum(map(len, rows)) // _SAMPLE_CELLS][::-1]


def _is_data(row: Row, kinds: Sequence[Kind]) -> bool:
    found = [(cell, kind_of(cell), kind) for cell, kind in zip(row, kinds, strict=False)]
    if all(own is Kind.GAP for _, own, _ in found):
        return True
    typed = [entry for entry in found if entry[2] in _TYPED]
    if any(is_usual_heading(cell) for cell, _, _ in typed):
        return False
    if any((own, kind) == _LABEL and not cell.strip()[0].isdigit() for cell, own, kind in typed):
        return False
    if any(own is kind for _, own, kind in typed):
        return True
    return bool(typed) and all(own is Kind.GAP and cell.strip() for cell, own, _ in typed)


def _is_pandas_header(row: Row) -> bool:
    """pandas numbers the columns that have no names."""
    return len(row) > 1 and list(row) == ["", *map(str, range(len(row) - 1))]


def _likeness(row: Row, options: Options) -> tuple[int, ...]:
    names = set(map(folded, row))
    asked = sum(folded(name or "") in names for name in options.columns)
    words = sum(kind_of(cell) is Kind.TEXT for cell in row)
    return asked, min(words, 2), sum(map(is_usual_heading, row)), words, not _is_units(row)


def _is_units(row: Row) -> bool:
    """A row such as `[s],[°C]`, or a rule. Short words alone may be a key and a bad value."""
    cells = [cell.strip() for cell in row]
    return all(map(_UNIT_OR_RULE.fullmatch, cells)) and not all(map(str.isalpha, cells))
