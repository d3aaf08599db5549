"""The client interface on confluent-kafka."""

import contextlib
import logging
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec

from .client import CONNECT_SECONDS, POLL_RECORDS, POLL_SECONDS, BrokerError, Client, Parcel, Record
from .settings import ClientSettings

_COMMON = {"allow.auto.create.topics": False, "logger": logging.getLogger("kafka")}
_CONSUMING = {
    "enable.auto.commit": False,
    "fetch.queue.backoff.ms": 10,
    "isolation.level": "read_committed",
    "queued.max.messages.kbytes": 1 << 14,
}
_PRODUCING = {"enable.idempotence": True, "queue.buffering.max.messages": 1_000_000}
_PERMANENT = {
    KafkaError._AUTHENTICATION,
    KafkaError._INVALID_ARG,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.FENCED_INSTANCE_ID,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
}

# The library warns of each setting that is for another role, and one set serves all roles here.
logging.getLogger("kafka").addFilter(lambda entry: "CONFWARN" not in entry.getMessage())


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except KafkaException as exception:
        error = exception.args[0]
        raise (ValueError if error.code() in _PERMANENT else BrokerError)(error.str()) from None


@contextlib.contextmanager
def _unless(*codes: int) -> Iterator[None]:
    try:
        yield
    except KafkaException as exception:
        if exception.args[0].code() not in codes:
            raise


class ConfluentClient(Client):
    @_translated()
    def __init__(self, settings: ClientSettings, stopping: threading.Event) -> None:
        super().__init__(settings, stopping)
        self._opened = contextlib.ExitStack()
        self._reader: Any = None
        self._writer: Any = None
        self._admin = AdminClient(_COMMON | settings.values | {"error_cb": _raise_if_permanent})
        self._await_broker()

    @_translated()
    def consumer(self, options: Mapping[str, Any]) -> Any:
        consumer = Consumer({**_COMMON, **_CONSUMING, **self.settings.values, **options})
        self._opened.callback(_close, consumer)
        return consumer

    @_translated()
    def producer(self, options: Mapping[str, Any]) -> Any:
        producer = Producer({**_COMMON, **_PRODUCING, **self.settings.values, **options})
        self._opened.callback(producer.purge, blocking=False)
        return producer

    @_translated()
    def partition_count(self, topic: str) -> int:
        found = self._admin.list_topics(topic, self.settings.timeout).topics[topic]
        if found.error and found.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
            raise KafkaException(found.error)
        return len(found.partitions)

    @_translated()
    def topic_config(self, topic: str) -> dict[str, str]:
        wanted = [ConfigResource("topic", topic)]
        (found,) = self._ask(self._admin.describe_configs, wanted).values()
        return {name: entry.value for name, entry in found.items()}

    @_translated()
    def create_topic(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        with _unless(KafkaError.TOPIC_ALREADY_EXISTS):
            self._ask(self._admin.create_topics, [NewTopic(topic, partitions, config=dict(config))])

    @_translated()
    def ends(self, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        wanted = {TopicPartition(topic, partition): OffsetSpec.latest() for partition in partitions}
        level = IsolationLevel.READ_UNCOMMITTED
        found = self._ask(self._admin.list_offsets, wanted, isolation_level=level) if wanted else {}
        return {place.partition: end.offset for place, end in found.items()}

    @_translated()
    def append(self, topic: str, value: bytes) -> int:
        self._writer = self._writer or self.producer({})
        receipts = []
        self._writer.produce(topic, value, partition=0, on_delivery=lambda _, m: receipts.append(m))
        if self._writer.flush(self.settings.timeout):
            raise BrokerError(f"timed out writing to {topic}")
        if receipts[0].error():
            raise KafkaException(receipts[0].error())
        return int(receipts[0].offset())

    def join(self, group: str, topic: str) -> "_Member":
        return _Member(self, group, topic)

    def close(self) -> None:
        self._opened.close()

    def _fetches(
        self, topic: str, partition: int, start: int
    ) -> Iterator[tuple[list[Record], int]]:
        # The library demands a group, but a reader that never commits does not use it.
        self._reader = self._reader or self.consumer(
            {"group.id": topic, "auto.offset.reset": "earliest", "enable.partition.eof": True}
            | {"fetch.wait.max.ms": 20}
        )
        reader, position = self._reader, start
        with _translated():
            reader.assign([TopicPartition(topic, partition, start)])
            try:
                while True:
                    records = []
                    for message in _messages(reader):
                        if message.error():  # the end of what is committed
                            position = message.offset()
                        else:
                            records.append(_record(message))
                            position = message.offset() + 1
                    yield records, position
            finally:
                with contextlib.suppress(RuntimeError):  # closed already
                    reader.unassign()

    def _ask(self, request: Any, subjects: Any, **options: Any) -> dict[Any, Any]:
        self._admin.poll(0)  # hands over its log
        answers = request(subjects, request_timeout=self.settings.timeout, **options)
        return {subject: answer.result() for subject, answer in answers.items()}

    def _await_broker(self) -> None:
        """A refused login reaches only the error callback, and would pass for a time-out."""
        deadline = time.monotonic() + CONNECT_SECONDS
        while time.monotonic() < deadline and not self._stopping.is_set():
            with _unless(KafkaError._TRANSPORT, KafkaError._TIMED_OUT):
                self._admin.describe_cluster(request_timeout=1).result()
                return
            self._admin.poll(0.1)
        raise BrokerError(f"no answer from {self.settings.servers}")


class _Member:
    @_translated()
    def __init__(self, client: ConfluentClient, group: str, topic: str) -> None:
        self.assignment: list[int] | None = None
        self._client, self._topic = client, topic
        identity = client.settings.transactional_id(group)
        self._producer = client.producer({"transactional.id": identity})
        self._producer.init_transactions(client.settings.timeout)
        self._consumer = client.consumer({"group.id": group})
        self._consumer.subscribe([topic], on_assign=self._assigned, on_revoke=self._revoked)

    def _assigned(self, consumer: Any, places: list[Any]) -> None:
        self._generation = consumer.consumer_group_metadata()
        self.assignment = sorted(place.partition for place in places)

    def _revoked(self, consumer: Any, places: list[Any]) -> None:
        self.assignment = None

    @_translated()
    def poll(self) -> dict[int, list[Record]]:
        records = defaultdict(list)
        for message in _messages(self._consumer):
            records[message.partition()].append(_record(message))
        return records

    @_translated()
    def position(self, partition: int) -> int | None:
        return _offset(self._consumer.position([TopicPartition(self._topic, partition)]))

    @_translated()
    def committed(self, partition: int) -> int | None:
        places, offset = [TopicPartition(self._topic, partition)], None
        for _ in self._client.attempts(f"waiting for the offset of partition {partition}"):
            with _unless(KafkaError._TIMED_OUT, KafkaError.UNSTABLE_OFFSET_COMMIT):
                offset = _offset(self._consumer.committed(places, POLL_SECONDS))
                break
        return offset

    @_translated()
    def commit(self, parcels: Sequence[Parcel], offsets: Mapping[int, int]) -> None:
        producer, timeout = self._producer, self._client.settings.timeout
        producer.poll(0)
        producer.begin_transaction()
        for topic, partition, keys, values in parcels:
            for key, value in zip(keys, values, strict=True):
                producer.produce(topic, value, key, partition)
        reached = [TopicPartition(self._topic, *place) for place in offsets.items()]
        producer.send_offsets_to_transaction(reached, self._generation, timeout)
        producer.commit_transaction(timeout)


def _messages(consumer: Any) -> list[Any]:
    """Wait for one message only, and take along those that are already here."""
    first = consumer.poll(POLL_SECONDS)
    messages = [] if first is None else [first, *consumer.consume(POLL_RECORDS - 1, 0)]
    for message in messages:
        if (error := message.error()) and error.code() != KafkaError._PARTITION_EOF:
            raise KafkaException(error)
    return messages


def _record(message: Any) -> Record:
    return Record(message.offset(), message.timestamp()[1], message.key(), message.value())


def _offset(places: list[Any]) -> int | None:
    (place,) = places
    if place.error:
        raise KafkaException(place.error)
    return int(place.offset) if place.offset >= 0 else None


def _raise_if_permanent(error: Any) -> None:
    if error.code() in _PERMANENT:
        raise KafkaException(error)


def _close(consumer: Any) -> None:
    with contextlib.suppress(KafkaException):
        consumer.close()
