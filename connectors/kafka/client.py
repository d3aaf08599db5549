"""What the service needs of a Kafka client. Two libraries stand behind this."""

import base64
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from typing import Any, NamedTuple, Protocol

import msgspec

from .guard import GRACE_SECONDS, Guard
from .guard import BrokerError as BrokerError
from .settings import ClientSettings

CONNECT_SECONDS = 10
TRANSACTION_RECORDS = 10_000
POLL_RECORDS = 4 * TRANSACTION_RECORDS  # so that a worker with a backlog can overlap transactions
POLL_SECONDS = 0.5

# A broker looks for abandoned transactions every ten seconds, and readers wait behind them.
_ABORT_DELAY = 15


class DeniedError(ValueError):
    """The broker's ACLs do not allow this."""


class SettingError(ValueError):
    """The broker, or its policy, does not allow a topic such settings."""


class Topic(NamedTuple):
    id: str | None
    """As Kafka's tools show it. A topic that is made again has another. None before Kafka 2.8."""
    partitions: int
    replicas: int


def topic_id(raw: bytes) -> str | None:
    return base64.urlsafe_b64encode(raw).decode().rstrip("=") if any(raw) else None


class Record(msgspec.Struct, frozen=True, gc=False):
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


class Commit(NamedTuple):
    """Where a group stands in a partition."""

    offset: int | None = None
    note: str = ""
    """That of the member which committed it. Kafka's tools leave none."""


class Member(Protocol):
    """A consumer in a group, with the transactional producer that commits for it."""

    assignment: list[int] | None
    """A new list after every rebalance, and None during one. Only `poll` changes it."""

    def poll(self) -> Mapping[int, Sequence[Record]]:
        """The next committed records of each partition, after a short wait at most."""

    def position(self, partition: int) -> int | None:
        """The offset that `poll` has reached, if it is known."""

    def committed(self, partition: int) -> Commit:
        """The group's offset, once no open transaction can still change it."""

    def commit(self, parcels: Sequence[Parcel], offsets: Mapping[int, int]) -> None:
        """Write all of this or none. After an error, which it was is not known."""

    def rejoin(self) -> None:
        """Have the group share its partitions out anew."""


class Client(ABC):
    """After a `BrokerError`, close it and connect again.

    No call waits much longer than `settings.timeout` for an answer, or for more than a few
    seconds once `stopping` is set.
    """

    def __init__(self, settings: ClientSettings, stopping: threading.Event) -> None:
        self.settings, self._stopping = settings, stopping
        self._guards: list[tuple[Guard, Callable[[Any], object]]] = []

    @abstractmethod
    def describe(self, topic: str) -> Topic | None:
        """None if there is no such topic."""

    def partition_count(self, topic: str) -> int:
        """Zero if there is no such topic."""
        return found.partitions if (found := self.describe(topic)) else 0

    @abstractmethod
    def topic_config(self, topic: str) -> dict[str, str]: ...

    @abstractmethod
    def create_topic(
        self, topic: str, partitions: int, config: Mapping[str, str], replicas: int | None = None
    ) -> None:
        """It is no error if another worker got there first. None is the broker's own number."""

    @abstractmethod
    def add_partitions(self, topic: str, total: int) -> None:
        """It is no error if another worker got there first."""

    @abstractmethod
    def assigned(self, group: str) -> set[int] | None:
        """The partitions that the group's members hold, or None during a rebalance."""

    @abstractmethod
    def ends(self, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        """Each partition's next offset, counting the records of open transactions."""

    @abstractmethod
    def append(self, topic: str, value: bytes, key: bytes | None = None) -> int:
        """Write one record to partition 0, outside any transaction, and return its offset."""

    @abstractmethod
    def join(self, group: str, topic: str, note: str = "") -> Member:
        """The note goes with each offset that the member commits."""

    def close(self) -> None:
        """Leave the group too."""
        guards, self._guards = self._guards, []
        futures.wait([guard.release(close) for guard, close in guards], GRACE_SECONDS)

    def _guarded(self, role: str, make: Callable[[], Any], close: Callable[[Any], object]) -> Guard:
        """One of the library's clients, to be closed along with this one."""
        # The library's own time-out comes first where it works, since that names the cause.
        guard = Guard(role, self.settings.timeout + 2, self._stopping)
        self._guards.append((guard, close))
        guard.make(make, CONNECT_SECONDS + self.settings.timeout)
        return guard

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

    def glance(self, topic: str, partition: int, start: int) -> list[Record]:
        """Some committed records from `start` on, if they come within a short wait."""
        fetches, deadline = self._fetches(topic, partition, start), time.monotonic() + POLL_SECONDS
        while not (records := next(fetches)[0]) and time.monotonic() < deadline:
            pass
        return records

    def attempts(self, task: str, longer: float = 0) -> Iterator[None]:
        """Loop over this to try something until time runs out."""
        deadline = time.monotonic() + self.settings.timeout + _ABORT_DELAY + longer
        while time.monotonic() < deadline and not self._stopping.is_set():
            yield
        raise BrokerError(f"timed out {task}")
