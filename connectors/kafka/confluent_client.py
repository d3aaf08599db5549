"""The client interface on confluent-kafka."""

import contextlib
import logging
import struct
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from confluent_kafka import (
    Consumer,
    ConsumerGroupState,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Producer,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewPartitions, NewTopic, OffsetSpec

from .client import (
    CONNECT_SECONDS,
    POLL_RECORDS,
    POLL_SECONDS,
    BrokerError,
    Client,
    Commit,
    DeniedError,
    Parcel,
    Record,
    SettingError,
    Topic,
    topic_id,
)
from .guard import Guard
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
    KafkaError._AUTHENTICATION: ValueError,
    KafkaError._INVALID_ARG: ValueError,
    KafkaError.FENCED_INSTANCE_ID: ValueError,
    KafkaError.INVALID_SESSION_TIMEOUT: ValueError,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: DeniedError,
    KafkaError.GROUP_AUTHORIZATION_FAILED: DeniedError,
    KafkaError.TOPIC_AUTHORIZATION_FAILED: DeniedError,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: DeniedError,
    KafkaError.INVALID_CONFIG: SettingError,
    KafkaError.INVALID_REPLICATION_FACTOR: SettingError,
    KafkaError.POLICY_VIOLATION: SettingError,
}

# The library warns of each setting that is for another role, and one set serves all roles here.
logging.getLogger("kafka").addFilter(lambda entry: "CONFWARN" not in entry.getMessage())


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except KafkaException as exception:
        error = exception.args[0]
        raise _PERMANENT.get(error.code(), BrokerError)(error.str()) from None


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
        self._reader: Guard | None = None
        self._writer: Guard | None = None
        config = _COMMON | settings.values | {"error_cb": _raise_if_permanent}
        try:
            self._admin = self._guarded("admin client", lambda: AdminClient(config), lambda _: None)
            self._await_broker()
        except BaseException:
            self.close()
            raise

    @_translated()
    def consumer(self, options: Mapping[str, Any]) -> Guard:
        config = {**_COMMON, **_CONSUMING, **self.settings.values, **options}
        return self._guarded("consumer", lambda: Consumer(config), lambda made: made.close())

    @_translated()
    def producer(self, options: Mapping[str, Any]) -> Guard:
        config = {**_COMMON, **_PRODUCING, **self.settings.values, **options}
        return self._guarded(
            "producer", lambda: Producer(config), lambda made: made.purge(blocking=False)
        )

    @_translated()
    def describe(self, topic: str) -> Topic | None:
        with _unless(KafkaError.UNKNOWN_TOPIC_OR_PART):
            (found,) = self._ask("describe_topics", TopicCollection([topic])).values()
            uuid = found.topic_id
            raw = struct.pack(
                ">qq", uuid.get_most_significant_bits(), uuid.get_least_significant_bits()
            )
            replicas = min((len(each.replicas) for each in found.partitions), default=0)
            return Topic(topic_id(raw), len(found.partitions), replicas)
        return None

    @_translated()
    def topic_config(self, topic: str) -> dict[str, str]:
        (found,) = self._ask("describe_configs", [ConfigResource("topic", topic)]).values()
        return {name: entry.value for name, entry in found.items()}

    @_translated()
    def create_topic(
        self, topic: str, partitions: int, config: Mapping[str, str], replicas: int | None = None
    ) -> None:
        wanted = NewTopic(topic, partitions, replicas or -1, config=dict(config))
        with _unless(KafkaError.TOPIC_ALREADY_EXISTS):
            self._ask("create_topics", [wanted])

    @_translated()
    def add_partitions(self, topic: str, total: int) -> None:
        with _unless(KafkaError.INVALID_PARTITIONS):
            self._ask("create_partitions", [NewPartitions(topic, total)])

    @_translated()
    def assigned(self, group: str) -> set[int] | None:
        (found,) = self._ask("describe_consumer_groups", [group]).values()
        if found.state != ConsumerGroupState.STABLE:
            return None
        shares = (member.assignment.topic_partitions for member in found.members)
        return {place.partition for share in shares for place in share}

    @_translated()
    def ends(self, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        wanted = {TopicPartition(topic, partition): OffsetSpec.latest() for partition in partitions}
        level = IsolationLevel.READ_UNCOMMITTED
        found = self._ask("list_offsets", wanted, isolation_level=level) if wanted else {}
        return {place.partition: end.offset for place, end in found.items()}

    @_translated()
    def append(self, topic: str, value: bytes, key: bytes | None = None) -> int:
        self._writer = self._writer or self.producer({})
        receipts = []
        self._writer.produce(topic, value, key, 0, on_delivery=lambda _, m: receipts.append(m))
        if self._writer.flush(self.settings.timeout):
            raise BrokerError(f"timed out writing to {topic}")
        if receipts[0].error():
            raise KafkaException(receipts[0].error())
        return int(receipts[0].offset())

    def join(self, group: str, topic: str, note: str = "") -> "_Member":
        return _Member(self, group, topic, note)

    def _fetches(
        self, topic: str, partition: int, start: int
    ) -> Iterator[tuple[list[Record], int]]:
        # The library demands a group, and asks the broker for it, though a reader never joins.
        self._reader = self._reader or self.consumer(
            {"group.id": self.settings.group, "auto.offset.reset": "earliest"}
            | {"enable.partition.eof": True, "fetch.wait.max.ms": 20}
        )
        reader, position = self._reader, start
        with _translated():
            reader.assign([TopicPartition(topic, partition, start)])
            try:
                while True:
                    records = []
                    for message in reader.run("reading", _messages):
                        if message.error():  # the end of what is committed
                            position = message.offset()
                        else:
                            records.append(_record(message))
                            position = message.offset() + 1
                    yield records, position
            finally:
                with contextlib.suppress(BrokerError):  # closed already
                    reader.unassign()

    def _ask(self, request: str, subjects: Any, **options: Any) -> dict[Any, Any]:
        def ask(admin: Any) -> dict[Any, Any]:
            admin.poll(0)  # hands over its log
            timeout = self.settings.timeout
            answers = getattr(admin, request)(subjects, request_timeout=timeout, **options)
            return {subject: answer.result() for subject, answer in answers.items()}

        return self._admin.run(f"in {request}", ask)

    def _await_broker(self) -> None:
        """A refused login reaches only the error callback, and would pass for a time-out."""
        deadline = time.monotonic() + CONNECT_SECONDS
        while time.monotonic() < deadline and not self._stopping.is_set():
            with _unless(KafkaError._TRANSPORT, KafkaError._TIMED_OUT):
                self._admin.run(
                    "connecting", lambda admin: admin.describe_cluster(request_timeout=1).result()
                )
                return
            self._admin.poll(0.1)
        raise BrokerError(f"no answer from {self.settings.servers}")


class _Member:
    @_translated()
    def __init__(self, client: ConfluentClient, group: str, topic: str, note: str) -> None:
        self.assignment: list[int] | None = None
        self._client, self._topic, self._note = client, topic, note
        identity = client.settings.transactional_id(group)
        self._producer = client.producer({"transactional.id": identity})
        self._producer.init_transactions(client.settings.timeout)
        self._consumer = client.consumer({"group.id": group})
        self._subscribe()

    @_translated()
    def rejoin(self) -> None:
        self._consumer.unsubscribe()
        self._subscribe()

    def _subscribe(self) -> None:
        self.assignment = None
        self._consumer.subscribe([self._topic], on_assign=self._assigned, on_revoke=self._revoked)

    def _assigned(self, consumer: Any, places: list[Any]) -> None:
        self._generation = consumer.consumer_group_metadata()
        self.assignment = sorted(place.partition for place in places)

    def _revoked(self, consumer: Any, places: list[Any]) -> None:
        self.assignment = None

    @_translated()
    def poll(self) -> dict[int, list[Record]]:
        records = defaultdict(list)
        for message in self._consumer.run("polling", _messages):
            records[message.partition()].append(_record(message))
        return records

    @_translated()
    def position(self, partition: int) -> int | None:
        return _offset(self._consumer.position([TopicPartition(self._topic, partition)]))

    @_translated()
    def committed(self, partition: int) -> Commit:
        places, commit = [TopicPartition(self._topic, partition)], Commit()
        for _ in self._client.attempts(f"waiting for the offset of partition {partition}"):
            with _unless(KafkaError._TIMED_OUT, KafkaError.UNSTABLE_OFFSET_COMMIT):
                found = self._consumer.committed(places, POLL_SECONDS)
                commit = Commit(_offset(found), found[0].metadata or "")
                break
        return commit

    @_translated()
    def commit(self, parcels: Sequence[Parcel], offsets: Mapping[int, int]) -> None:
        timeout, generation = self._client.settings.timeout, self._generation
        reached = [TopicPartition(self._topic, *place, self._note) for place in offsets.items()]

        def transact(producer: Any) -> None:
            producer.poll(0)
            producer.begin_transaction()
            for topic, partition, keys, values in parcels:
                for key, value in zip(keys, values, strict=True):
                    producer.produce(topic, value, key, partition)
            producer.send_offsets_to_transaction(reached, generation, timeout)
            producer.commit_transaction(timeout)

        self._producer.run("committing a transaction", transact)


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
