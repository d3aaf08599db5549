"""Find the header among a table's first rows, below any metadata and above any units."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from . import dates, units
from .cells import TIME_WORDS, Kind, column_kind, folded, is_usual_heading, kind_of
from .numbers import unit_of
from .table import Options, check_width, numbered

SAMPLE_ROWS = 200

Row = Sequence[str]

_SAMPLE_CELLS = 2000
_TYPED = Kind.NUMBER, Kind.TIME
_LABEL = Kind.TEXT, Kind.TIME  # words where the dates will be, as in "Station,1234"
_UNIT_OR_RULE = re.compile(r"|\[.*\]|\(.*\)|[-=+:]+|[^\d\s]{0,3}[°%/$€£]\S{0,4}|[a-zA-Z]{1,3}")
_TYPE = re.compile(
    r"(nullable\()?(u?int(eger)?|long|float|double|real|number|numeric|str(ing)?|text|varchar|bool"
    r"|datetime)\d*(\W.*)?|\d+[a-z]",
    re.IGNORECASE,
)
_MOST_HEADER_ROWS = 8


class Header(NamedTuple):
    names: list[str]
    position: int | None
    """Of the header's row, if there is one."""
    start: int
    """Of the first row of data."""
    aliases: Sequence[Sequence[str]] = ()


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells. Titles come first, so the later rows win a tie."""
    widths = Counter(len(row) for row in reversed(rows))
    return widths.most_common(1)[0][0]


def find_header(rows: Sequence[Row], options: Options) -> Header | None:
    """None if no row looks like data yet.

    Blank rows must have been left out, and so must those above a given `header_row`.
    """
    body = rows[1:] if options.header_row else rows
    numeric = [row for row in _thinned(body) if Kind.NUMBER in map(kind_of, row)]
    # A monitor's banner may hold a date, and come down a pipe before any row does.
    if not body or (not numeric and len(body) <= 2 and all(map(_is_wordy, body))):
        return None
    width = usual_width(numeric or body)
    check_width(width)
    if options.header_row == 0:
        return Header(numbered(width), None, 0)
    full = [row for row in numeric or _thinned(body) if len(row) == width]
    columns = _Columns(full)
    start = columns.first_data(body)
    if start is None:
        return None
    if options.header_row:
        return _named(rows, 0, start + 1, columns)
    if start == 0 and len(rows) > 1 and _is_pandas_header(rows[0]):
        start = 1
    fitting = [at for at in range(start) if len(rows[at]) >= max(width - 1, min(width, 2))]
    if not fitting and start and width == 2 and len(rows[start - 1][0].split()) == 1:
        fitting = [start - 1]  # one name, and row names with none
    if not fitting:
        return Header(numbered(width), None, start)
    metadata = max((at for at in range(start) if columns.could_be_data(rows[at])), default=-1)
    position = best_names(rows, [at for at in fitting if at > metadata] or fitting, width)
    below = max((at for at in range(position, start) if columns.is_heading(rows[at])), default=0)
    below = max(position, below) + 1
    has_times = Kind.TIME in columns.kinds or folded(rows[position][0]) in TIME_WORDS
    while below < len(rows) and _is_units(rows[below]):
        # A dash could also be a gap, but not in a row that lacks its date.
        typed = "".join(cell for cell, _, _ in columns.typed(rows[below]))
        if not typed.strip() or (below >= start and not has_times):
            break
        below += 1
    return _named(rows, position, below, columns)


def best_names(rows: Sequence[Row], among: Sequence[int], width: int) -> int:
    """The row that is most like a header, and least like a title, units or types."""

    def likeness(at: int) -> tuple[int, ...]:
        cells = [cell.strip() for cell in rows[at]]
        words = [cell for cell in cells if kind_of(cell) is Kind.TEXT]
        is_timed = any(folded(word) in TIME_WORDS for word in words if len(word) > 2)
        usual = sum(map(is_usual_heading, words)) if width <= 2 else is_timed
        names = {word for word in words if not _is_unit(word)}
        fits, first = not any(cells[width:]), set(cells[: width > 2])
        # Metadata comes in pairs, above the names. In a wider table, like rows come below them.
        place = at if width <= 2 else -at
        return (
            min(len(words), 2),
            fits,
            2 * len(names) >= len(words),
            usual + len(names - first),
            place,
        )

    return max(among, key=likeness)


class _Columns:
    """What the rows of data hold, by which the rows above them are told apart."""

    def __init__(self, rows: Sequence[Row]) -> None:
        columns = list(zip(*rows, strict=True))
        self.kinds = list(map(column_kind, columns))
        self.ends_blank = not "".join(columns[-1]).strip()
        # A lone `10m` above plain numbers is a name.
        self._is_plain = [len(c) > 1 and sum(map(bool, map(unit_of, c))) < 2 for c in columns]

    def typed(self, row: Row) -> list[tuple[str, Kind, Kind]]:
        """The cells where numbers and times belong, with their own kind and the column's."""
        return [
            (cell, Kind.TEXT if is_plain and _has_unit(cell) else kind_of(cell), kind)
            for cell, kind, is_plain in zip(row, self.kinds, self._is_plain, strict=False)
            if kind in _TYPED
        ]

    def first_data(self, rows: Sequence[Row]) -> int | None:
        """The first flawless row, or the flawed ones just above it. Metadata stands apart."""
        could_be = (at for at, row in enumerate(rows) if self.could_be_data(row))
        start = next(could_be, None)
        if start is None or self._is_flawless(rows[start]):
            return start
        start = next((at for at in could_be if self._is_flawless(rows[at])), start)
        while start and self.could_be_data(rows[start - 1]):
            start -= 1
        return start

    def is_heading(self, row: Row) -> bool:
        """Whether a row between the names and the data is more of the header, and no bad row."""
        typed = self.typed(row)
        if any(own is kind for _, own, kind in typed):
            return False
        is_sure = Kind.TIME in self.kinds or Kind.TEXT not in self.kinds
        return (is_sure and len(typed) > 1) or all(_is_unit(cell.strip()) for cell in row)

    def _is_flawless(self, row: Row) -> bool:
        fits = len(row) >= len(self.kinds) and not "".join(row[len(self.kinds) :]).strip()
        return fits and all(own in (kind, Kind.GAP) for _, own, kind in self.typed(row))

    def could_be_data(self, row: Row) -> bool:
        kinds = [kind_of(cell) for cell in row[: len(self.kinds)]]
        if set(kinds) <= {Kind.GAP}:
            return True
        typed = self.typed(row)
        if any(is_usual_heading(cell) for cell, _, _ in typed):
            return False
        if any(
            (own, kind) == _LABEL and not cell.strip()[0].isdigit() for cell, own, kind in typed
        ):
            return False
        if len(kinds) > 2 and set(kinds[1:]) == {Kind.TEXT} and dates.is_clock(row[0]):
            return False  # a header that says when it was printed
        if any(own is kind for _, own, kind in typed):
            return True
        return bool(typed) and all(own is Kind.GAP and cell.strip() for cell, own, _ in typed)


def _named(rows: Sequence[Row], position: int, start: int, columns: _Columns) -> Header:
    """The header's other rows give other names, and tell apart the columns that share one."""
    width, names = len(columns.kinds), [name.strip() for name in rows[position]]
    check_width(len(names))
    if len(names) == width + 1 and names[0].endswith(":"):  # it labels the header itself
        del names[0]
    if len(names) < width:  # R gives row names no heading, and some end each row with a delimiter
        names.insert(width if columns.ends_blank else 0, "")
    others = [
        row for at, row in enumerate(rows[:start]) if at != position and len(row) == len(names)
    ]
    others = [[cell.strip() for cell in row] for row in others[-_MOST_HEADER_ROWS:]]
    aliases = [
        [name, *(alias for row in others for alias in _both(name, row[at]))]
        for at, name in enumerate(names)
    ]
    for row in others:
        counts = Counter(names)
        names = [_told_apart(name, cell, counts) for name, cell in zip(names, row, strict=True)]
        if folded(row[0]) in TIME_WORDS and not any(row[1:]):  # pandas names its index on a row
            names[0] = row[0]
    return Header(names, position, start, aliases)


def _both(name: str, other: str) -> list[str]:
    return [other, f"{name} {other}", f"{other} {name}"] if other else []


def _told_apart(name: str, other: str, counts: Counter[str]) -> str:
    return f"{name} {other}".strip() if counts[name] > 1 else name


def _thinned(rows: Sequence[Row]) -> Sequence[Row]:
    """Fewer rows of a wide table, the last among them."""
    return rows[:: -1 - sum(map(len, rows)) // _SAMPLE_CELLS][::-1]


def _is_pandas_header(row: Row) -> bool:
    """pandas numbers the columns that have no names."""
    return len(row) > 1 and list(row) == ["", *map(str, range(len(row) - 1))]


def _is_wordy(row: Row) -> bool:
    kinds = list(map(kind_of, row))
    return kinds.count(Kind.TEXT) > 2 and Kind.GAP not in kinds


def _has_unit(cell: str) -> bool:
    return kind_of(cell) is Kind.NUMBER and bool(unit_of(cell))


def _is_unit(cell: str) -> bool:
    """Or a type."""
    is_marked = bool(_UNIT_OR_RULE.fullmatch(cell)) and not cell.lstrip("%").isalpha()
    return is_marked or (len(cell) > 1 and cell in units.KNOWN) or bool(_TYPE.fullmatch(cell))


def _is_units(row: Row) -> bool:
    """A row such as `[s],[°C]`, or a rule. Short words alone may be a key and a bad value."""
    cells = [cell.strip() for cell in row]
    return all(map(_UNIT_OR_RULE.fullmatch, cells)) and not all(map(str.isalpha, cells))
