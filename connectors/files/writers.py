"""Write rows as they come: a table to read, CSV, or JSON Lines."""

import functools
import itertools
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from ..json_rows import json_rows
from ..text import inert, printable
from .spelling import are_harmless, one_by_one, spelled, spelled_for_people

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

    def filled(self, texts: Sequence[str], empty: str = "") -> list[str]:
        """The whole column, with `texts` in place of the cells."""
        column = [empty] * self.length
        for position, text in zip(self.positions.tolist(), texts, strict=True):
            column[position] = text
        return column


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
    _has_header = False

    def text(self, columns: Columns) -> str:
        header = [] if self._has_header else [",".join(map(self._cell, columns))]
        self._has_header = True
        rows = self._rows(list(columns.values()))
        if len(columns) == 1:  # or else a gap would be a blank line, which readers skip
            rows = [row or '""' for row in rows]
        return "\n".join([*header, *rows, ""])

    def _rows(self, columns: Sequence[Any]) -> Sequence[str]:
        """Neighbouring columns of one kind are spelled together, which leaves less to join."""
        parts: list[Sequence[str]] = []
        for kind, group in itertools.groupby(map(_numbers_if_all, columns), _kind_of):
            run = list(group)
            if kind == "numbers":
                parts.append(spelled(*run))
            elif kind == "text":
                parts += (_texts(column, self._cell) for column in run)
            else:
                cells = self._rows([column.cells for column in run])
                parts.append(run[0].filled(cells, "," * (len(run) - 1)))
        return list(map(",".join, zip(*parts, strict=True)))

    def _cell(self, cell: Any) -> str:
        if isinstance(cell, float):
            return spelled(np.array([cell]))[0]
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
            return column.filled(self._cells(column.cells, name))
        if _kind_of(cells := _numbers_if_all(column)) == "numbers":
            return self._numbers(cells, name)
        return _texts(cells, lambda cell: self._cell(cell, name))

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
    return len(next(iter(columns.values())))


def _as_list(column: Sequence[Any] | NDArray[Any]) -> list[Any]:
    return column.tolist() if isinstance(column, np.ndarray) else list(column)


def _texts(column: Sequence[Any] | NDArray[Any], spell: Callable[[Any], str]) -> list[str]:
    cells = _as_list(column)
    return cells if are_harmless(cells) else one_by_one(cells, spell)


def _numbers_if_all(column: Column) -> Any:
    """A list of nothing but whole numbers, or nothing but floats, as an array."""
    if isinstance(column, np.ndarray | Sparse) or not column or type(column[0]) not in (int, float):
        return column
    return np.array(column) if len(set(map(type, column))) == 1 else column


def _kind_of(column: Column) -> str | bytes:
    """Sparse columns are of one kind if their cells stand in the same rows."""
    if isinstance(column, Sparse):
        return column.positions.tobytes()
    return "numbers" if isinstance(column, np.ndarray) and column.dtype.kind in "iuf" else "text"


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
