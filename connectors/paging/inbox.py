"""The notices that wait for delivery, and the incidents that are still open."""

import itertools
import threading
from abc import ABC, abstractmethod
from collections import deque

from ..kafka import logs
from .metrics import NotifyMetrics
from .notices import Notice

MOST_WAITING = 100_000  # then no more is read, and the writer or the topic holds the rest
WAIT_SECONDS = 0.2


class Inbox(ABC):
    """A source of notices. It may be filled from another thread."""

    def __init__(self, metrics: NotifyMetrics, min_severity: float) -> None:
        self.has_ended = False
        self.next_repeat = 0.0
        """When what is firing is due to be sent again, by `time.monotonic`."""
        self._metrics, self._min_severity = metrics, min_severity
        self._waiting: deque[Notice] = deque()
        self._firing: dict[object, Notice] = {}
        self._changed = threading.Condition()
        metrics.waiting.set_function(self.__len__)
        metrics.firing.set_function(lambda: len(self._firing))

    @abstractmethod
    def poll(self) -> None:
        """Take in what has come, after a short wait at most."""

    @abstractmethod
    def delivered(self, count: int) -> None:
        """Let go of the first notices for good."""

    @abstractmethod
    def close(self) -> None: ...

    def __len__(self) -> int:
        return len(self._waiting)

    def first(self, count: int) -> list[Notice]:
        with self._changed:
            return list(itertools.islice(self._waiting, count))

    def firing(self) -> list[Notice]:
        with self._changed:
            return list(self._firing.values())

    def _is_news(self, notice: Notice | None) -> bool:
        """Whether it is to be sent. This keeps track of what is firing."""
        if notice is None:
            return False
        severity = notice.event["severity"]
        if severity is not None and severity < self._min_severity:
            return False
        known = self._firing.pop(notice.subject, None)
        if notice.is_firing:
            self._firing[notice.subject] = notice
        return not (notice.is_firing and known and known.identity == notice.identity)

    def _skip(self, error: ValueError, **place: int) -> None:
        self._metrics.skipped.inc()
        logs.warning("input skipped", reason=str(error), **place)
