"""A progress bar on standard error, for reads that are long enough to need one."""

import io
import os
import shutil
import stat
import sys
import time

from ..files.table import WARNING
from ..text import printable

PATIENCE = 0.5  # seconds before the bar appears
_REDRAW = 0.1


class Progress:
    """Shown only on a terminal, and only for a file, since a pipe has no known end."""

    def __init__(self, stream: io.BufferedIOBase, wanted: bool = True) -> None:
        self._stream, self._rows, self._drawn = stream, 0, 0
        self._size = _size(stream) if wanted and sys.stderr.isatty() else 0
        self._due = time.monotonic() + PATIENCE
        self._noted: set[str] = set()

    def advance(self, rows: int) -> None:
        self._rows += rows
        if not self._size or time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _REDRAW
        done = min(self._stream.tell() / self._size, 1)
        bar = f"[{'#' * round(30 * done):.<30}] {done:4.0%}  {self._rows:,} rows"
        bar = bar[: shutil.get_terminal_size().columns - 1]
        print(f"\r{bar}", end="", file=sys.stderr, flush=True)
        self._drawn = len(bar)

    def clear(self) -> None:
        """Take the bar off the screen, so that something else can be written."""
        if self._drawn:
            print("\r" + " " * self._drawn + "\r", end="", file=sys.stderr, flush=True)
            self._drawn = 0

    def note(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            self.clear()
            prefix = "" if message.startswith(WARNING) else "streamhsmm: "
            print(prefix + printable(message), file=sys.stderr)


def _size(stream: io.BufferedIOBase) -> int:
    try:
        status = os.fstat(stream.fileno())
    except OSError:
        return 0
    return status.st_size if stat.S_ISREG(status.st_mode) else 0
