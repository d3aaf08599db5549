"""Write rows as they come: a table to read, CSV, or JSON Lines."""

import json
import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from ..text import inert, printable

Column = Sequence[Any] | NDArray[Any]
"""Text or numbers. None and NaN are empty cells."""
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
    lines = {"table": _Table().lines, "csv": _Csv().lines, "jsonl": _json_lines}[format_name]

    def write(columns: Columns) -> None:
        stream.write(lines(columns))
        stream.flush()

    return write


def _listed(column: Column) -> list[Any]:
    return column.tolist() if isinstance(column, np.ndarray) else list(column)


def _json_lines(columns: Columns) -> str:
    def finite(cell: Any) -> Any:
        if isinstance(cell, list):
            return list(map(finite, cell))
        return None if isinstance(cell, float) and not math.isfinite(cell) else cell

    encode = json.JSONEncoder(separators=(",", ":")).encode
    rows = zip(*(map(finite, _listed(column)) for column in columns.values()), strict=True)
    return "".join(encode(dict(zip(columns, row, strict=True))) + "\n" for row in rows)


class _Csv:
    def __init__(self) -> None:
        self._started = False

    def lines(self, columns: Columns) -> str:
        rows = list(zip(*(map(_csv_cell, _listed(c)) for c in columns.values()), strict=True))
        if not self._started:
            rows.insert(0, tuple(map(_csv_cell, columns)))
            self._started = True
        return "".join((",".join(row) or '""') + "\n" for row in rows)


def _csv_cell(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if cell is None or cell != cell else str(cell)
    text = inert(cell)
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',";') else text


class _Table:
    """Numbers line up on the right and text on the left. A column widens when it has to."""

    def __init__(self) -> None:
        self._widths: dict[str, int] = {}

    def lines(self, columns: Columns) -> str:
        padded = []
        for name, column in columns.items():
            cells = _listed(column)
            is_text = any(isinstance(cell, str) for cell in cells)
            texts = [_table_cell(cell, name) for cell in cells]
            if name not in self._widths:
                texts.insert(0, printable(name))
            width = self._widths[name] = max([self._widths.get(name, 0), *map(_width, texts)])
            pad = str.ljust if is_text else str.rjust
            padded.append([pad(text, width + len(text) - _width(text)) for text in texts])
        return "".join("  ".join(row).rstrip() + "\n" for row in zip(*padded, strict=True))


def _table_cell(cell: Any, name: str) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else printable(str(cell))
    if "prob" in name:
        return f"{cell:.3f}"
    return "" if cell != cell else f"{cell:.1f}" if 1e5 <= abs(cell) < 1e15 else f"{cell:.6g}"


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
