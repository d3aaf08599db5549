"""Look for a series whose records come in two partitions, and so in no order."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping

from .client import Client
from .service import Service
from .state import PartitionState

SECONDS = 5
_RECORDS = 500
_LOOKS = 5


class Survey:
    """Workers share nothing, so each in turn samples the partitions that the others read."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._ends: dict[int, int] = {}  # at the last look, which was longest ago for the first
        self._misses: Counter[int] = Counter()
        self._due = 0.0

    def strays(
        self, client: Client, states: Mapping[int, PartitionState], partitions: int
    ) -> Iterator[tuple[str, int, int]]:
        """Series held here that have lately come elsewhere too, each with the two partitions."""
        others = [partition for partition in range(partitions) if partition not in states]
        holds_series = any(state.fleet for state in states.values())
        if not (holds_series and others) or time.monotonic() < self._due:
            return
        self._due, topic = time.monotonic() + SECONDS, self._service.topics.input
        turns = {partition: turn for turn, partition in enumerate(self._ends)}
        there = min(others, key=lambda partition: turns.get(partition, -1))
        end = client.ends(topic, [there])[there]
        start = max(self._ends.pop(there, 0), end - _RECORDS)
        self._ends[there] = start
        records = client.glance(topic, there, start)[:_RECORDS] if start < end else []
        # Nothing may have come because the broker was slow, or because there are only markers.
        self._misses[there] = 0 if records or start >= end else self._misses[there] + 1
        if self._misses[there] % _LOOKS == 0:
            self._ends[there] = end
        readings = (each for record in records for each in self._service.reader.read(record))
        for key in {each[0] for each in readings if not isinstance(each, ValueError)}:
            yield from ((key, here, there) for here, state in states.items() if key in state.fleet)
