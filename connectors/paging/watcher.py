"""Run the pipeline over a query's ticks, and keep track of the series and their incidents."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from streamhsmm import Incident, ObservationError

from ..kafka import logs
from ..pipeline import Batch, Pipeline
from .metrics import WatchMetrics
from .output import Output
from .progress import Progress
from .prometheus import Samples

_SAMPLES_AT_ONCE = 4096


class Watcher:
    """Absences are looked for at each tick, so a replay, catching up and the present agree.

    `seconds` gives a tick's time. A series is forgotten after `expire_after` absent ticks.
    """

    def __init__(
        self,
        progress: Progress,
        output: Output,
        metrics: WatchMetrics,
        seconds: Callable[[int], float],
        max_series: int,
        expire_after: int,
    ) -> None:
        self.progress, self.output, self.metrics = progress, output, metrics
        self._seconds, self.max_series, self._expire_after = seconds, max_series, expire_after
        self.is_learning = False
        """While it is, nothing is written."""
        self._pipeline = Pipeline(progress.detectors)
        self._waiting: list[tuple[float, str, float]] = []  # each sample's value, key and time
        self._silent: set[str] = set()  # told of, and absent ever since
        self._warned: set[str] = set()
        metrics.series.set_function(lambda: len(progress.last_seen))
        metrics.reached.set_function(lambda: seconds(progress.reached or 0))

    def take(self, samples: Samples, first: int, last: int) -> None:
        last_seen = self.progress.last_seen
        for tick, keys, values in _by_tick(samples, first, last):
            if self._admit(tick, keys, values) < len(last_seen):
                self._notice_absences(tick)
            if len(self._waiting) >= _SAMPLES_AT_ONCE:
                self._flush()
        self._flush()
        self.progress.reached = last

    def end_learning(self) -> None:
        """Tell the incidents that are still open, but not of series that had gone by then."""
        self._pipeline.advance_to(self._seconds(self.progress.reached or 0))
        self._forget([str(each.key) for each in self.open_incidents() if each.kind == "silent"])
        self.is_learning = False
        self.tell(self.open_incidents())

    def open_incidents(self) -> list[Incident]:
        detectors = self.progress.detectors
        return [incident for key in detectors for incident in detectors.open_incidents(key)]

    def tell(self, incidents: list[Incident], **fields: object) -> None:
        self.output.write_marked(self._pipeline.unprompted(incidents), **fields)

    def _admit(self, tick: int, keys: list[str], values: list[float]) -> int:
        last_seen, now, before = self.progress.last_seen, self._seconds(tick), len(self._waiting)
        for key, value in zip(keys, values, strict=True):
            if key not in last_seen and len(last_seen) >= self.max_series:
                self._unused("new series are left out: see --max-series", key)
                continue
            if math.isinf(value):
                self._unused("infinite values count as gaps", key)
                value = math.nan
            last_seen[key] = tick
            self._silent.discard(key)
            self._waiting.append((value, key, now))
        return len(self._waiting) - before

    def _notice_absences(self, tick: int) -> None:
        now, last_seen = self._seconds(tick), self.progress.last_seen
        absent = [key for key, seen in last_seen.items() if seen < tick]
        if not self.is_learning and not self._silent.issuperset(absent):
            self._flush()
            silences = self._pipeline.advance_to(now, absent)
            self._silent.update(str(incident.key) for incident in silences.incidents)
            self.output.write(None, silences)
        if gone := [key for key in absent if last_seen[key] <= tick - self._expire_after]:
            self._flush()
            if not self.is_learning:
                self.output.write_marked(self._pipeline.closing(gone, now), expired=True)
            self._forget(gone)

    def _flush(self) -> None:
        if not self._waiting:
            return
        values, keys, times = map(list, zip(*self._waiting, strict=True))
        batch, self._waiting = Batch(np.array(values), keys, times), []
        while True:
            try:
                events = self._pipeline.process(batch)
                break
            except ObservationError as error:
                if error.position is None or np.isnan(batch.values[error.position]):
                    raise
                batch.values[error.position] = np.nan
                self._unused("values that the model refuses count as gaps", keys[error.position])
        if not self.is_learning:
            self.output.write(batch, events)

    def _unused(self, reason: str, key: str) -> None:
        self.metrics.unused.inc()
        if reason not in self._warned:
            self._warned.add(reason)
            logs.warning(reason, first=key)

    def _forget(self, keys: list[str]) -> None:
        for key in keys:
            del self.progress.last_seen[key]
            del self.progress.detectors[key]
            self._silent.discard(key)


def _by_tick(
    samples: Samples, first: int, last: int
) -> Iterator[tuple[int, list[str], list[float]]]:
    """Every tick, with its samples in the order of their keys."""
    keys = sorted(samples)
    ticks, values = (np.concatenate([[], *(samples[key][i] for key in keys)]) for i in (0, 1))
    owners = np.repeat(np.array(keys, object), [len(samples[key][0]) for key in keys])
    order = np.argsort(ticks, kind="stable")
    bounds = np.searchsorted(ticks[order], np.arange(first, last + 2))
    for tick, start, stop in zip(range(first, last + 1), bounds, bounds[1:], strict=False):
        yield tick, owners[order[start:stop]].tolist(), values[order[start:stop]].tolist()
