"""What `detect` does about time: read it, remark on it, and notice a pipe fall silent."""

import collections
import dataclasses
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.clock import times
from streamhsmm.filter.settings import Settings

from ..clocks import FeedClock
from ..events import Events
from ..files.times import instants
from ..pipeline import Batch, Pipeline

_BEAT = 0.25  # seconds between looks at a pipe, and to which arrivals are rounded
_TRICKLE, _TRICKLES = 50, 3  # rows at a time, so many times running, show that a pipe is live
_LOOKS_AT = 20_000  # rows, for uneven times
_REASONS = {
    "same_tick": "shared a tick with an earlier one",
    "repeated": "repeated a time",
    "late": "came late",
    "ahead": "leapt far ahead",
}
_UNITS = {"d": 86400, "h": 3600, "min": 60, "s": 1, "ms": 0.001}


class Timing:
    """Whoever processes a batch or writes events holds `lock`."""

    def __init__(self, settings: Settings, file: str | None, say: Callable[[str], None]) -> None:
        self.lock = threading.Lock()
        self._settings, self._say, self._zone = settings, say, times.zone_of(settings.timezone)
        self.is_pipe, self._trickles, self._clock = _is_pipe(file), 0, FeedClock()
        self._skipped: collections.Counter[str] = collections.Counter()
        self._looked, self._seen = _LOOKS_AT if settings.every else 0, [np.empty(0)]
        self._key: str | None = None
        self._span, self._is_merged = (np.inf, -np.inf), True

    def timed(self, batch: Batch) -> Batch:
        """The batch with its times, if anything needs them."""
        self._look_for_uneven_rows(batch)
        if not (self._settings.every or self._settings.incidents):
            return batch
        found = None if batch.timestamps is None else instants(batch.timestamps)
        if found is None and self._settings.every:
            if batch.timestamps is None:
                raise ValueError("--every needs a column of times (see --time)")
            return batch  # they may be counts of seconds
        if found is None:
            found = np.full(len(batch.values), self._arrival(batch))
        self._hear(times.read(found, self._zone).seconds)
        return dataclasses.replace(batch, times=found)

    def count(self, events: Events) -> None:
        self._skipped.update(events.trace.skipped)

    @contextmanager
    def watching(self, pipeline: Pipeline, write: Callable[[Events], None]) -> Iterator[None]:
        """Write the silences that begin while a pipe is read, or that the feed ends in."""
        done = threading.Event()

        def beat() -> None:
            while not done.wait(_BEAT):
                with self.lock:
                    if self._is_merged and (now := self._clock.now()) is not None:
                        write(pipeline.advance_to(now))

        thread = threading.Thread(target=_quietly, args=[beat], daemon=True)
        if self._settings.incidents and self.is_pipe:
            thread.start()
        try:
            yield
        finally:
            done.set()
            if thread.is_alive():
                thread.join()
        now = self._clock.now()
        if self._settings.incidents and self._is_merged and now and len(pipeline.detectors) > 1:
            write(pipeline.advance_to(min(now, self._span[1])))
        self._remark()

    def _arrival(self, batch: Batch) -> float:
        """Rows with no times of their own take the wall clock's, once they are seen to be live."""
        if self._trickles < _TRICKLES:
            is_trickle = self.is_pipe and len(batch.values) <= _TRICKLE
            self._trickles = self._trickles + 1 if is_trickle else 0
            return np.nan
        return time.time() // _BEAT * _BEAT

    def _hear(self, seconds: Array) -> None:
        seconds = seconds[~np.isnan(seconds)]
        if len(seconds) > 2 and not self.is_pipe:
            # A file that gives one series after another says nothing of the time for them all.
            first, last = min(self._span[0], seconds.min()), max(self._span[1], seconds.max())
            behind = np.maximum.accumulate(np.append(self._span[1], seconds))[1:] - seconds
            self._is_merged &= bool(behind.max() <= 0.1 * (last - first))
        if len(seconds):
            self._span = min(self._span[0], seconds.min()), max(self._span[1], seconds.max())
            self._clock.hear(seconds[-2:])

    def _look_for_uneven_rows(self, batch: Batch) -> None:
        """Keep the times of the first series."""
        if self._looked >= _LOOKS_AT or not batch.timestamps:
            return
        if batch.keys and not self._looked:
            self._key = batch.keys[0]
        rows = zip(batch.timestamps[:_LOOKS_AT], batch.keys or [None] * _LOOKS_AT, strict=False)
        found = instants([timestamp for timestamp, key in rows if key == self._key])
        self._looked += len(batch.values)
        if found is not None:
            self._seen.append(times.read(found, self._zone).seconds)
        if self._looked >= _LOOKS_AT:
            self._remark_on_uneven_rows()

    def _remark(self) -> None:
        self._remark_on_uneven_rows()
        if counts := [f"{count:,} {_REASONS[why]}" for why, count in self._skipped.items()]:
            self._say(f"some rows were not weighed: {', '.join(counts)}")

    def _remark_on_uneven_rows(self) -> None:
        waits, self._seen = np.diff(np.concatenate(self._seen)), [np.empty(0)]
        usual = float(np.median(waits[waits > 0])) if (waits > 0).any() else 0.0
        uneven = np.count_nonzero(np.abs(waits - usual) > 0.5 * usual)
        if uneven and usual < times.DAY:  # trading days and months are steps in their own right
            self._say(
                f"the rows are uneven: {uneven:,} of {len(waits):,} are not {_spelled(usual)} "
                f"after the last, yet each counts as one step (try --every {_spelled(usual)})"
            )


def _spelled(seconds: float) -> str:
    unit = next((unit for unit, size in _UNITS.items() if seconds >= 0.98 * size), "ms")
    return f"{max(round(seconds / _UNITS[unit], 1), 0.1):g}{unit}"


def _is_pipe(file: str | None) -> bool:
    if file in (None, "-"):
        return not sys.stdin.buffer.seekable()
    return not os.path.isfile(str(file))


def _quietly(work: Callable[[], None]) -> None:
    """If the output has closed, the next row will find that out too."""
    try:
        work()
    except BrokenPipeError:
        return
