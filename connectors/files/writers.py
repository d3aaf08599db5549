"""Write rows as they come: a table to read, CSV, or JSON Lines."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from ..json_rows import json_rows
from ..text import inert, printable
from .spelling import harmless, one_by_one, spelled, spelled_for_people
from .weaving import Cells, Weaver

ROWS_AT_ONCE = 4096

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


def json_lines(objects: Sequence[bytes]) -> str:
    return b"\n".join([*objects, b""]).decode()


def _json_text(columns: Mapping[str, Any]) -> str:
    return json_lines(json_rows({name: _as_list(column) for name, column in columns.items()}))


class _Csv:
    def __init__(self) -> None:
        self._has_header, self._weaver = False, Weaver()

    def text(self, columns: Columns) -> str:
        header = "" if self._has_header else ",".join(map(self._cell, columns)) + "\n"
        self._has_header = True
        lines = self._weaver.lines(list(map(self._cells, columns.values())), _length(columns))
        if len(columns) == 1:  # or else a gap would be a blank line, which readers skip
            lines = re.sub("(?m)^\n", '""\n', lines)
        return header + lines

    def _cells(self, column: Column) -> Cells:
        if isinstance(column, Sparse):
            gaps = np.diff(column.positions, prepend=0, append=len(column)).tolist()
            texts = zip(["", *map(self._cell, column.cells)], gaps, strict=True)
            return Cells("".join(text + "\n" * gap for text, gap in texts).encode(), b"\n")
        if (numbers := _as_numbers(column)) is not None:
            return Cells(spelled(numbers), b",")
        cells = _as_list(column)
        lines = harmless(cells) or "\n".join([*one_by_one(cells, self._cell), ""]).encode()
        return Cells(lines, b"\n")

    def _cell(self, cell: Any) -> str:
        if isinstance(cell, float):
            return spelled(np.array([cell]))[:-1].decode()
        text = (
            "" if cell is None else inert(cell) if isinstance(cell, str) else printable(str(cell))
        )
        return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',";') else text


class _Aligned:
    """Numbers line up on the right and text on the left. A column widens when it has to.

    Numbers keep six digits or two decimals. Those in a column with "prob" in its name keep three.
    """

    def __init__(self) -> None:
        self._widths: dict[str, int] = {}

    def text(self, columns: Columns) -> str:
        is_first, padded = not self._widths, []
        if not (is_first or _length(columns)):
            return ""
        for name, column in columns.items():
            texts = [printable(name)] * is_first + self._cells(column, name)
            pad = str.ljust if _is_text(column) else str.rjust
            is_ascii = "".join(texts).isascii()
            widths = list(map(len if is_ascii else _width, texts))
            width = self._widths[name] = max(self._widths.get(name, 1), max(widths))
            if is_ascii:
                padded.append(map(pad, texts, itertools.repeat(width)))
            else:
                padded.append(map(pad, texts, [width + len(t) - _width(t) for t in texts]))
        lines = map("  ".join, zip(*padded, strict=True))
        return "\n".join([*map(str.rstrip, lines), ""])

    def _cells(self, column: Column, name: str) -> list[str]:
        if isinstance(column, Sparse):
            texts = np.full(len(column), "", object)
            texts[column.positions] = self._cells(column.cells, name)
            return _as_list(texts)
        if (numbers := _as_numbers(column)) is not None:
            return self._numbers(numbers, name)
        cells = _as_list(column)
        return cells if harmless(cells) else one_by_one(cells, lambda cell: self._cell(cell, name))

    def _cell(self, cell: Any, name: str) -> str:
        if isinstance(cell, float):
            return self._numbers(np.array([cell]), name)[0]
        return "" if cell is None else printable(str(cell))

    def _numbers(self, numbers: NDArray[Any], name: str) -> list[str]:
        if numbers.dtype.kind != "f" or name == "timestamp":
            return spelled_for_people(numbers)
        if "prob" in name and ((numbers >= 0) & (numbers <= 1)).all():
            return _as_list(_thousandths()[np.rint(1000 * numbers).astype(np.intp)])
        sizes = np.where(np.isfinite(numbers) & (numbers != 0), abs(numbers), 1)
        is_extreme = (sizes < 1e-15) | (sizes >= 1e13)  # where scaling by ten is not exact
        scale = _SCALES.take(5 - np.floor(np.log10(sizes)).astype(np.intp), mode="clip")
        rounded = np.rint(np.where(is_extreme, 0, numbers) * scale) / scale
        rounded[is_extreme] = [float(f"{number:.6g}") for number in numbers[is_extreme]]
        return spelled_for_people(rounded)


def _length(columns: Columns) -> int:
    (length,) = set(map(len, columns.values()))
    return length


def _as_list(column: Sequence[Any] | NDArray[Any]) -> list[Any]:
    return column.tolist() if isinstance(column, np.ndarray) else list(column)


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
def _thousandths() -> NDArray[np.object_]:
    return np.array([f"{count / 1000:.3f}" for count in range(1001)], object)


@functools.lru_cache(maxsize=4096)
def _width(text: str) -> int:
    """In a terminal's columns."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
