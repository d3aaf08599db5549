"""Name the fields of a nested record by their paths, for files and for Kafka alike.

In `{"tags": {"host": "a"}, "load": [1, 2]}` the paths are `tags.host`, `load.1` and `load.2`.
"""

import functools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..events import Timestamp
from ..text import listed, quoted
from .cells import folded
from .numbers import is_gap, read_plain
from .times import read_count

MAX_NESTING = 16
TOO_DEEP = f"is nested more deeply than the limit of {MAX_NESTING}"

_WORDS = {None: "", True: "true", False: "false"}


class MissingFieldError(ValueError):
    """The record has nothing at a path. It may be a record of another kind."""


class Reading(NamedTuple):
    key: str | None
    time: Timestamp
    value: float | list[float]
    """NaN is a gap."""


class Selection:
    """What `--column`, `--key` and `--time` take from each record. Commas join several paths."""

    def __init__(self, columns: Sequence[str], key: str | None, time: str | None) -> None:
        self._columns, self._key, self._time = columns or ["value"], key, time
        self._paths = functools.lru_cache(maxsize=64)(self._find_paths)

    def read(self, record: Any) -> Reading:
        """The result depends on this record alone. A `ValueError` says why there is none."""
        try:
            cells = flattened(record if isinstance(record, dict | list) else {"value": record})
        except ValueError as error:
            raise ValueError(f"the record {error}") from None
        columns, keys, times = self._paths(tuple(cells))
        values = [_number(cells[path], path) for path in columns]
        key = joined_key([cells[path] for path in keys])
        if keys and key is None:
            raise ValueError(f"the key {listed(keys)} is empty")
        time = _timestamp(cells[times[0]]) if times else None
        return Reading(key, time, values[0] if len(values) == 1 else values)

    def _find_paths(self, paths: tuple[str, ...]) -> list[list[str]]:
        columns = [path for text in self._columns for path in _several(paths, text, "--column")]
        keys = _several(paths, self._key, "--key") if self._key else []
        return [columns, keys, [_one(paths, self._time, "--time")] if self._time else []]


def flattened(record: Any, prefix: str = "", depth: int = 1) -> dict[str, str]:
    """The text at each path. A null is empty."""
    if depth > MAX_NESTING:
        raise ValueError(TOO_DEEP)
    cells = {}
    for name, value in record.items() if isinstance(record, dict) else enumerate(record, 1):
        if isinstance(value, str):
            cells[f"{prefix}{name}"] = value
        elif isinstance(value, dict | list):
            cells |= flattened(value, f"{prefix}{name}.", depth + 1)
        else:
            cells[f"{prefix}{name}"] = as_text(value)
    return cells


def as_text(value: Any) -> str:
    return _WORDS[value] if value is None or isinstance(value, bool) else str(value)


def matching(names: Sequence[str], name: str) -> list[int]:
    """The names that are this one exactly, or else in any case, or else paths that end in it."""
    name, plain = name.strip(), folded(name)
    exact = [at for at, own in enumerate(names) if own == name]
    if exact or not plain:
        return exact
    if alike := [at for at, own in enumerate(names) if folded(own) == plain]:
        return alike
    if name.isdecimal():  # it counts columns
        return []
    return [at for at, own in enumerate(names) if own.casefold().endswith(f".{name.casefold()}")]


def entries(names: Sequence[str], field: str) -> list[int]:
    """The names of the entries of a field that holds a vector."""
    parents = [own.rpartition(".")[0] if re.search(r"\.\d+$", own) else "" for own in names]
    found = matching(parents, field) if field.strip() else []
    return found if len({parents[at] for at in found}) == 1 else []


def joined_key(cells: Sequence[str]) -> str | None:
    """One key from several fields: `web-1,cpu`. Different fields never give the same key."""
    parts: Iterable[str] = map(str.strip, cells)
    if len(cells) > 1:
        parts = (part.replace("\\", "\\\\").replace(",", "\\,") for part in parts)
    return ",".join(parts) if "".join(cells).strip() else None


def _several(paths: Sequence[str], text: str, option: str) -> list[str]:
    if matching(paths, text):
        return [_one(paths, text, option)]
    if vector := entries(paths, text):
        return [paths[at] for at in vector]
    return [_one(paths, name, option) for name in text.split(",")]


def _one(paths: Sequence[str], name: str, option: str) -> str:
    found = [paths[at] for at in matching(paths, name)]
    if not found:
        raise MissingFieldError(f"{option}: no field {quoted(name)} among {listed(paths)}")
    if len(found) > 1:
        raise ValueError(f"{option}: {quoted(name)} could be any of {listed(found)}")
    return found[0]


def _number(cell: str, path: str) -> float:
    number = read_plain(cell)
    if number is None or math.isinf(number):
        raise ValueError(f"{quoted(path)} is {quoted(cell)}, which is not a finite number")
    return number


def _timestamp(cell: str) -> Timestamp:
    number = read_count(cell)
    return cell if number is None and not is_gap(cell) else number
