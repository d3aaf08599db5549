"""Look further into a table before its rows are given, where that keeps nobody waiting."""

import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing

from .cells import Kind, kind_of
from .table import Rows, Table

SAMPLE_ROWS = 2000
SEARCHED_ROWS = 1_000_000
"""In which a column that has not changed yet may still show itself to be a key.

A tenth as many in the formats that are slow to read twice.
"""

_SAMPLE_CELLS = 200_000
_MOST_SEAMS = 4


class Lookahead:
    """`reopen` reads a file again from its start. A live pipe has none, and shows one chunk."""

    def __init__(self, table: Table, reopen: Callable[[], Table] | None) -> None:
        self.table, self._reopen = table, reopen
        self.is_live = reopen is None and not table.is_document
        self._rest: Iterator[Rows] = filter(len, table.chunks)
        self._failure: ValueError | None = None
        self._held = list(itertools.islice(self._rest, 1))
        if not self._held or not table.names:
            raise ValueError("there are no rows of data")
        self._most = min(SAMPLE_ROWS, _SAMPLE_CELLS // len(table.names))
        while not self.is_live and len(self._held[0]) < self._most and (more := self._next()):
            self._held = [Rows.joined([self._held[0], more])]
        self.sample = self._held[0][: self._most]

    def rows(self) -> Iterator[Rows]:
        """All of them, once."""
        while self._held:
            yield self._held.pop(0)
        yield from self._rest
        if self._failure:
            raise self._failure

    def ahead(self) -> Generator[Rows, None, None]:
        """The rows as far as any bad one, without using them up. Close it when done."""
        yield from list(self._held)
        is_spent = False
        try:
            while not self.is_live and (rows := self._next()):
                if self.table.is_document:
                    self._held.append(rows)
                is_spent = not self.table.is_document
                yield rows
        finally:
            if is_spent and self._reopen:
                self._rest, self._failure = filter(len, self._reopen().chunks), None
                size, self._held = len(self._held[0]), []
                while sum(map(len, self._held)) < size and (rows := self._next()):
                    self._held = [Rows.joined([*self._held, rows])]

    def with_seams(self) -> Rows:
        """The sample, and the rows where a column that starts out constant first changes."""
        starts = enumerate(self.sample[: self._most // 2].columns)
        steady = {at: cells[0] for at, cells in starts if _could_be_one_key(cells)}
        is_quick = self.table.delimiter or self.table.is_document
        searched = SEARCHED_ROWS if is_quick else SEARCHED_ROWS // 10
        parts, last, wanted, count = [self.sample], self.sample, 0, 0
        with closing(self.ahead()) as chunks:
            while (wanted or steady) and count < searched and (rows := next(chunks, None)):
                rows, count = rows[0 if count else len(self.sample) :], count + len(rows)
                while len(rows) and (wanted or (seam := _first_change(rows, steady)) is not None):
                    if not wanted:  # the row before the seam shows how far the series went
                        before = rows[seam - 1 : seam] if seam else last[-1:]
                        parts += [before] if seam or last is not parts[-1] else []
                        rows, wanted = rows[seam:], self._most // 2
                    last, rows = rows[:wanted], rows[wanted:]
                    parts.append(last)
                    wanted -= len(last)
                    steady = {at: c for at, c in steady.items() if set(last.columns[at]) == {c}}
                last = rows or last
                if sum(map(len, parts)) > _MOST_SEAMS * self._most:
                    break
        return Rows.joined(parts)

    def _next(self) -> Rows | None:
        try:
            return next(self._rest, None)
        except ValueError as error:  # it is raised after the rows before it have been given
            self._failure = error
            return None


def _could_be_one_key(cells: Sequence[str]) -> bool:
    return len(set(cells)) == 1 and (kind_of(cells[0]) is Kind.TEXT or cells[0].strip().isdecimal())


def _first_change(rows: Rows, steady: dict[int, str]) -> int | None:
    changes = (
        next(position for position, cell in enumerate(rows.columns[at]) if cell != first)
        for at, first in steady.items()
        if rows.columns[at].count(first) < len(rows)
    )
    return min(changes, default=None)
