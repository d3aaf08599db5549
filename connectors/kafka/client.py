"""What the service needs of a Kafka client. Two libraries stand behind this."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from .settings import ClientSettings

CONNECT_SECONDS = 10
POLL_RECORDS = 10_000
POLL_SECONDS = 0.5

# A broker looks for abandoned transactions every ten seconds, and readers wait behind them.
_ABORT_DELAY = 15


class BrokerError(ConnectionError):
    """Connecting again may mend this. What it cannot mend is a `ValueError`."""


class Record(NamedTuple):
    offset: int
    timestamp: int
    """Kafka's own, in milliseconds."""
    key: bytes | None
    value: bytes | None


class Parcel(NamedTuple):
    """Records to write to one partition."""

    topic: str
    partition: int
    keys: Sequence[bytes | None]
    values: Sequence[bytes | None]


class Member(Protocol):
    """A consumer in a group, with the transactional producer that commits for it."""

    assignment: list[int] | None
    """A new list after every rebalance, and None during one. Only `poll` changes it."""

    def poll(self) -> Mapping[int, Sequence[Record]]:
        """The next committed records of each partition, after a short wait at most."""

    def position(self, partition: int) -> int | None:
        """The offset that `poll` has reached, if it is known."""

    def committed(self, partition: int) -> int | None:
        """The group's offset, once no open transaction can still change it."""

    def commit(self, parcels: Sequence[Parcel], offsets: Mapping[int, int]) -> None:
        """Write all of this or none. After an error, which it was is not known."""


class Client(ABC):
    """After a `BrokerError`, close it and connect again. Setting `stopping` ends long waits."""

    def __init__(self, settings: ClientSettings, stopping: threading.Event) -> None:
        self.settings, self._stopping = settings, stopping

    @abstractmethod
    def partition_count(self, topic: str) -> int:
        """Zero if there is no such topic."""

    @abstractmethod
    def topic_config(self, topic: str) -> dict[str, str]: ...

    @abstractmethod
    def create_topic(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        """It is no error if another worker got there first."""

    @abstractmethod
    def ends(self, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        """Each partition's next offset, counting the records of open transactions."""

    @abstractmethod
    def append(self, topic: str, value: bytes) -> int:
        """Write one record to partition 0, outside any transaction, and return its offset."""

    @abstractmethod
    def join(self, group: str, topic: str) -> Member: ...

    @abstractmethod
    def close(self) -> None:
        """Leave the group too."""

    @abstractmethod
    def _fetches(
        self, topic: str, partition: int, start: int
    ) -> Iterator[tuple[list[Record], int]]:
        """Committed records without end, each lot with the position reached. Lots may be empty."""

    def read(self, topic: str, partition: int, start: int, end: int) -> Iterator[Record]:
        """The committed records in a range. This waits for its open transactions to end."""
        if start >= end:
            return
        fetches, position = self._fetches(topic, partition, start), start
        while position < end:
            for _ in self.attempts(f"reading partition {partition} of {topic}"):
                records, reached = next(fetches)
                yield from (record for record in records if record.offset < end)
                if reached > position:
                    position = reached
                    break

    def attempts(self, task: str) -> Iterator[None]:
        """Loop over this to try something until time runs out."""
        deadline = time.monotonic() + self.settings.timeout + _ABORT_DELAY
        while time.monotonic() < deadline and not self._stopping.is_set():
            yield
        raise BrokerError(f"timed out {task}")
