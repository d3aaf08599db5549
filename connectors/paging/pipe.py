"""Notices from standard input. A pipe cannot be read twice, so a journal may keep them."""

import json
import os
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from .inbox import MOST_WAITING, WAIT_SECONDS, Inbox
from .metrics import NotifyMetrics
from .notices import LONGEST_EVENT, Notice

_HEADER = b'{"streamhsmm":"notify","format":1}\n'


class PipeInbox(Inbox):
    """It reads on while a delivery hangs, since what is left in a pipe dies with it."""

    def __init__(
        self, stream: BinaryIO, journal: Path | None, metrics: NotifyMetrics, min_severity: float
    ) -> None:
        super().__init__(metrics, min_severity)
        self._journal = journal and _Journal(journal)
        self._failure: Exception | None = None
        if self._journal:
            # Only the writer knows which of these are still open, and `watch` says so again.
            self._waiting.extend(self._journal.undelivered)
        threading.Thread(target=self._read, args=[stream], daemon=True).start()

    def poll(self) -> None:
        with self._changed:
            if not self._waiting and not self.has_ended:
                self._changed.wait(WAIT_SECONDS)

    def delivered(self, count: int) -> None:
        with self._changed:
            for _ in range(count):
                self._waiting.popleft()
            if self._journal:
                self._journal.strike(count, is_all=not self._waiting)
            self._changed.notify_all()

    def close(self) -> None:
        if self._failure:
            raise self._failure

    def _read(self, stream: BinaryIO) -> None:
        try:
            self._take(_lines(stream))
        except Exception as error:
            self._failure = error
        with self._changed:
            self.has_ended = True
            self._changed.notify_all()

    def _take(self, lines: Iterable[bytes]) -> None:
        events = others = 0
        for number, line in enumerate(lines, 1):
            if line.isspace():
                continue
            try:
                notice = Notice.parse(line)
            except ValueError as error:
                others += 1
                self._skip(error, line=number)
                continue
            events += 1
            with self._changed:
                if notice and self._is_news(notice):
                    self._changed.wait_for(lambda: len(self) < MOST_WAITING)
                    if self._journal:
                        self._journal.add(notice)
                    self._waiting.append(notice)
                    self._changed.notify_all()
        if others and not events:
            raise ValueError("the input held no events. Did the writer have --format jsonl?")


class _Journal:
    """After its header, each line is an event, or the count of those just delivered."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.undelivered: list[Notice] = []
        with path.open("a+b") as file:
            file.seek(0)
            if (header := file.read(len(_HEADER))) not in (_HEADER, b""):
                raise ValueError(f"{path} is not a state file of this release's `notify`")
            if not header:
                file.write(_HEADER)
                return
            struck, whole = 0, file.tell()
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):  # the process ended while it wrote this
                    break
                whole += len(line)
                try:
                    if line.strip().isdigit():
                        struck += int(line)
                    elif notice := Notice.parse(line):
                        self.undelivered.append(notice)
                except ValueError as error:
                    raise ValueError(f"{path}, line {number}: {error}") from None
            del self.undelivered[:struck]
            file.truncate(whole)

    def add(self, notice: Notice) -> None:
        self._append(json.dumps(notice.event))

    def strike(self, count: int, is_all: bool) -> None:
        if is_all:
            os.truncate(self._path, len(_HEADER))
        else:
            self._append(str(count))

    def _append(self, line: str) -> None:
        with self._path.open("ab") as file:
            file.write(line.encode() + b"\n")


def _lines(stream: BinaryIO) -> Iterator[bytes]:
    """Of a line that is too long, only enough to show it."""
    while line := stream.readline(LONGEST_EVENT + 1):
        yield line
        while line and not line.endswith(b"\n"):
            line = stream.readline(LONGEST_EVENT)
