"""Tell which way times run, and put rows oldest first through a temporary file."""

import heapq
import itertools
import json
import math
import operator
import tempfile
from collections.abc import Hashable, Iterator, Sequence
from datetime import datetime
from typing import IO, Any, NamedTuple

import numpy as np

from ..pipeline import Batch
from . import dates
from .table import WARNING, Note

RUN_ROWS = 100_000
"""Sorted in memory at once."""
_WATCHED_ROWS = 20_000
_PAGE_ROWS = 500  # of each run, in memory while the runs are merged


class Timed(NamedTuple):
    batch: Batch
    moments: Sequence[Any]
    """As in `Times`, or none if the rows have no times."""


class Direction:
    """Compares each row's time with the one before it in the same series."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, Any] = {}
        self.rises = self.repeats = 0

    def falls(self, moments: Sequence[Any], keys: Sequence[Hashable] | None) -> list[int]:
        """The positions at which time goes back. The others count as `rises` or `repeats`."""
        falls = []
        rows = zip(keys or itertools.repeat(None), moments, strict=False)
        for position, (key, moment) in enumerate(rows):
            if moment is None:
                continue
            now, before = moment, self._latest.get(key, moment)
            if type(now) is not type(before) or getattr(now, "tzinfo", 0) != getattr(
                before, "tzinfo", 0
            ):
                now, before = as_numbers([now, before])
            if now < before:
                falls.append(position)
            self.rises += now > before
            self.repeats += now == before and key in self._latest
            self._latest[key] = moment
        return falls

    def first_fall(self, moments: Sequence[Any], keys: Sequence[Hashable] | None) -> int | None:
        latest: dict[Hashable, Any]
        try:  # the common case, with no Python code run for each row
            latest = dict(zip(keys, moments, strict=True)) if keys else {None: moments[-1]}
            earlier = (self._latest.get(key, moments[0]) for key in latest)
            if max(earlier) <= moments[0] and all(map(operator.le, moments, moments[1:])):
                self._latest.update(latest)
                return None
        except TypeError:  # a missing time, or only some with a zone
            pass
        return next(iter(self.falls(moments, keys)), None)


class OrderWatch:
    """Warns, once each, of times that repeat and of times that go back. `key` is the option."""

    def __init__(self, unit: str, key: str | None, note: Note) -> None:
        self._unit, self._note = unit, note
        self._falls: Direction | None = Direction()
        self._repeats = None if key and key.lower() == "none" else Direction()

    def add(self, read: Timed) -> None:
        batch, moments = read
        if moments and self._repeats:
            self._repeats.falls(moments[:_WATCHED_ROWS], batch.keys)
            repeats, rises = self._repeats.repeats, self._repeats.rises
            if is_mixed := repeats >= 3 and 9 * repeats > rises:
                self._note(
                    f"{WARNING}times repeat, as if several series were mixed: "
                    "name the columns that tell them apart with --key, or the times with --time"
                )
            if is_mixed or repeats + rises >= _WATCHED_ROWS // 2:
                self._repeats = None
        fall = self._falls.first_fall(moments, batch.keys) if moments and self._falls else None
        if fall is not None and batch.lines:
            self._falls = None
            self._note(
                f"{WARNING}time goes back at {self._unit} {batch.lines[fall]}, but rows are taken "
                "as they come: say --sort, or --key if another series starts there"
            )


def runs_backwards(moments: Sequence[Any], keys: Sequence[Hashable] | None) -> bool:
    """Whether rows come newest first. A few may be out of place, as when the clocks change."""
    direction = Direction()
    falls = len(direction.falls(moments, keys))
    if keys and falls < 2 and not direction.rises:  # too few rows of each series to tell
        return runs_backwards(moments, None)
    return falls >= 2 and falls > 9 * direction.rises


def is_shuffled(moments: Sequence[Any], keys: Sequence[Hashable] | None) -> bool:
    """Whether a third of the rows come after a later one, and few times come twice."""
    latest: dict[Hashable, float] = {}
    rows = zip(keys or itertools.repeat(None), as_numbers(moments), strict=False)
    known = [(key, moment) for key, moment in rows if moment is not None]
    late = 0
    for key, moment in known:
        latest[key] = max(latest.get(key, moment), moment)
        late += moment < latest[key]
    return 3 * late > len(known) and len(set(known)) > 0.9 * len(known)


def as_numbers(moments: Sequence[Any]) -> list[Any]:
    return [dates.seconds(m) if isinstance(m, datetime) else m for m in moments]


def reversed_rows(reads: Iterator[Timed]) -> Iterator[Timed]:
    with tempfile.TemporaryFile() as spool:
        starts = [_write(spool, _columns(read)) for read in reads]
        for start in reversed(starts):
            yield _timed([column[::-1] for column in _read(spool, start)])


def sorted_rows(reads: Iterator[Timed]) -> Iterator[Timed]:
    """A stable merge sort. A row with no time stays behind the one before it."""

    def rows() -> Iterator[tuple[Any, ...]]:
        latest = -math.inf
        for read in reads:
            for moment, *rest in zip(*_columns(read), strict=True):
                latest = latest if moment is None else moment
                yield latest, *rest

    def spooled(starts: list[int]) -> Iterator[Any]:
        return itertools.chain.from_iterable(_read(spool, start) for start in starts)

    by_time = operator.itemgetter(0)
    with tempfile.TemporaryFile() as spool:
        runs = [
            [_write(spool, page) for page in _cut(iter(sorted(run, key=by_time)), _PAGE_ROWS)]
            for run in _cut(rows(), RUN_ROWS)
        ]
        for part in _cut(heapq.merge(*map(spooled, runs), key=by_time), RUN_ROWS // 10):
            yield _timed(list(zip(*part, strict=True)))


def _cut(rows: Iterator[Any], size: int) -> Iterator[list[Any]]:
    return iter(lambda: list(itertools.islice(rows, size)), [])


def _columns(read: Timed) -> list[list[Any]]:
    batch, moments = read
    no_keys = [False] * len(moments)  # None is the key of a row that has an empty one
    labels: list[Any] = [batch.keys or no_keys, batch.timestamps, batch.lines]
    return [as_numbers(moments), batch.values.tolist(), *map(list, labels)]


def _timed(columns: Sequence[Any]) -> Timed:
    moments, values, keys, timestamps, lines = map(list, columns)
    return Timed(
        Batch(np.array(values), None if keys[0] is False else keys, timestamps, lines), moments
    )


def _write(spool: IO[bytes], content: Any) -> int:
    start = spool.tell()
    spool.write(json.dumps(content).encode() + b"\n")
    return start


def _read(spool: IO[bytes], start: int) -> Any:
    spool.seek(start)
    return json.loads(spool.readline())
