"""Write rows as they come: a table to read, CSV, or JSON Lines."""

import functools
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from ..json_rows import json_line
from ..text import inert, printable
from ..weaving import Cells, Part, woven_text
from .spelling import as_texts, for_people

ROWS_AT_ONCE = 2048  # malloc would hand larger buffers back to the system after each use

_SCALES = np.array([float(10 ** max(decimals, 2)) for decimals in range(23)])


@dataclass(frozen=True)
class Sparse:
    """A column that is empty but for `cells`, which stand at the increasing `positions`."""

    length: int
    positions: NDArray[np.intp]
    cells: Sequence[Any]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, part: slice) -> "Sparse":
        start, stop, _ = part.indices(self.length)
        kept = slice(*self.positions.searchsorted([start, stop]))
        return Sparse(stop - start, self.positions[kept] - start, self.cells[kept])


Column = Sequence[Any] | NDArray[Any] | Sparse
"""Text or numbers. None and a number that is not finite are empty cells."""
Columns = Mapping[str, Column]


def row_writer(format_name: str, stream: TextIO) -> Callable[[Columns], None]:
    """A function to call with each batch of rows. Every batch must have the same columns.

    >>> import sys
    >>> write = row_writer("csv", sys.stdout)
    >>> write({"regime": ["calm", "=storm"], "mean": [0.5, None]})
    regime,mean
    calm,0.5
    '=storm,
    """
    text = {"table": _Aligned().text, "csv": _Csv().text, "jsonl": _json_text}[format_name]

    def write(columns: Columns) -> None:
        for part in in_parts(_length(columns)):
            stream.write(text({name: column[part] for name, column in columns.items()}))
        stream.flush()

    return write


def in_parts(count: int) -> Iterator[slice]:
    """At least one, so that a header is written even above no rows."""
    return (slice(start, start + ROWS_AT_ONCE) for start in range(0, count or 1, ROWS_AT_ONCE))


def _json_text(columns: Mapping[str, Any]) -> str:
    return woven_text(json_line(columns))


class _Style(ABC):
    def _cells(self, column: Column, name: str) -> Cells:
        if isinstance(column, Sparse):
            texts = self._cells(column.cells, name).split() if column.cells else []
            return Cells.sparse(len(column), column.positions.tolist(), texts)
        if (numbers := _as_numbers(column)) is not None:
            return self._numbers(numbers, name)
        cells = column.tolist() if isinstance(column, np.ndarray) else column
        return as_texts(cells, lambda cell: self._cell(cell, name))

    def _cell(self, cell: Any, name: str) -> str:
        if isinstance(cell, float):
            return self._numbers(np.array([cell]), name).split()[0].decode()
        return "" if cell is None else printable(str(cell))

    @abstractmethod
    def _numbers(self, numbers: NDArray[Any], name: str) -> Cells: ...


class _Csv(_Style):
    _has_header = False

    def text(self, columns: Columns) -> str:
        header = "" if self._has_header else ",".join(self._cell(n, n) for n in columns) + "\n"
        self._has_header = True
        cells = (self._cells(column, name) for name, column in columns.items())
        parts: list[Part] = [part for each in cells for part in (b",", each)]
        lines = woven_text([*parts[1:], b"\n"])
        if len(columns) == 1:  # or else a gap would be a blank line, which readers skip
            lines = re.sub("(?m)^\n", '""\n', lines)
        return header + lines

    def _numbers(self, numbers: NDArray[Any], name: str) -> Cells:
        return Cells.of_numbers(numbers)

    def _cell(self, cell: Any, name: str) -> str:
        text = inert(cell) if isinstance(cell, str) else super()._cell(cell, name)
        return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',";') else text


class _Aligned(_Style):
    """Numbers line up on the right and text on the left. A column widens when it has to.

    Numbers keep six digits or two decimals. Those in a column with "prob" in its name keep three.
    """

    def __init__(self) -> None:
        self._widths: dict[str, int] = {}

    def text(self, columns: Columns) -> str:
        is_first, gutter = not self._widths, 0
        if not (is_first or _length(columns)):
            return ""
        parts: list[Part] = []
        owed = np.zeros(_length(columns) + is_first, np.intp)  # spaces, if any text follows them
        for name, column in columns.items():
            cells = self._cells(column, name)
            if is_first:
                cells = Cells.of_texts([printable(name), *map(bytes.decode, cells.split())])
            widths = _widths(cells)
            width = self._widths[name] = max(self._widths.get(name, 1), int(widths.max()))
            before = 0 if _is_text(column) else width - widths
            spaces = (owed + gutter + before) * (widths > 0)
            parts += Cells.of_spaces(spaces), cells
            owed, gutter = owed + gutter + width - widths - spaces, 2
        return woven_text([*parts, b"\n"])

    def _numbers(self, numbers: NDArray[Any], name: str) -> Cells:
        if numbers.dtype.kind != "f" or name == "timestamp":
            return for_people(numbers)
        if "prob" in name and ((numbers >= 0) & (numbers <= 1)).all():
            texts = _thousandths()[np.rint(1000 * numbers).astype(np.intp)]
            return Cells(texts.tobytes(), b",", len(texts))
        sizes = np.where(np.isfinite(numbers) & (numbers != 0), abs(numbers), 1)
        is_extreme = (sizes < 1e-15) | (sizes >= 1e13)  # where scaling by ten is not exact
        scale = _SCALES.take(5 - np.floor(np.log10(sizes)).astype(np.intp), mode="clip")
        rounded = np.rint(np.where(is_extreme, 0, numbers) * scale) / scale
        rounded[is_extreme] = [float(f"{number:.6g}") for number in numbers[is_extreme]]
        return for_people(rounded)


def _length(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _as_numbers(column: Sequence[Any] | NDArray[Any]) -> NDArray[Any] | None:
    if not isinstance(column, np.ndarray):
        if not column or type(column[0]) not in (int, float) or len(set(map(type, column))) > 1:
            return None
        column = np.array(column)
    return column if column.dtype.kind in "iuf" else None


def _is_text(column: Column) -> bool:
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        return False
    cells = column.cells if isinstance(column, Sparse) else column
    return isinstance(next((cell for cell in cells if cell is not None), ""), str)


@functools.cache
def _thousandths() -> NDArray[np.bytes_]:
    return np.array([f"{count / 1000:.3f}," for count in range(1001)], "S")


def _widths(cells: Cells) -> NDArray[np.intp]:
    """In a terminal's columns."""
    return cells.sizes() if cells.text.isascii() else np.array(list(map(_width, cells.split())))


@functools.lru_cache(maxsize=4096)
def _width(encoded: bytes) -> int:
    text = encoded.decode()
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
