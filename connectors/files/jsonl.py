"""JSON: one value on each line, or a whole document. Bare numbers are read as a text table."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..text import listed
from .documents import Row, TableFinder
from .fields import Record, table_of
from .lines import MAX_LINE
from .numbers import is_number
from .records import TOO_DEEP, flattened, matching
from .table import Note, Options, Table

MAX_CHARACTERS = 1 << 28
MAX_ENTRIES = 20_000_000

# Numbers stay text, so that they are read by the same rules as in any other file.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).raw_decode
_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{\]"]|(-?[\d.eE+-]+|null|NaN|true|false)\s*[,\]]))')
_BETWEEN = re.compile(r"(?:\s++|(?:#|//|```).*+)*+")
_ENTRY = re.compile(r"\.\d+(\.|$)")
_RECORDS_AT_ONCE = 10_000
_LONGEST_RECORD, _MOST_SHAPES = 10_000, 100
_LONGEST_VECTOR = 32  # a longer bare array is more likely a series


class _Value(NamedTuple):
    line: int
    size: int
    content: Any
    is_indented: bool
    is_last: bool
    """Whether the input is known to have ended."""


def is_json(text: str) -> bool:
    return bool(_OPENING.match(text, _skip(text, 0)))


def read_json(pieces: Iterator[str], options: Options, note: Note, is_live: bool) -> Table:
    batches: Iterator[list[_Value]] = filter(None, _values(pieces))
    first = next(batches, [])
    with _at_line(first[0].line if first else 1):
        is_document = len(first) == 1 and (not is_live or _can_wait(first[0], options))
        is_plain = bool(first) and _asks_for_entries(first[0], options)
    if is_document:
        try:
            first += next(batches, [])
        except ValueError as error:
            batches, is_document = _failing(error), False
        is_document = is_document and len(first) == 1
    finder = TableFinder(options.columns)
    plain_shapes: set[tuple[str, ...]] = set()

    def rows_of(value: _Value) -> Iterable[Row]:
        """A record with the same fields as one that held no table is not searched for one."""
        row = _plain(value.content) if is_plain or value.size < _LONGEST_RECORD else None
        if row is not None and (is_plain or tuple(row) in plain_shapes):
            return [row]
        if frame := finder.table(value.content, is_document):
            return frame.rows
        if row is not None and len(plain_shapes) < _MOST_SHAPES:
            plain_shapes.add(tuple(row))
        return [row or _plain(value.content)]

    def records(values: list[_Value]) -> Iterator[Record]:
        for value in values:
            line = value.line
            try:
                rows = rows_of(value)
                yield from enumerate(rows, 1) if is_document else zip(itertools.repeat(line), rows)
            except ValueError as error:
                raise ValueError(f"line {line} {error}") from None
            if finder.passed_over:
                note(f"another table, at {listed(finder.passed_over)}, is left out (see --column)")
                finder.passed_over = []

    chunks = (c for values in itertools.chain([first], batches) for c in _cut(records(values)))
    return table_of(chunks, finder.labels, is_document)


@contextmanager
def _at_line(line: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"line {line} {error}") from None


def _can_wait(value: _Value, options: Options) -> bool:
    """Whether to see if a pipe's first value is its last. No row of a live feed may be kept."""
    if value.size > MAX_LINE or value.is_last:
        return True
    finder = TableFinder(())
    if frame := finder.table(value.content, False):  # a feed may send its rows a few at a time
        is_long = value.is_indented or value.size > _LONGEST_RECORD
        return is_long and frame.has_times and frame.length > _LONGEST_VECTOR
    frame = finder.table(value.content, True)
    if frame is None or frame.path == "value":
        return False
    is_numeric = any(map(is_number, next(iter(frame.rows)).values()))
    return frame.length > _LONGEST_VECTOR or (is_numeric and not (options.columns or options.time))


def _asks_for_entries(value: _Value, options: Options) -> bool:
    """Whether a name such as `trades.1.price` says that a record with a table is one row."""
    asked = [name for text in options.columns for name in text.split(",") if _ENTRY.search(name)]
    if not asked or value.size > MAX_LINE:
        return False
    paths = list(_plain(value.content))
    return all(matching(paths, name) for name in asked)


def _plain(content: Any) -> Row:
    if isinstance(content, dict):
        return flattened(content)
    return flattened({"item" if isinstance(content, list) else "value": content})


def _cut(records: Iterable[Record]) -> Iterator[list[Record]]:
    """If a record is bad, those before it come first."""
    batch: list[Record] = []
    try:
        for record in records:
            batch.append(record)
            if len(batch) == _RECORDS_AT_ONCE:
                yield batch
                batch = []
    except ValueError:
        yield batch
        raise
    yield batch


def _values(pieces: Iterator[str]) -> Iterator[list[_Value]]:
    """The values that each piece completes. If one is bad, those before it come first."""
    held: list[str] = []
    line, size, entries, tried = 1, 0, 0, 0
    for piece in itertools.chain(filter(None, pieces), [""]):
        held.append(piece)
        size, entries = size + len(piece), entries + sum(map(piece.count, ",[{"))
        if size > MAX_CHARACTERS or entries > MAX_ENTRIES:
            raise ValueError(
                f"line {line} begins more JSON than the limit of {MAX_CHARACTERS:,} characters "
                f"or {MAX_ENTRIES:,} entries: write one record on each line"
            )
        # A long value is tried again only when it has grown severalfold.
        if piece and ("\n" not in piece or MAX_LINE // 16 < size < 4 * tried):
            continue
        text = "".join(held)
        whole = text[: text.rfind("\n") + 1] if piece else text
        values, done, at = [], 0, _skip(whole, 0)
        try:
            while at < len(whole):
                line, done = line + whole.count("\n", done, at), at
                content, end = _decode(whole, at)
                is_indented = whole.find("\n", at, end) >= 0
                values.append(_Value(line, end - at, content, is_indented, not piece))
                at = _skip(whole, end)
            line, done = line + whole.count("\n", done), len(whole)
        except (json.JSONDecodeError, RecursionError) as error:
            if not piece or getattr(error, "pos", 0) < len(whole):
                yield values
                raise ValueError(f"line {line} {_problem(error, whole, at, line)}") from None
        held = [text[done:]]
        size, entries, tried = len(held[0]), sum(map(held[0].count, ",[{")), len(whole) - done
        del text, whole
        yield values


def _skip(text: str, at: int) -> int:
    """Past spaces and comments."""
    found = _BETWEEN.match(text, at)
    return found.end() if found else at


def _failing(error: ValueError) -> Iterator[list[_Value]]:
    yield []
    raise error


def _problem(error: Exception, text: str, start: int, line: int) -> str:
    if not isinstance(error, json.JSONDecodeError):
        return TOO_DEEP
    if not text[error.pos :].strip():
        return "is not one whole JSON record: the input ends in the middle of it"
    line += text.count("\n", start, error.pos)
    return f"is not one whole JSON record: {error.msg} at line {line}, character {error.colno}"
