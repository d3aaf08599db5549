"""Tell the time by a live feed's own clock, which goes on while nothing arrives."""

import collections
import math
import time
from collections.abc import Iterable


class FeedClock:
    """The latest records' times, each carried on by the wall clock since it arrived.

    It takes two records to move it forward, so that one from the future silences no one.
    """

    def __init__(self, latest: float | None = None) -> None:
        self._heard: collections.deque[tuple[float, float]] = collections.deque(maxlen=2)
        self.hear([] if latest is None else [latest])

    def hear(self, seconds: Iterable[float]) -> None:
        arrival = time.monotonic()
        self._heard.extend((each, arrival) for each in seconds if not math.isnan(each))

    @property
    def latest(self) -> float | None:
        """By the records alone."""
        return min((seconds for seconds, _ in self._heard), default=None)

    def now(self) -> float | None:
        now = time.monotonic()
        return min((seconds + now - arrival for seconds, arrival in self._heard), default=None)
