"""Columns as one JSON object for each row."""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

_encode = msgspec.json.Encoder(enc_hook=lambda array: array.tolist()).encode


def json_rows(columns: Mapping[str, Sequence[Any]]) -> list[bytes]:
    r"""In printable ASCII, which is safe on a terminal. A number that is not finite is null.

    >>> json_rows({"key": ["a", "\xe9"], "mean": [0.5, float("inf")]})
    [b'{"key":"a","mean":0.5}', b'{"key":"\\u00e9","mean":null}']
    """
    row = _row_type(tuple(columns))
    try:
        rows = list(map(_encode, map(row, *columns.values())))
        if (whole := b"".join(rows)).isascii() and b"\x7f" not in whole:
            return rows
    except UnicodeEncodeError:  # half of a surrogate pair, which JSON can hold and UTF-8 cannot
        pass
    return list(map(_encode, map(row, *map(_escaped, columns.values()))))


@functools.lru_cache(maxsize=64)
def _row_type(names: tuple[str, ...]) -> Any:
    """The library writes its own records about three times as fast as it does dictionaries."""
    fields = {f"field_{place}": name for place, name in enumerate(names)}
    return msgspec.defstruct("Row", list(fields), rename=fields, gc=False)


def _escaped(cells: Sequence[Any]) -> Sequence[Any]:
    if not any(issubclass(kind, str | list) for kind in set(map(type, cells))):
        return cells
    return [
        _escaped_text(cell)
        if isinstance(cell, str)
        else _escaped(cell)
        if type(cell) is list
        else cell
        for cell in cells
    ]


@functools.lru_cache(maxsize=1024)
def _escaped_text(text: str) -> msgspec.Raw:
    return msgspec.Raw(json.dumps(text))
