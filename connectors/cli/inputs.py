"""The options of every command that reads data, and the reading itself."""

from __future__ import annotations

import argparse
import dataclasses
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from ..files.table import WARNING, Options
from ..text import quoted
from .memory import free_bytes
from .progress import Progress

if TYPE_CHECKING:
    from ..files.feed import Feed
    from ..pipeline import Batch

MAX_KEYS = 1_000_000
SPARE_BYTES = 256 << 20
"""With less memory than this left, no more keys are taken."""

_KEYS_AT_ONCE = 1000


def add_input_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a text table, JSON, line protocol, Parquet or xlsx (default, or '-': standard input)",
    )
    add = parser.add_argument_group("reading (worked out from the file, unless given)").add_argument
    add(
        "--column",
        dest="columns",
        action="append",
        default=[],
        metavar="NAME",
        help="the values, by name or number; repeat it, or use commas, for a vector",
    )
    add(
        "--key",
        metavar="NAME",
        help="the column that names a series, several with commas, or 'none'",
    )
    add("--time", metavar="NAME", help="the column of times, or several with commas, or 'none'")
    add("--sort", action="store_true", help="take the rows in order of time")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="words or numbers that mean no reading, such as --missing=-999,ERR",
    )
    add("--header-row", type=_line, metavar="N", help="the line of the columns' names, or 'none'")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="a character, 'tab' or 'space'")
    add("--decimal", type=_decimal, metavar="{point,comma}", help="how to read 1,234 and 1.234")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 01/02/03")
    add("--encoding", type=_encoding, metavar="NAME", help="a code page, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of an xlsx file, or the file in a zip archive")


class Input:
    """An open feed. Iterating gives its batches, and shows progress on a terminal."""

    def __init__(self, feed: Feed, progress: Progress) -> None:
        self.names, self.unit, self.progress = feed.names, feed.unit, progress
        self._feed, self._rows, self._is_reported = feed, 0, False
        self._count = "reading"
        self._keys: set[str | None] = set()

    def __iter__(self) -> Iterator[Batch]:
        for batch in self._feed:
            self._rows += len(batch.values)
            if self._feed.is_live:
                self.report()
            yield from self._within_limits(batch)
            self.progress.advance(len(batch.values))
        if 10 <= self._rows < 1.5 * len(self._keys):
            self.progress.note(f"{WARNING}most rows are a series of their own (see --key)")
        series = f" in {len(self._keys):,} series" if len(self._keys) > 1 else ""
        self._count = f"read {self._rows:,} row{'s' * (self._rows > 1)}{series}"

    def report(self) -> None:
        """Says once which columns were taken: at the start of a pipe, and at the end of a file."""
        if self._rows and not self._is_reported:
            self._is_reported = True
            self.progress.note(f"{self._count}; {self._feed.choices()}")

    def _within_limits(self, batch: Batch) -> Iterator[Batch]:
        """Each key takes memory, so a batch that brings many is given a part at a time."""
        is_large = len(set(batch.keys or ()) - self._keys) > _KEYS_AT_ONCE
        starts = range(0, len(batch.values), _KEYS_AT_ONCE)
        for part in [batch[at : at + _KEYS_AT_ONCE] for at in starts] if is_large else [batch]:
            known = len(self._keys)
            self._keys.update(part.keys or ())
            if len(self._keys) > MAX_KEYS:
                raise ValueError(f"there are more keys than the limit of {MAX_KEYS:,} (see --key)")
            is_due = len(self._keys) // _KEYS_AT_ONCE > known // _KEYS_AT_ONCE
            if is_due and free_bytes() < SPARE_BYTES:
                raise ValueError(f"there is no memory for more than {known:,} keys (see --key)")
            yield part


@contextmanager
def open_input(arguments: argparse.Namespace, show_progress: bool = True) -> Iterator[Input]:
    """A `ValueError` from within is given the file's name."""
    from ..files.feed import open_feed

    if arguments.file is None and (sys.stdin is None or sys.stdin.isatty()):
        raise ValueError("name a file, or pipe data in ('-' reads what you type)")
    options = Options(**{f.name: getattr(arguments, f.name) for f in dataclasses.fields(Options)})
    is_piped = arguments.file in (None, "-")
    with ExitStack() as stack:
        stream: Any = (
            sys.stdin.buffer if is_piped else stack.enter_context(open(arguments.file, "rb"))
        )
        progress = Progress(stream, show_progress)
        stack.callback(progress.clear)
        try:
            source = Input(stack.enter_context(open_feed(stream, options, progress.note)), progress)
            stack.callback(source.report)
            yield source
        except (ValueError, MemoryError) as error:
            name = "standard input" if is_piped else arguments.file
            problem = error if isinstance(error, ValueError) else "there is not enough memory"
            raise ValueError(f"{name}: {problem}") from None


def read_series(arguments: argparse.Namespace) -> tuple[Sequence[str], dict[str | None, Batch]]:
    """The channels' names, and each key's whole history. Without keys there is one, under None."""
    import numpy as np

    from ..pipeline import Batch

    with open_input(arguments) as source:
        names, batches = source.names, list(source)
    values = np.concatenate([batch.values for batch in batches])
    lines = np.concatenate([np.asarray(batch.lines) for batch in batches])
    times = [time for batch in batches for time in batch.timestamps or ()]
    if batches[0].keys is None:
        return names, {None: Batch(values, None, times or None, lines.tolist())}
    rows = defaultdict(list)
    for row, key in enumerate(key for batch in batches for key in batch.keys or ()):
        rows[key].append(row)
    return names, {
        key: Batch(
            values[own],
            [key] * len(own),
            [times[row] for row in own] if times else None,
            lines[own].tolist(),
        )
        for key, own in rows.items()
    }


def _delimiter(text: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not one character, 'tab' or 'space'")
    return delimiter


def _line(text: str) -> int:
    if not (text.isdecimal() or text.lower() == "none"):
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not the number of a line, or 'none'")
    return int(text) if text.isdecimal() else 0


def _decimal(text: str) -> str:
    mark = {"point": ".", "comma": ","}.get(text, text)
    if mark not in (".", ","):
        raise argparse.ArgumentTypeError(f"{quoted(text)} is not 'point' or 'comma'")
    return mark


def _encoding(name: str) -> str:
    try:
        "0".encode(name)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"{quoted(name)} is not a known text encoding") from None
    return name
