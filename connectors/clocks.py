"""Tell the time by a live feed's own clock, which goes on while nothing arrives."""

import collections
import math
import time
from collections.abc import Iterable


class FeedClock:
    """The latest records' times, each carried on by the wall clock since it arrived.

    It takes two records to move it forward, so that one from the future silences no one.
    """

    def __init__(self) -> None:
        self._leads: collections.deque[float] = collections.deque(maxlen=2)

    def hear(self, seconds: Iterable[float]) -> None:
        now = time.monotonic()
        self._leads.extend(each - now for each in seconds if not math.isnan(each))

    def now(self) -> float | None:
        return min(self._leads) + time.monotonic() if self._leads else None
