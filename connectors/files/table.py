"""What every file format is read into: named columns of text, a chunk of rows at a time."""

import importlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..text import quoted

MAX_COLUMNS = 10_000
MAX_NAME = 1000
_CHUNK_CELLS = 1 << 16

Note = Callable[[str], None]
"""Tells the user of a choice that was made for them, or of a doubt, which begins `WARNING`."""

WARNING = "warning: "


@dataclass(frozen=True)
class Options:
    """What the user said about a file. The rest is worked out from its first rows."""

    columns: Sequence[str] = ()
    key: str | None = None
    time: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    """Its line, from 1, or 0 if there is no header."""
    missing: Sequence[str] = ()
    sort: bool = False


@dataclass(frozen=True)
class Rows:
    """Consecutive rows, as columns, and the line on which each row stood."""

    lines: Sequence[int]
    columns: Sequence[Sequence[str]]

    @classmethod
    def of(cls, lines: Sequence[int], rows: Iterable[Sequence[str]]) -> "Rows":
        return cls(lines, list(zip(*rows, strict=True)))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        columns = zip(*(part.columns for part in parts), strict=True)
        lines = [line for part in parts for line in part.lines]
        return cls(lines, [list(itertools.chain(*column)) for column in columns])

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(self.lines[part], [column[part] for column in self.columns])

    def row(self, position: int) -> list[str]:
        return [column[position] for column in self.columns]


@dataclass(frozen=True)
class Table:
    """`chunks` raises `ValueError` at a row that cannot be split, after giving those before it."""

    names: Sequence[str]
    chunks: Iterator[Rows]
    delimiter: str | None = None
    """Of a text file. It hints at the decimal mark."""
    unit: str = "line"
    """What messages call a row."""
    aliases: Sequence[Sequence[str]] = ()
    """Other names for each column: from the other rows of a header, or a field's whole path."""
    labels: frozenset[int] = frozenset()
    """The columns that describe a series or a whole document, and are not its readings."""
    tags: frozenset[int] = frozenset()
    """The columns that the format sets apart as naming a series."""
    is_document: bool = False
    """Whether all of it is in memory, so that looking ahead never waits."""


class CellError(ValueError):
    """The cell at `position` of a column cannot be read."""

    def __init__(self, problem: str, position: int) -> None:
        super().__init__(problem)
        self.position = position


def read_names(cells: Sequence[str]) -> list[str | None]:
    """Keys or labels, without their padding."""
    names = {cell: cell.strip() or None for cell in set(cells)}
    if max(map(len, names)) > MAX_NAME:
        position = next(at for at, cell in enumerate(cells) if len(cell) > MAX_NAME)
        problem = f"{quoted(cells[position])} is longer than the limit of {MAX_NAME:,} characters"
        raise CellError(problem, position)
    return list(map(names.__getitem__, cells))


def rows_in_chunk(width: int) -> int:
    """Short rows are filled out to the table's width, so a chunk is bounded by its cells."""
    return _CHUNK_CELLS // max(width, 1)


def numbered(width: int) -> list[str]:
    """Names for the columns of a file that has no header."""
    return [str(number + 1) for number in range(width)]


def check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise ValueError(f"there are {width:,} columns, and the limit is {MAX_COLUMNS:,}")


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f"this needs {package}: pip install 'streamhsmm[{extra}]'") from None
