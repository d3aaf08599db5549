"""Notices from the service's topic. An offset is committed only once its notice is delivered."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator

from ..kafka import logs
from ..kafka.client import BrokerError, Client, Member
from ..web import Backoff
from .inbox import MOST_WAITING, WAIT_SECONDS, Inbox
from .metrics import NotifyMetrics
from .notices import Notice


class TopicInbox(Inbox):
    """After any failure it connects again, and reads again what was not committed.

    The group's consumer only shows how far each partition goes. Records are read apart from it, so
    that it can stay in its group however long a delivery takes.
    """

    def __init__(
        self,
        connect: Callable[[], Client],
        topic: str,
        group: str,
        metrics: NotifyMetrics,
        min_severity: float,
    ) -> None:
        super().__init__(metrics, min_severity)
        self._connect, self._topic, self._group = connect, topic, group
        self._session: tuple[Client, Member] | None = None
        self._assignment: list[int] | None = None
        self._places: deque[tuple[int, int]] = deque()  # each waiting notice's partition and offset
        self._read_to: dict[int, int] = {}
        self._ends: dict[int, int] = {}
        self._backoff, self._next_try = Backoff(), 0.0
        self._session = self._join()  # a broker that never answered is not waited for

    def poll(self) -> None:
        if time.monotonic() < self._next_try:
            time.sleep(WAIT_SECONDS)
            return
        with self._interruptible():
            client, member = self._session = self._session or self._join()
            for partition, records in member.poll().items():
                if records:
                    if records[0].offset < self._ends.get(partition, 0):  # as in a topic made again
                        self._assignment = None
                    self._ends[partition] = records[-1].offset + 1
            if member.assignment is None:
                self._drop_waiting()
                return
            if member.assignment is not self._assignment:
                self._take_over(client, member, member.assignment)
            for partition, start in self._read_to.items():
                end = min(self._ends.get(partition, 0), start + MOST_WAITING - len(self))
                for offset, notice in self._news(client, partition, start, end):
                    self._waiting.append(notice)
                    self._places.append((partition, offset))
                self._read_to[partition] = max(start, end)
            self._backoff.reset()

    def delivered(self, count: int) -> None:
        offsets = {}
        for _ in range(count):
            self._waiting.popleft()
            partition, offset = self._places.popleft()
            offsets[partition] = offset + 1
        assert self._session  # nothing waits without one
        with self._interruptible():
            self._session[1].commit([], offsets)

    def close(self) -> None:
        if self._session:
            self._session[0].close()
        self._session = None

    def _join(self) -> tuple[Client, Member]:
        with contextlib.ExitStack() as on_failure:
            client = on_failure.enter_context(contextlib.closing(self._connect()))
            if not client.partition_count(self._topic):
                raise ValueError(f"there is no topic {self._topic}: `serve` needs --emit incidents")
            member = client.join(self._group, self._topic)
            on_failure.pop_all()
        return client, member

    def _take_over(self, client: Client, member: Member, assignment: list[int]) -> None:
        """What was delivered is read too, for the incidents that are still open."""
        self._drop_waiting()
        ends = client.ends(self._topic, assignment) if assignment else {}
        self._ends = {p: min(self._ends.get(p, 0), end) for p, end in ends.items()}
        self._firing, self._read_to = {}, {}
        for partition in assignment:
            committed = member.committed(partition).offset or 0
            if committed > ends[partition]:  # the topic was made again
                committed = 0
            deque(self._news(client, partition, 0, committed), maxlen=0)
            self._read_to[partition] = committed
        self._assignment, self.next_repeat = assignment, 0.0
        logs.info("assigned", partitions=assignment, firing=len(self._firing))

    def _news(
        self, client: Client, partition: int, start: int, end: int
    ) -> Iterator[tuple[int, Notice]]:
        for record in client.read(self._topic, partition, start, end):
            try:
                notice = Notice.parse(record.value or b"")
            except ValueError as error:
                self._skip(error, partition=partition, offset=record.offset)
            else:
                if notice and self._is_news(notice):
                    yield record.offset, notice

    def _drop_waiting(self) -> None:
        self._waiting.clear()
        self._places.clear()
        self._assignment = None

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[None]:
        """What is firing is kept, so that an outage of Kafka resolves no alert."""
        try:
            yield
        except BrokerError as error:
            logs.warning("interrupted", reason=str(error))
            self.close()
            self._drop_waiting()
            self._next_try = time.monotonic() + self._backoff.pause()
