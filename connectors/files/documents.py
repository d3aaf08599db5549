"""Find the table in a JSON value: records, rows, parallel arrays, pairs, or an object by time.

A row's fields are named by the path to the table, then `INSIDE`, then the path within the row.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from . import dates
from .cells import TIME_WORDS, Kind, folded, kind_of
from .lines import MAX_LINE
from .records import MAX_NESTING, TOO_DEEP, as_text, flattened, matching
from .table import MAX_COLUMNS
from .times import read_count

INSIDE = "\0"
MAX_SHARED_FIELDS = 1000

Row = dict[str, str]

_HEADER = re.compile(
    r"(^|\.)(columns?(_?names)?|cols|fields|headers?|names|labels)$", re.IGNORECASE
)
_LABELS = "label", "name", "id"
_JUDGED = 20


class Frame(NamedTuple):
    """An array or an object that could be a table, or some columns of one."""

    path: str
    length: int
    rows: Iterable[Row]
    """Made as they are asked for, and only once."""
    fields: Sequence[str]
    """Those of the first row."""
    has_times: bool
    times: Sequence[str] | None = None
    """Of pairs, or of an object by time, which line up only with others of the same times."""


class _Group(NamedTuple):
    """Frames that line up, as the columns of one table."""

    frames: list[Frame]
    fields: dict[str, None]


class TableFinder:
    """`wanted` are the names given to `--column`, which choose among several tables."""

    def __init__(self, wanted: Sequence[str]) -> None:
        self._wanted = [name for text in wanted for name in (text, *text.split(","))]
        self.labels: set[str] = set()
        """Fields that stand beside a table, and are repeated in each of its rows."""
        self.passed_over: list[str] = []
        """The paths of other tables."""

    def table(self, value: Any, is_document: bool) -> Frame | None:
        """None for a plain record. Unless it is the whole input, a table needs times to be one."""
        if isinstance(value, dict):
            frame = self._frame(value, "", [], 1) if _is_indexed(value) else None
            if frame and (is_document or frame.has_times):
                return frame
            return self._within(value, "", is_document, 1)
        if not isinstance(value, list) or not value:
            return None
        frame = self._frame(value, "", [], 1)
        is_table = is_document or isinstance(value[0], dict)
        return frame if is_table or (frame and frame.has_times and _nests(value[0])) else None

    def _within(self, record: Any, path: str, is_document: bool, depth: int) -> Frame | None:
        """The longest table among a record's fields, beside the others that line up with it."""
        if isinstance(record, dict) and not any(map(_nests, record.values())):
            return None
        shared: Row = {}
        parts = dict(_collections(record, path, shared, depth))
        headers = {at: names for at, part in parts.items() if (names := _header(at, part))}
        found = (
            self._frame(part, at, list(headers.values()), depth + 1)
            for at, part in parts.items()
            if at not in headers
        )
        frames = [frame for frame in found if frame]
        if len(frames) > MAX_COLUMNS:
            raise ValueError(f"has more arrays than the limit of {MAX_COLUMNS:,} columns")
        groups = _lined_up(frames)
        leads = [f for f in frames if f.has_times and len(groups[f.path].fields) > 1]
        if not leads and depth == 1 and "values" in parts and "value" not in record:
            return self._observations(record)
        if not leads and is_document:
            leads, shared = [frame for frame in frames if frame.length > 1 or frame.has_times], {}
        if not leads:
            return None
        firsts = {id(groups[frame.path]): frame for frame in reversed(leads)}.values()
        lead = max(
            reversed(firsts), key=lambda f: (self._is_wanted(groups[f.path].fields), f.length)
        )
        alike = [frame for frame in leads if _own_fields(frame) == _own_fields(lead)]
        is_chosen = len({self._is_wanted(frame.fields) for frame in alike}) > 1
        if len(alike) > 1 and len(lead.fields) > 1 and lead.times is None and not is_chosen:
            return self._labelled(_stacked(alike), shared)
        joined, fields = group = groups[lead.path]
        others = [f.path for f in leads if f.length > 1 and groups[f.path] is not group]
        self.passed_over = self.passed_over or others
        rows = lead.rows if len(joined) == 1 else map(_merged, *(frame.rows for frame in joined))
        return self._labelled(lead._replace(rows=rows, fields=list(fields), times=None), shared)

    def _observations(self, record: dict[str, Any]) -> Frame:
        """`values` holds several observations, as it does in a Kafka record."""
        values = record["values"]
        shared = flattened({name: field for name, field in record.items() if name != "values"})
        rows = (flattened({"value": value}) for value in values)
        return self._labelled(Frame("values", len(values), rows, ["value"], False), shared)

    def _labelled(self, frame: Frame, shared: Row) -> Frame:
        if len(shared) > MAX_SHARED_FIELDS and len(shared) * frame.length > MAX_LINE:
            raise ValueError(
                f"has more fields beside a table than the limit of {MAX_SHARED_FIELDS:,}"
            )
        self.labels.update(shared)
        return frame._replace(rows=(row | shared for row in frame.rows))

    def _frame(self, part: Any, path: str, headers: list[list[str]], depth: int) -> Frame | None:
        if depth > MAX_NESTING:
            raise ValueError(TOO_DEEP)
        if isinstance(part, dict):
            return self._indexed(part, path)
        filled = [entry for entry in part[:_JUDGED] if entry is not None]
        if not any(map(_nests, filled)):
            return _column(part, path) if part else None
        if all(isinstance(entry, dict) for entry in filled):
            return self._records(part, path, depth)
        if not all(isinstance(entry, list) for entry in filled):
            return self._within(part, path, True, depth + 1)
        if filled[0] and isinstance(filled[0][0], dict):  # a list of records for each series
            return self._records([x for entry in part for x in _listed(entry)], path, depth)
        return _arrays([_listed(entry) for entry in part], path, headers)

    def _records(self, records: list[Any], path: str, depth: int) -> Frame:
        """Each is a row, unless they are series with a table each."""

        def table(record: Any) -> Frame | None:
            return self._within(record, path, False, depth + 1) if _nests(record) else None

        if series := list(filter(None, map(table, records[:_JUDGED]))):
            series += filter(None, map(table, records[_JUDGED:]))
            rows = itertools.chain.from_iterable(frame.rows for frame in series)
            return Frame(path, sum(frame.length for frame in series), rows, series[0].fields, True)
        first = _row(records[0], path)
        has_times = any(_is_time(cell, name) for name, cell in first.items())
        return Frame(path, len(records), (_row(r, path) for r in records), list(first), has_times)

    def _indexed(self, entries: dict[str, Any], path: str) -> Frame:
        index, values = list(entries), list(entries.values())
        if _nests(values[0]):
            rows: Iterable[Row] = (_row(value, path) for value in values)
            frame = Frame(path, len(index), rows, list(_row(values[0], path)), False)
        else:
            frame = _column(values, path)
        has_times = _are_times(index, "")
        name = "time" if has_times and not frame.has_times else "index"
        if not has_times:
            self.labels.add(name)
        rows = ({name: at} | row for at, row in zip(index, frame.rows, strict=True))
        fields = [name, *frame.fields]
        has_times = has_times or _are_times(values, path)
        return Frame(path, len(index), rows, fields, has_times, index)

    def _is_wanted(self, fields: Iterable[str]) -> bool:
        paths = [path for field in fields for path in spellings(field)]
        return any(matching(paths, name) for name in self._wanted)


def spellings(field: str) -> list[str]:
    """The names by which a user may ask for a field. The first is its whole path."""
    whole = field.replace(INSIDE, ".").lstrip(".")
    return [whole, field.partition(INSIDE)[0] or whole, whole.rpartition(". ")[2]]


def _collections(record: Any, path: str, shared: Row, depth: int) -> Iterator[tuple[str, Any]]:
    """The arrays and indexed objects in a record, by path. Its other fields go into `shared`."""
    if depth > MAX_NESTING:
        raise ValueError(TOO_DEEP)
    for name, value in record.items() if isinstance(record, dict) else enumerate(record, 1):
        own = f"{path}.{name}".lstrip(".")
        if not _nests(value):
            shared[own] = as_text(value)
        elif _are_columns(value):
            for number, column in enumerate(value, 1):
                label = next((column[word] for word in _LABELS if word in column), number)
                yield from _collections(
                    column, f"{own}.{label}" if value[1:] else own, {}, depth + 1
                )
        elif isinstance(value, list) or _is_indexed(value):
            yield own, value
        else:
            yield from _collections(value, own, shared, depth + 1)


def _header(path: str, part: Any) -> list[str]:
    """The names of the columns, if that is what this is."""
    if not (isinstance(part, list) and _HEADER.search(path)) or _are_times(part, ""):
        return []
    names = [
        entry.get("name", entry.get("text")) if isinstance(entry, dict) else entry for entry in part
    ]
    texts = [name for name in names if isinstance(name, str)]
    return texts if len(texts) == len(names) else []


def _column(values: list[Any], path: str) -> Frame:
    table, _, name = path.rpartition(".")
    field = f"{table}{INSIDE}{name or 'value'}"
    rows = (flattened({field: value}) for value in values)
    return Frame(path, len(values), rows, [field], _are_times(values, name))


def _arrays(rows: list[list[Any]], path: str, headers: list[list[str]]) -> Frame:
    if 1 < len(rows) < len(rows[0]) and _are_times(rows[0], "") and not _are_times(rows[1], ""):
        rows = list(map(list, itertools.zip_longest(*rows)))  # an array for each column
    if len(rows) > 1 and rows[0] and all(_kind(cell) is Kind.TEXT for cell in rows[0]):
        headers, rows = [rows[0]], rows[1:]
    timed = [at for at, cell in enumerate(rows[0]) if _is_time(cell, "")]
    names = next((names for names in headers if len(names) == len(rows[0])), None)
    if names is None and timed and all(len(row) == 2 for row in rows):
        at = timed[0] if len(timed) == 1 else min(timed, key=lambda at: _unevenness(rows, at))
        times, field = [as_text(row[at]) for row in rows], f"{path}{INSIDE}value"
        pairs = (flattened({"time": row[at], field: row[1 - at]}) for row in rows)
        return Frame(path, len(rows), pairs, ["time", field], True, times)
    named = (dict(zip(names, row, strict=False)) if names else row for row in rows)
    fields = list(_row((names and dict.fromkeys(names)) or rows[0], path))
    return Frame(path, len(rows), (_row(row, path) for row in named), fields, bool(timed))


def _unevenness(rows: list[list[Any]], at: int) -> int:
    """How many different steps a column takes. Times take few, and do not stand still."""
    numbers = [read_count(as_text(row[at])) or 0 for row in rows[:_JUDGED]]
    steps = {b - a for a, b in itertools.pairwise(numbers)}
    return len(steps) + _JUDGED * (0 in steps)


def _lined_up(frames: list[Frame]) -> dict[str, _Group]:
    """For each frame's path, those of the same length and the same times."""
    groups: dict[tuple[int, tuple[str, ...]], _Group] = {}
    by_path = {}
    for frame in frames:
        group = groups.setdefault((frame.length, tuple(frame.times or ())), _Group([], {}))
        group.frames.append(frame)
        group.fields.update(dict.fromkeys(frame.fields))
        by_path[frame.path] = group
    return by_path


def _stacked(frames: list[Frame]) -> Frame:
    """Tables with the same fields, such as one for each symbol, as one long table."""
    rows = (
        {INSIDE + name.partition(INSIDE)[2]: cell for name, cell in row.items()}
        | {"series": frame.path.rpartition(".")[2]}
        for frame in frames
        for row in frame.rows
    )
    fields = [INSIDE + name for name in _own_fields(frames[0])]
    return Frame("", sum(frame.length for frame in frames), rows, fields, frames[0].has_times)


def _own_fields(frame: Frame) -> list[str]:
    return [field.partition(INSIDE)[2] for field in frame.fields]


def _merged(*rows: Row) -> Row:
    return {name: cell for row in rows for name, cell in row.items()}


def _row(record: Any, path: str) -> Row:
    return flattened(record if _nests(record) else {"value": record}, path + INSIDE)


def _listed(entry: Any) -> list[Any]:
    return entry if isinstance(entry, list) else [entry]


def _nests(value: Any) -> bool:
    return isinstance(value, dict | list)


def _are_columns(value: Any) -> bool:
    """Whether each of a few objects has a longer array of readings, but not their times."""
    if not (isinstance(value, list) and value and all(isinstance(x, dict) for x in value)):
        return False
    arrays = [field for field in value[0].values() if isinstance(field, list) and field]
    return (
        any(len(array) > len(value) and _kind(array[-1]) is not Kind.TEXT for array in arrays)
        and not any(_nests(array[0]) or _are_times(array, "") for array in arrays)
        and not any(_is_time(field, name) for name, field in value[0].items())
    )


def _is_indexed(entries: dict[str, Any]) -> bool:
    """Whether an object's names are row numbers or times."""
    names = itertools.islice(entries, _JUDGED)
    return len(entries) > 1 and all(name.isdecimal() or _is_time(name, "") for name in names)


def _kind(cell: Any) -> Kind | None:
    return kind_of(cell) if isinstance(cell, str) else None


def _are_times(cells: Sequence[Any], name: str) -> bool:
    return bool(cells) and _is_time(cells[0], name) and _is_time(cells[-1], name)


def _is_time(cell: Any, name: str) -> bool:
    if _kind(cell) is not Kind.NUMBER:
        return _kind(cell) is Kind.TIME
    is_named = folded(re.split(rf"[.{INSIDE}]", name)[-1]).removesuffix("s") in TIME_WORDS
    return is_named or dates.moment(cell) is not None
