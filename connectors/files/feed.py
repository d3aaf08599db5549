"""Read a file or a pipe as batches of observations, oldest first, in constant memory."""

import dataclasses
import io
import itertools
import json
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ..pipeline import Batch
from ..text import quoted
from . import dates
from .cells import Kind, kind_of
from .columns import choose_columns
from .formats import read_table
from .lines import Source
from .numbers import NumberReader, shown_mark
from .table import CellError, Note, Options, Rows, Table, read_names
from .times import DateReader, Direction, Times, read_counts, read_labels, runs_backwards

MAX_FOOTER_ROWS = 20

_SAMPLE_ROWS = 2000
_SUMMARY = re.compile(r"(grand )?(total|sum|summe|average|mean)s?\b", re.IGNORECASE)


class _Read(NamedTuple):
    batch: Batch
    times: Times | None


@contextmanager
def open_feed(stream: io.BufferedIOBase, options: Options, note: Note) -> Iterator["Feed"]:
    """Waits for the first row of data, and no longer."""
    start = stream.tell() if stream.seekable() else None
    with ExitStack() as cleanup:
        feed = Feed(read_table(Source(stream), options, note, cleanup), options, note)
        if start is not None and feed.has_ambiguous_dates:  # a later row may settle them
            options = dataclasses.replace(options, date_order=feed.search_date_order())
            stream.seek(start)
            feed = Feed(read_table(Source(stream), options, note, cleanup), options, note)
        yield feed


class Feed:
    """Iterate once. A bad row raises `ValueError`, after the rows before it have been given."""

    def __init__(self, table: Table, options: Options, note: Note) -> None:
        chunks = (rows for rows in table.chunks if len(rows))
        first = next(chunks, None)
        if first is None or not table.names:
            raise ValueError("there are no rows of data")
        self._table, self._note, self._chunks = table, note, itertools.chain([first], chunks)
        sample = _without_blanks(first[:_SAMPLE_ROWS]) or first
        self._roles = roles = choose_columns(table.names, sample, options, note)
        self.names = [table.names[at] or str(at + 1) for at in roles.values]
        """Of the columns of values."""
        self.unit = table.unit

        cells = (cell for column in sample[:50].columns for cell in column)
        nearby = options.decimal or shown_mark(cells)
        self._numbers = [
            NumberReader(options.decimal, nearby, table.delimiter) for _ in roles.values
        ]
        self.has_ambiguous_dates = (
            roles.time_kind is Kind.TIME
            and options.date_order is None
            and len(dates.possible_orders(self._time_cells(sample[:50]))) > 1
        )
        readers = {Kind.NUMBER: read_counts, Kind.TIME: DateReader(options.date_order).read}
        self._read_times: Callable[[Sequence[str]], Times] = readers.get(
            roles.time_kind, read_labels
        )

    def __iter__(self) -> Iterator[Batch]:
        reads = self._reads()
        first = next(reads, None)
        if first is None:
            raise ValueError("there are no rows of data")
        reads = itertools.chain([first], reads)
        if first.times and runs_backwards(first.times.moments, first.batch.keys):
            self._note("the newest row comes first, so the rows are taken in reverse (see --time)")
            reads = _reversed(reads)
        direction: Direction | None = Direction()
        has_numbers = False
        for batch, times in reads:
            fall = direction.first_fall(times.moments, batch.keys) if direction and times else None
            if fall is not None and batch.lines:
                where = f"{self.unit} {batch.lines[fall]}"
                self._note(
                    f"time goes back at {where}, but rows are taken as they come (see --key)"
                )
                direction = None
            has_numbers = has_numbers or not np.isnan(batch.values).all()
            yield batch
        if not has_numbers:
            self._note("every value is a gap (see --column)")

    def search_date_order(self) -> str | None:
        """Uses up the rows, as far as the first that tells the day from the month."""
        cells = (cell for rows in self._chunks for cell in self._time_cells(rows))
        with suppress(ValueError):  # reading will report it, after the rows before it
            orders = dates.possible_orders(cells)
            return orders[0] if len(orders) == 1 else None
        return None

    def _reads(self) -> Iterator[_Read]:
        for rows in self._chunks:
            if len(self._roles.values) < len(rows.columns):  # or else an empty row is a gap
                rows = _without_blanks(rows)
            good, failure = rows, None
            while len(good):
                try:
                    read = self._read(good)
                except CellError as error:  # another column may have an earlier one
                    good, failure = rows[: error.position], error
                else:
                    yield read
                    break
            if failure:
                where = f"{self.unit} {rows.lines[failure.position]}"
                if not (self._roles.time and self._is_footer(rows[failure.position :])):
                    raise ValueError(f"{where}: {failure}")
                self._note(f"the table ends before {where}, and what is below it is left out")

    def _read(self, rows: Rows) -> _Read:
        roles, channels = self._roles, []
        for at, name, numbers in zip(roles.values, self.names, self._numbers, strict=True):
            with _in_column(name if len(rows.columns) > 1 else None):
                channels.append(numbers.read(rows.columns[at]))
        values = channels[0] if len(channels) == 1 else np.column_stack(channels)
        keys = None if roles.key is None else read_names(rows.columns[roles.key])
        if not roles.time:
            return _Read(Batch(values, keys, None, rows.lines), None)
        with _in_column(self._table.names[roles.time[0]]):
            times = self._read_times(self._time_cells(rows))
        return _Read(Batch(values, keys, times.timestamps, rows.lines), times)

    def _time_cells(self, rows: Rows) -> Sequence[str]:
        parts = [rows.columns[at] for at in self._roles.time]
        return parts[0] if len(parts) == 1 else list(map(" ".join, zip(*parts, strict=True)))

    def _is_footer(self, rows: Rows) -> bool:
        """Whether only a few totals or remarks are left, from these rows to the end of the file."""
        rest = (
            chunk.row(at)
            for chunk in itertools.chain([rows], self._chunks)
            for at in range(len(chunk))
        )
        for count, row in enumerate(rest):
            cells = [cell.strip() for cell in row if cell.strip()]
            is_remark = len(cells) == 1 and row[0].strip() and kind_of(cells[0]) is Kind.TEXT
            if cells and (cells[0][0].isdigit() or not (is_remark or _SUMMARY.match(cells[0]))):
                return False
            if count == MAX_FOOTER_ROWS:
                return False
        return True


def _without_blanks(rows: Rows) -> Rows:
    if any(all(map(str.strip, column)) for column in rows.columns):
        return rows
    filled = [bool("".join(row).strip()) for row in zip(*rows.columns, strict=True)]
    columns = [list(itertools.compress(column, filled)) for column in rows.columns]
    return Rows(list(itertools.compress(rows.lines, filled)), columns)


def _reversed(reads: Iterator[_Read]) -> Iterator[_Read]:
    """Through a temporary file, with a line of JSON for each batch."""
    with tempfile.TemporaryFile() as spool:
        starts = []
        for batch, times in reads:
            starts.append(spool.tell())
            moments = times.moments if times else ()
            seconds = [dates.seconds(m) if isinstance(m, datetime) else m for m in moments]
            columns = batch.values.tolist(), batch.keys, batch.timestamps, batch.lines, seconds
            spool.write(json.dumps([c and list(c)[::-1] for c in columns]).encode() + b"\n")
        for start in reversed(starts):
            spool.seek(start)
            values, *labels, seconds = json.loads(spool.readline())
            yield _Read(Batch(np.array(values), *labels), Times((), seconds))


@contextmanager
def _in_column(name: str | None) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        place = f"in column {quoted(name)}, " if name else ""
        raise CellError(f"{place}{error}", error.position) from None
