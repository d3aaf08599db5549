"""When `watch` asks, waits, saves and tries again."""

import threading
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from streamhsmm import Incident

from ..kafka import logs
from ..web import Backoff, RequestError
from .labels import key_of
from .notices import written
from .prometheus import RangeQuery
from .watcher import Watcher

OUTAGE_SECONDS = 300  # longer than a restart of the server
REMIND_SECONDS = 300  # well within an alert's lease

_TRIES_ONCE = 4
_SAVING_SHARE = 0.05  # of all time, which only a large fleet reaches


@dataclass(frozen=True)
class Plan:
    history: int
    """In ticks."""
    delay: float
    state: Path | None
    replay: bool
    once: bool


class Schedule:
    """Events are written before the state that follows them, so a crash repeats and never skips."""

    def __init__(
        self, query: RangeQuery, watcher: Watcher, plan: Plan, stopping: threading.Event
    ) -> None:
        self._query, self._watcher, self._plan, self._stopping = query, watcher, plan, stopping
        self._progress, self._output = watcher.progress, watcher.output
        self._has_started = False
        self._next_reminder = self._next_save = 0.0

    def run(self) -> None:
        backoff, failures, answered = Backoff(), 0, time.monotonic()
        while not self._stopping.is_set():
            self._remind()
            try:
                has_caught_up = self._step()
            except RequestError as error:
                failures += 1
                is_hopeless = error.is_refusal and not self._has_started
                if is_hopeless or (self._plan.once and failures == _TRIES_ONCE):
                    raise
                self._watcher.metrics.failures.inc()
                pause = backoff.pause(error.retry_after)
                logs.warning("query failed", reason=str(error), retry_in=round(pause, 1))
                if time.monotonic() - answered >= OUTAGE_SECONDS:
                    self._begin_outage(time.monotonic() - answered)
            else:
                self._end_outage()
                if has_caught_up and self._plan.once:
                    break
                backoff.reset()
                pause = self._until_next_tick() if has_caught_up else 0
                failures, answered = 0, time.monotonic() + pause
                if time.monotonic() >= self._next_save:
                    self._save()
            self._wait(pause)
        self._save()

    def _step(self) -> bool:
        """Take in one reply, and tell whether that reached the present."""
        query, watcher, progress = self._query, self._watcher, self._progress
        if not self._has_started:
            self._start()
        assert progress.reached is not None
        present = query.tick_at(query.now() - self._plan.delay)
        if progress.reached < present:
            first = progress.reached + 1
            samples, last = query.fetch(first, present)
            watcher.take(samples, first, last)
        if watcher.is_learning:
            logs.info("learning", reached=written(query.seconds(progress.reached)))
            if progress.reached >= present:
                watcher.end_learning()
                logs.info("watching", series=len(progress.last_seen))
        return progress.reached >= present

    def _start(self) -> None:
        query, watcher, progress = self._query, self._watcher, self._progress
        if not (count := query.check()):
            logs.warning("the query gives no series at present")
        if progress.reached is not None:
            logs.info("resuming", after=written(query.seconds(progress.reached)), series=count)
        elif count > watcher.max_series:
            raise ValueError(f"the query gives {count} series: aggregate, or raise --max-series")
        else:
            present = query.tick_at(query.now() - self._plan.delay)
            progress.reached = max(present - self._plan.history, 0)
            watcher.is_learning = not self._plan.replay
        self._has_started = True

    def _until_next_tick(self) -> float:
        due = self._query.seconds((self._progress.reached or 0) + 1) + self._plan.delay
        return min(max(due - self._query.now(), 0.01), self._query.seconds(1))

    def _wait(self, seconds: float) -> None:
        """A reader that has gone is noticed at once, so that the whole pipe can be restarted."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0 and not self._stopping.wait(min(left, 0.25)):
            self._output.check()
            self._remind()

    def _remind(self) -> None:
        """For a reader that has started since these incidents began."""
        if time.monotonic() >= self._next_reminder:
            self._next_reminder = time.monotonic() + REMIND_SECONDS
            incidents = [] if self._watcher.is_learning else self._watcher.open_incidents()
            self._watcher.tell([*self._outage(), *incidents], event="ongoing")

    def _outage(self) -> list[Incident]:
        """No series can be judged without the server, so its own silence is an incident."""
        if self._progress.outage is None:
            return []
        query, (began, told) = self._query, self._progress.outage
        key = key_of("Prometheus", {"server": query.server.name, "query": query.text})
        waits, times = (query.seconds(1), float(told - began)), (_moment(began), _moment(told))
        return [Incident("silent", 0, 0, 0, *waits, 1.0, *times, key)]

    def _begin_outage(self, lasted: float) -> None:
        if self._progress.outage is None:
            now = self._query.now()
            self._progress.outage = round(now - lasted), round(now)
            self._watcher.tell(self._outage())
            self._save()

    def _end_outage(self) -> None:
        for incident in self._outage():
            now = _moment(round(self._query.now()))
            self._watcher.tell([replace(incident, resolved_at=0, resolved_time=now)])
            self._progress.outage = None

    def _save(self) -> None:
        if self._plan.state and self._progress.reached and not self._watcher.is_learning:
            self._output.check()  # what a dead reader left in the pipe must be written again
            began = time.monotonic()
            self._progress.save(self._plan.state)
            self._next_save = began + (time.monotonic() - began) / _SAVING_SHARE


def _moment(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
