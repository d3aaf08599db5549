"""Columns as one JSON object for each row."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from .weaving import Cells, Part, woven

Columns = Mapping[str, Sequence[Any] | NDArray[Any]]

_encoder = msgspec.json.Encoder(enc_hook=lambda array: array.tolist())


def json_rows(columns: Columns) -> list[bytes]:
    r"""In printable ASCII, which is safe on a terminal. A number that is not finite is null.

    >>> json_rows({"key": ["a", "\xe9"], "mean": np.array([0.5, np.inf])})
    [b'{"key":"a","mean":0.5}', b'{"key":"\\u00e9","mean":null}']
    """
    return bytes(woven(json_line(columns))).split(b"\n")[:-1]


def json_line(columns: Columns) -> list[Part]:
    """The same, as parts to weave into lines."""
    parts: list[Part] = []
    for name, column in columns.items():
        parts.append(f"{',' if parts else '{'}{json.dumps(name)}:".encode())
        if not (isinstance(column, np.ndarray) and column.dtype.kind in "iuf"):
            parts.append(_anything(column.tolist() if isinstance(column, np.ndarray) else column))
        elif column.ndim == 1:
            parts.append(Cells.of_numbers(column, b"null"))
        else:
            for place, entries in enumerate(column.T):
                parts += b"," if place else b"[", Cells.of_numbers(entries, b"null")
            parts.append(b"]")
    return [*parts, b"}\n"]


def _anything(cells: Sequence[Any]) -> Cells:
    try:
        lines = _encoder.encode_lines(cells)
        if lines.isascii() and b"\x7f" not in lines:
            return Cells(lines, b"\n", len(cells))
    except UnicodeEncodeError:  # half of a surrogate pair, which JSON can hold and UTF-8 cannot
        pass
    return Cells(_encoder.encode_lines(list(map(_escaped, cells))), b"\n", len(cells))


def _escaped(cell: Any) -> Any:
    if isinstance(cell, list | tuple):
        return list(map(_escaped, cell))
    return msgspec.Raw(json.dumps(cell)) if isinstance(cell, str) else cell
