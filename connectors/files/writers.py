"""Write rows as they come: a table to read, CSV, or JSON Lines."""

import functools
import json
import math
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from ..text import inert, printable
from .spelling import NumberSpeller, Texts, harmless, joined, one_by_one, or_else, side_by_side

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
    styles: dict[str, type[_Style]] = {"table": Aligned, "csv": Csv, "jsonl": JsonLines}
    style = styles[format_name]()

    def write(columns: Columns) -> None:
        for part in in_parts(_length(columns)):
            stream.write(style.text({name: column[part] for name, column in columns.items()}))
        stream.flush()

    return write


def in_parts(count: int) -> Iterator[slice]:
    """At least one, so that a header is written even above no rows."""
    return (slice(start, start + ROWS_AT_ONCE) for start in range(0, count or 1, ROWS_AT_ONCE))


class _Style(ABC):
    def __init__(self) -> None:
        self._spell = NumberSpeller()

    @abstractmethod
    def text(self, columns: Columns) -> str:
        """Whole lines."""

    def _cells(self, column: Column, name: str) -> Texts:
        if isinstance(column, Sparse):
            present = self._cells(column.cells, name)
            texts = np.zeros(len(column), present.dtype)
            texts[column.positions] = present
            return texts
        if (numbers := _as_numbers(column)) is not None:
            return self._numbers(numbers, name)
        cells = column.tolist() if isinstance(column, np.ndarray) else column
        safe = harmless(cells)
        if safe is None:
            return one_by_one(cells, lambda cell: self._cell(cell, name))
        return self._safe_cells(safe)

    def _numbers(self, numbers: NDArray[Any], name: str) -> Texts:
        return self._spell(numbers)

    def _safe_cells(self, texts: Texts) -> Texts:
        return texts

    def _cell(self, cell: Any, name: str) -> str:
        if isinstance(cell, float):
            return str(self._numbers(np.array([cell]), name)[0].decode())
        return "" if cell is None else printable(str(cell))


class JsonLines(_Style):
    def text(self, columns: Columns) -> str:
        return joined(side_by_side([b"{", *self.fields(columns), b"}\n"], _length(columns)))

    def fields(self, columns: Mapping[str, Any]) -> list[Texts | bytes]:
        """The inside of each row's object. A column may be a matrix, or one value for all rows."""
        parts: list[Texts | bytes] = []
        for name, column in columns.items():
            parts.append(f"{',' if parts else ''}{json.dumps(name)}:".encode())
            if isinstance(column, str | int | None):
                parts.append(json.dumps(column).encode())
            elif isinstance(column, np.ndarray) and column.ndim == 2:
                for entry, entries in enumerate(column.T):
                    parts += b"," if entry else b"[", or_else(self._cells(entries, name), b"null")
                parts.append(b"]")
            else:
                parts.append(or_else(self._cells(column, name), b"null"))
        return parts

    def _safe_cells(self, texts: Texts) -> Texts:
        return side_by_side([b'"', texts, b'"'], len(texts))

    def _cell(self, cell: Any, name: str) -> str:
        if isinstance(cell, list | tuple | np.ndarray):
            return "[" + ",".join(self._cell(entry, name) for entry in cell) + "]"
        cell = cell.item() if isinstance(cell, np.generic) else cell
        return "null" if isinstance(cell, float) and not math.isfinite(cell) else json.dumps(cell)


class Csv(_Style):
    _has_header = False

    def text(self, columns: Columns) -> str:
        header = "" if self._has_header else ",".join(self._cell(n, n) for n in columns) + "\n"
        self._has_header = True
        cells = [self._cells(column, name) for name, column in columns.items()]
        if len(cells) == 1:  # or else a gap would be a blank line, which readers skip
            cells = [or_else(cells[0], b'""')]
        parts: list[Texts | bytes] = [part for texts in cells for part in (b",", texts)]
        return header + joined(side_by_side([*parts[1:], b"\n"], _length(columns)))

    def _cell(self, cell: Any, name: str) -> str:
        text = inert(cell) if isinstance(cell, str) else super()._cell(cell, name)
        return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',";') else text


class Aligned(_Style):
    """Numbers line up on the right and text on the left. A column widens when it has to.

    Numbers keep six digits or two decimals. Those in a column with "prob" in its name keep three.
    """

    def __init__(self) -> None:
        super().__init__()
        self._widths: dict[str, int] = {}

    def text(self, columns: Columns) -> str:
        is_first, count = not self._widths, _length(columns)
        parts: list[Texts | bytes] = []
        gutter = b""
        for place, (name, column) in enumerate(columns.items(), 1):
            texts = self._cells(column, name)
            if is_first:
                texts = np.append(np.array(printable(name).encode()), texts)
            elif not count:
                return ""
            widths = _widths(texts)
            width = self._widths[name] = max(self._widths.get(name, 1), int(widths.max()))
            spaces = _spaces(width - widths)
            if not _is_text(column):
                parts += gutter, spaces, texts
            elif place < len(columns):
                parts += gutter, texts, spaces
            else:  # nothing follows, so no line need end in spaces
                parts += np.where(widths > 0, gutter, b""), texts
            gutter = b"  "
        return joined(side_by_side([*parts, b"\n"], count + is_first))

    def _numbers(self, numbers: NDArray[Any], name: str) -> Texts:
        if numbers.dtype.kind != "f" or name == "timestamp":
            return self._spell(numbers, bare=True)
        if "prob" in name and ((numbers >= 0) & (numbers <= 1)).all():
            texts: Texts = _thousandths()[np.rint(1000 * numbers).astype(np.intp)]
            return texts
        sizes = np.where(np.isfinite(numbers) & (numbers != 0), abs(numbers), 1)
        is_extreme = (sizes < 1e-15) | (sizes >= 1e13)  # where scaling by ten is not exact
        scale = _SCALES.take(5 - np.floor(np.log10(sizes)).astype(np.intp), mode="clip")
        rounded = np.rint(np.where(is_extreme, 0, numbers) * scale) / scale
        rounded[is_extreme] = [float(f"{number:.6g}") for number in numbers[is_extreme]]
        return self._spell(rounded, bare=True)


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


def _spaces(counts: NDArray[np.int64]) -> Texts | bytes:
    least, most = int(counts.min()), int(counts.max())
    if least == most:
        return b" " * most
    return np.array([b" " * count for count in range(most + 1)]).take(counts)


@functools.cache
def _thousandths() -> Texts:
    return np.array([f"{count / 1000:.3f}" for count in range(1001)], "S")


def _widths(texts: Texts) -> NDArray[np.int64]:
    """In a terminal's columns."""
    if texts.tobytes().isascii():
        return np.char.str_len(texts)
    return np.array(list(map(_width, texts.tolist())))


@functools.lru_cache(maxsize=4096)
def _width(encoded: bytes) -> int:
    text = encoded.decode()
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
