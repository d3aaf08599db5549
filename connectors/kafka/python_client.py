"""The client interface on kafka-python."""

import contextlib
import logging
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from kafka import (
    ConsumerRebalanceListener,
    KafkaAdminClient,
    KafkaConsumer,
    KafkaProducer,
    OffsetAndMetadata,
    TopicPartition,
    errors,
)
from kafka.admin import ConfigResource, OffsetSpec
from kafka.net.sasl.oauth import AbstractTokenProvider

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
from .oauth import PREFIX as OAUTH_PREFIX
from .oauth import Tokens
from .settings import ClientSettings

_POLL_MS = int(POLL_SECONDS * 1000)
_ROLES = KafkaAdminClient, KafkaConsumer, KafkaProducer
_TUNING = {
    "batch_size": 1 << 18,
    "bootstrap_timeout_ms": 1000 * CONNECT_SECONDS,
    "enable_auto_commit": False,
    "fetch_max_bytes": 1 << 23,
    "isolation_level": "read_committed",
    "linger_ms": 1000,  # a commit does not wait for this
    "max_poll_records": POLL_RECORDS,
    "metrics_enabled": False,
}
_RENAMED = {
    "sasl.mechanisms": "sasl_mechanism",
    "sasl.username": "sasl_plain_username",
    "sasl.password": "sasl_plain_password",
    "ssl.ca.location": "ssl_cafile",
    "ssl.certificate.location": "ssl_certfile",
    "ssl.crl.location": "ssl_crlfile",
    "ssl.key.location": "ssl_keyfile",
    "ssl.key.password": "ssl_password",
}
_PERMANENT = (
    errors.AuthorizationError,
    errors.FencedInstanceIdError,
    errors.InvalidSessionTimeoutError,
    errors.KafkaConfigurationError,
    errors.SaslAuthenticationFailedError,
    errors.UnsupportedCodecError,
)
_NOT_ALLOWED = (
    errors.InvalidConfigurationError,
    errors.InvalidReplicationFactorError,
    errors.PolicyViolationError,
)

AbstractTokenProvider.register(Tokens)


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except errors.AuthorizationError as error:
        raise DeniedError(str(error)) from None
    except _PERMANENT as error:
        raise ValueError(str(error)) from None
    except errors.KafkaError as error:
        raise BrokerError(str(error)) from None


@contextlib.contextmanager
def _real_cause() -> Iterator[None]:
    """The library only logs why it cannot connect, as for a refused login, and then times out."""
    causes: list[Exception] = []

    def note(entry: logging.LogRecord) -> bool:
        causes.extend(each for each in entry.args or () if isinstance(each, Exception))
        return True

    logger = logging.getLogger("kafka.net.connection")
    logger.addFilter(note)
    try:
        yield
    except errors.KafkaTimeoutError as error:
        for cause in causes:
            if isinstance(cause, _PERMANENT):
                raise cause from None
        reason = ": ".join(map(str, [*error.args, *causes[:1]]))
        if "disconnected" in reason:  # the library can lose an answer that comes just before
            reason += ", as after a refused login or with the wrong security.protocol"
        raise BrokerError(reason) from None
    finally:
        logger.removeFilter(note)


class PythonClient(Client):
    def __init__(self, settings: ClientSettings, stopping: threading.Event) -> None:
        super().__init__(settings, stopping)
        waits = "max_block_ms", "request_timeout_ms"
        self._options = _TUNING | dict.fromkeys(waits, int(1000 * min(settings.timeout, 60)))
        given = {n: v for n, v in settings.values.items() if not n.startswith(OAUTH_PREFIX)}
        self._options |= dict(_option(name, value) for name, value in given.items())
        if self._options.get("sasl_mechanism") == "OAUTHBEARER":
            self._options["sasl_oauth_token_provider"] = Tokens(settings.values)
        self._reader: Guard | None = None
        self._writer: Guard | None = None
        try:
            self._admin = self.open(KafkaAdminClient)
        except BaseException:
            self.close()
            raise

    @_translated()
    def open(self, role: Any, **options: Any) -> Guard:
        options = self._options | options
        known = {name: options[name] for name in options.keys() & role.DEFAULT_CONFIG}
        with _real_cause():
            return self._guarded(role.__name__, lambda: _open(role, known), _close)

    @_translated()
    def describe(self, topic: str) -> Topic | None:
        if (found := self._metadata(topic)) is None:
            return None
        raw = uuid.UUID(str(found["topic_id"])).bytes if found.get("topic_id") else b""
        replicas = min((len(each["replica_nodes"]) for each in found["partitions"]), default=0)
        return Topic(topic_id(raw), len(found["partitions"]), replicas)

    @_translated()
    def topic_config(self, topic: str) -> dict[str, str]:
        found = self._admin.describe_configs([ConfigResource("TOPIC", topic)], config_filter="all")
        if config := {name: entry["value"] for name, entry in found["topic"][topic].items()}:
            return config
        # The library drops the broker's error. On a cluster, a new topic may just be unknown yet.
        allowed = self._metadata(topic)
        if allowed and "DESCRIBE_CONFIGS" not in (allowed.get("authorized_operations") or ()):
            raise errors.TopicAuthorizationFailedError(topic)
        raise BrokerError(f"the broker gave no settings for the topic {topic}")

    @_translated()
    def create_topic(
        self, topic: str, partitions: int, config: Mapping[str, str], replicas: int | None = None
    ) -> None:
        wanted = {"num_partitions": partitions, "replication_factor": replicas or -1}
        answer = self._admin.create_topics(
            {topic: wanted | {"configs": config}}, raise_errors=False
        )
        (result,) = answer["topics"]
        problem, reason = errors.for_code(result["error_code"]), result.get("error_message")
        if problem in _NOT_ALLOWED:
            raise SettingError(reason or problem.__name__)
        if problem not in (errors.NoError, errors.TopicAlreadyExistsError):
            raise problem(reason)

    @_translated()
    def add_partitions(self, topic: str, total: int) -> None:
        with contextlib.suppress(errors.InvalidPartitionsError):
            self._admin.create_partitions({topic: total})

    @_translated()
    def assigned(self, group: str) -> set[int] | None:
        found = self._admin.describe_groups([group])[group]
        if found["group_state"] != "Stable":
            return None
        shares = (member["member_assignment"] or {} for member in found["members"])
        topics = (topic for share in shares for topic in share.get("assigned_partitions", ()))
        return {partition for topic in topics for partition in topic["partitions"]}

    @_translated()
    def ends(self, topic: str, partitions: Sequence[int]) -> dict[int, int]:
        wanted = {TopicPartition(topic, partition): OffsetSpec.LATEST for partition in partitions}
        found = self._admin.list_partition_offsets(wanted)
        return {place.partition: end.offset for place, end in found.items()}

    @_translated()
    def append(self, topic: str, value: bytes, key: bytes | None = None) -> int:
        def write(producer: Any) -> int:
            return int(
                producer.send(topic, value, key, partition=0).get(self.settings.timeout).offset
            )

        self._writer = self._writer or self.open(KafkaProducer, linger_ms=0)
        return self._writer.run(f"writing to {topic}", write)

    def join(self, group: str, topic: str, note: str = "") -> "_Member":
        return _Member(self, group, topic, note)

    def _metadata(self, topic: str) -> dict[str, Any] | None:
        (found,) = self._admin.describe_topics([topic])
        problem = errors.for_code(found["error_code"])
        if problem not in (errors.NoError, errors.UnknownTopicOrPartitionError):
            raise problem(topic)
        return found if problem is errors.NoError else None

    def _fetches(
        self, topic: str, partition: int, start: int
    ) -> Iterator[tuple[list[Record], int]]:
        self._reader = self._reader or self.open(
            KafkaConsumer,
            auto_offset_reset="earliest",
            group_instance_id=None,
            fetch_max_wait_ms=20,
        )
        place = TopicPartition(topic, partition)
        with _translated():
            self._reader.assign([place])
            self._reader.seek(place, start)
            while True:
                records = self._reader.poll(50).get(place, [])
                yield records, self._reader.position(place, _POLL_MS) or start


class _Member(ConsumerRebalanceListener):  # type: ignore[misc]
    """The library's own records serve as `Record`s, since they have the same fields."""

    @_translated()
    def __init__(self, client: PythonClient, group: str, topic: str, note: str) -> None:
        self.assignment: list[int] | None = None
        self._client, self._topic, self._note = client, topic, note
        identity = client.settings.transactional_id(group)
        self._producer = client.open(KafkaProducer, transactional_id=identity)
        self._producer.init_transactions()
        self._consumer = client.open(KafkaConsumer, group_id=group)
        self._consumer.subscribe([topic], listener=self)
        # The listener runs inside a poll, where a guarded call would wait for itself.
        self._group_metadata = self._consumer.run("joining", lambda made: made.group_metadata)

    def rejoin(self) -> None:
        # A static member that unsubscribes loses its ID, and then merely takes its old place.
        self._consumer.run("rejoining", lambda consumer: consumer._coordinator.request_rejoin())

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._generation = self._group_metadata()
        self.assignment = sorted(place.partition for place in assigned)

    def on_partitions_revoked(self, revoked: Iterable[Any]) -> None:
        self.assignment = None

    on_partitions_lost = on_partitions_revoked

    @_translated()
    def poll(self) -> dict[int, list[Record]]:
        return {place.partition: lot for place, lot in self._consumer.poll(_POLL_MS).items()}

    @_translated()
    def position(self, partition: int) -> int | None:
        position: int | None = self._consumer.position(TopicPartition(self._topic, partition), 100)
        return position

    @_translated()
    def committed(self, partition: int) -> Commit:
        place, commit = TopicPartition(self._topic, partition), Commit()
        for _ in self._client.attempts(f"waiting for the offset of partition {partition}"):
            with contextlib.suppress(errors.KafkaTimeoutError):
                if found := self._consumer.committed(place, metadata=True, timeout_ms=_POLL_MS):
                    commit = Commit(found.offset, found.metadata or "")
                break
        return commit

    @_translated()
    def commit(self, parcels: Sequence[Parcel], offsets: Mapping[int, int]) -> None:
        timeout, generation = self._client.settings.timeout, self._generation
        reached = {
            TopicPartition(self._topic, partition): OffsetAndMetadata(offset, self._note, -1)
            for partition, offset in offsets.items()
        }

        def transact(producer: Any) -> None:
            producer.begin_transaction()
            receipts = [
                producer.send(topic, value, key, partition=partition)
                for topic, partition, keys, values in parcels
                for key, value in zip(keys, values, strict=True)
            ]
            producer.flush(timeout)
            # After some failed writes the library starts a new epoch, and would report a commit.
            for receipt in receipts:
                if not receipt.succeeded():
                    raise receipt.exception or BrokerError("timed out writing a transaction")
            producer.send_offsets_to_transaction(reached, generation)
            producer.commit_transaction()

        self._producer.run("committing a transaction", transact)


def _open(role: Any, options: Mapping[str, Any]) -> Any:
    opened = role(**options)
    # The library takes this setting and does not pass it on. A broker would then make a deleted
    # topic again, with its own defaults, as soon as a worker asked after it.
    metadata = opened._metadata if role is KafkaProducer else opened._manager.cluster
    metadata.config["allow_auto_create_topics"] = False
    return opened


def _close(opened: Any) -> None:
    if isinstance(opened, KafkaProducer):
        # With records undelivered, `close` would raise and leave its thread retrying them.
        opened.flush = lambda timeout: None
        opened.close(timeout=0)
    elif isinstance(opened, KafkaConsumer):
        opened.close(timeout_ms=2000)
    else:
        opened.close()


def _option(name: str, value: str) -> tuple[str, Any]:
    """A setting in Kafka's spelling as the library's keyword and value."""
    if name == "ssl.endpoint.identification.algorithm":
        return "ssl_check_hostname", value.lower() not in ("", "none")
    keyword = _RENAMED.get(name, name.replace(".", "_"))
    defaults = [role.DEFAULT_CONFIG[keyword] for role in _ROLES if keyword in role.DEFAULT_CONFIG]
    if not defaults or not isinstance(defaults[0], str | int | float | None):
        raise ValueError(f"kafka-python has no client setting {name}")
    if keyword in ("security_protocol", "sasl_mechanism"):
        return keyword, value.upper()
    if keyword == "compression_type" and value == "none":
        return keyword, None
    if isinstance(defaults[0], bool):
        if value not in ("true", "false"):
            raise ValueError(f"the client setting {name} must be true or false")
        return keyword, value == "true"
    if isinstance(defaults[0], int | float) or keyword.endswith("_bytes"):
        if not value.isdecimal():
            raise ValueError(f"the client setting {name} must be a whole number")
        return keyword, int(value)
    return keyword, value
