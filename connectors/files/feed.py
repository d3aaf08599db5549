"""Read a file or a pipe as batches of observations, oldest first, in constant memory."""

import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import numpy as np
from numpy.typing import NDArray

from ..pipeline import Batch
from ..text import quoted
from . import dates, order
from .cells import Kind, kind_of
from .columns import choose_columns
from .formats import read_table
from .lines import Source
from .lookahead import Lookahead
from .missing import CodeWatch, Missing
from .numbers import MarkHints, NumberReader, shown_mark
from .order import Timed
from .records import joined_key
from .survey import Survey
from .table import WARNING, CellError, Note, Options, Rows, Table, read_names
from .times import time_reader

MAX_FOOTER_ROWS = 1000

_SUMMARY = re.compile(r"(grand )?(total|sum|summe|average|mean)s?\b", re.IGNORECASE)
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d\d")


@contextmanager
def open_feed(stream: io.BufferedIOBase, options: Options, note: Note) -> Iterator["Feed"]:
    """Waits for the first row of data, and no longer."""
    start = stream.tell() if stream.seekable() else None
    with ExitStack() as cleanup:

        def opened() -> Table:
            if start is not None:
                stream.seek(start)
            return read_table(Source(stream), options, note, cleanup)

        yield Feed(Lookahead(opened(), None if start is None else opened), options, note)


class Feed:
    """Iterate once. A bad row raises `ValueError`, after the rows before it have been given."""

    def __init__(self, source: Lookahead, options: Options, note: Note) -> None:
        table, sample = source.table, source.with_seams() if options.key is None else source.sample
        self._options, self._note, self._missing = options, note, Missing(options.missing)
        sample = _without_blanks(sample) or sample
        self._survey = Survey(table, sample, self._missing.words, bool(options.columns))
        self._roles = roles = choose_columns(self._survey, options, note, source.is_live)
        if options.sort and roles.time.kind not in (Kind.NUMBER, Kind.TIME):
            raise ValueError("--sort needs a column of times that can be read (see --time)")
        self.names = [table.names[at] or str(at + 1) for at in roles.values]
        """Of the columns of values."""
        self.unit, self.is_live = table.unit, source.is_live

        times = roles.time.cells(sample[:50].columns) if roles.time.kind is Kind.TIME else [""]
        others = (c for at, c in enumerate(sample[:50].columns) if at not in roles.time.columns)
        nearby = shown_mark(itertools.chain.from_iterable(others))
        is_dotted = bool(_DOTTED_DATE.match(times[0]))
        hints = MarkHints(options.decimal, nearby, table.delimiter, is_dotted)
        self._numbers = [NumberReader(hints, note) for _ in roles.values]
        self._codes = [CodeWatch() for _ in roles.values]
        date_order = options.date_order
        if date_order is None and len(dates.possible_orders(times)) > 1:
            date_order = self._search_date_order(source)
        self._read_times = time_reader(roles.time.kind, date_order)
        self._chunks = source.rows()

    def choices(self) -> str:
        """Which columns were taken for what."""
        roles = {"time": self._roles.time.columns, "key": self._roles.key}
        told = [f"{role}: {self._survey.listed(at) or 'none'}" for role, at in roles.items()]
        unit = self._numbers[0].unit.name if len(self._numbers) == 1 else ""
        values = self._survey.listed(self._roles.values) + (unit and f" in {unit}")
        return "; ".join([*told, f"values: {values}"])

    def __iter__(self) -> Iterator[Batch]:
        watch = order.OrderWatch(self.unit, self._options.key, self._note)
        has_numbers, count = False, 0
        for read in self._oldest_first(self._reads()):
            if not set(self._roles.time.columns) <= self._survey.table.labels:
                watch.add(read)
            has_numbers = has_numbers or not np.isnan(read.batch.values).all()
            count += len(read.batch.values)
            yield read.batch
        if not has_numbers:
            self._note(f"{WARNING}every value is a gap (see --column)")
        elif count == 1 and self._could_hide_rows():
            self._note(f"{WARNING}the whole input came out as one row (see --column)")

    def _could_hide_rows(self) -> bool:
        names, is_document = self._survey.names, self._survey.table.is_document
        return len(names) > 12 or (is_document and any("." in name for name in names))

    def _oldest_first(self, reads: Iterator[Timed]) -> Iterator[Timed]:
        first = next(reads, None)
        if first is None:
            raise ValueError("there are no rows of data")
        reads, sort = itertools.chain([first], reads), self._options.sort
        moments, keys, times = first.moments, first.batch.keys, first.batch.timestamps
        if order.runs_backwards(moments, keys):
            self._note("the newest row comes first, so the rows are taken in reverse (see --time)")
            reads = order.reversed_rows(reads)
        # A count may have been reset, and a live pipe may never end.
        elif not (sort or self.is_live) and times and dates.moment(times[0]):
            sort = order.is_shuffled(moments, keys)
            if sort:
                self._note(f"{WARNING}times are out of order, so the rows are sorted (see --time)")
        return order.sorted_rows(reads) if sort else reads

    def _search_date_order(self, source: Lookahead) -> str | None:
        """From the first row that tells the day from the month."""
        with closing(source.ahead()) as chunks:
            cells = (cell for rows in chunks for cell in self._roles.time.cells(rows.columns))
            orders = dates.possible_orders(cells)
        return orders[0] if len(orders) == 1 else None

    def _reads(self) -> Iterator[Timed]:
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
                if not (self._roles.time.parts and self._is_footer(rows[failure.position :])):
                    raise ValueError(f"{where}: {failure}")
                self._note(f"the table ends before {where}, and what is below it is left out")

    def _read(self, rows: Rows) -> Timed:
        time, timestamps = self._roles.time, None
        moments: Sequence[object] = ()
        channels = [self._read_channel(rows, channel) for channel in range(len(self.names))]
        values = channels[0] if len(channels) == 1 else np.column_stack(channels)
        keys = _read_keys([rows.columns[at] for at in self._roles.key])
        if time.parts:
            with _in_column(self._survey.names[time.columns[0]]):
                timestamps, moments = self._read_times(time.cells(rows.columns))
        return Timed(Batch(values, keys, timestamps, rows.lines), moments)

    def _read_channel(self, rows: Rows, channel: int) -> NDArray[np.float64]:
        name, cells = self.names[channel], rows.columns[self._roles.values[channel]]
        with _in_column(name if len(rows.columns) > 1 else None):
            values = self._numbers[channel].read(self._missing.without_words(cells))
        values = self._missing.without_numbers(values)
        for code in self._codes[channel].codes(values):
            self._note(
                f"{WARNING}{code:.13g} in {quoted(name)} looks like a code for a missing reading: "
                f"if it is one, say --missing={code:.13g}"
            )
        return values

    def _is_footer(self, rows: Rows) -> bool:
        """Whether only totals or remarks are left, from these rows to the end of the file."""
        rest = (
            chunk.row(at)
            for chunk in itertools.chain([rows], self._chunks)
            for at in range(len(chunk))
        )
        for count, row in enumerate(rest):
            cells = [cell.strip() for cell in row if cell.strip()]
            is_remark = row[0].strip() and set(map(kind_of, cells)) == {Kind.TEXT}
            if cells and (cells[0][0].isdigit() or not (is_remark or _SUMMARY.match(cells[0]))):
                return False
            if count == MAX_FOOTER_ROWS:
                return False
        return True


def _read_keys(columns: list[Sequence[str]]) -> list[str | None] | None:
    if len(columns) < 2:
        return read_names(columns[0]) if columns else None
    rows = list(zip(*columns, strict=True))
    joined = {row: joined_key(row) or "" for row in set(rows)}
    return read_names(list(map(joined.__getitem__, rows)))


def _without_blanks(rows: Rows) -> Rows:
    if any(all(map(str.strip, column)) for column in rows.columns):
        return rows
    filled = [bool("".join(row).strip()) for row in zip(*rows.columns, strict=True)]
    columns = [list(itertools.compress(column, filled)) for column in rows.columns]
    return Rows(list(itertools.compress(rows.lines, filled)), columns)


@contextmanager
def _in_column(name: str | None) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        place = f"in column {quoted(name)}, " if name else ""
        raise CellError(f"{place}{error}", error.position) from None
