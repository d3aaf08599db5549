"""A service's topics: their names, and the settings that they need."""

import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from . import logs
from .client import Client, DeniedError, SettingError, Topic

MAX_RECORD_BYTES = 1_000_000

_REQUIRED = {
    "models": {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"},
    "state": {"cleanup.policy": "compact"},
}
# Only closed segments are compacted, and a restore reads all that is not.
_COMPACTED_SOON = {
    "segment.bytes": str(64 << 20),
    "segment.ms": "600000",
    "delete.retention.ms": "3600000",
}
_ROOM = {"max.message.bytes": str(1 << 21)}
_IN_SYNC = "min.insync.replicas"


class Replication(NamedTuple):
    """None follows the input."""

    replicas: int | None = None
    in_sync: int | None = None


@dataclass(frozen=True)
class Topics:
    input: str
    name: str
    replication: Replication = Replication()  # noqa: RUF009

    def __post_init__(self) -> None:
        for flag, text, longest in (("--input", self.input, 249), ("--name", self.name, 200)):
            if not re.fullmatch(rf"[A-Za-z0-9._-]{{1,{longest}}}", text) or text in (".", ".."):
                allowed = f"1 to {longest} letters, digits, dots, dashes or underscores"
                raise ValueError(f"{flag} takes {allowed}, not {text!r}")
        own = "posteriors", "forecasts", "alarms", "incidents", "rejected", "models", "state"
        if self.input in map(self.of, own):
            raise ValueError(f"the service would read its own topic {self.input}")

    def of(self, kind: str) -> str:
        return f"{self.name}.{kind}"

    def describe_input(self, client: Client) -> Topic:
        if found := client.describe(self.input):
            return found
        raise ValueError(f"the input topic {self.input} does not exist")

    def prepare_models(self, client: Client) -> None:
        """A model's version is its place in this topic, so it has one partition."""
        if (count := self._prepare(client, "models", 1)) != 1:
            raise ValueError(f"the topic {self.of('models')} must have 1 partition, not {count}")

    def prepare(self, client: Client, kinds: Iterable[str]) -> dict[str, int]:
        """Create what is missing, check the rest, and count each kind's partitions."""
        needed = self.describe_input(client).partitions
        self.prepare_models(client)
        counts = {
            kind: self._prepare(client, kind, needed) for kind in ("state", *kinds, "rejected")
        }
        if counts["state"] < needed:
            counts["state"] = self._grow_state(client, counts["state"], needed)
        return counts

    def _prepare(self, client: Client, kind: str, partitions: int) -> int:
        topic, source = self.of(kind), self.describe_input(client)
        if not (found := client.describe(topic)):
            self._create(client, kind, partitions, source)
            found = _await(client, topic, 1)
        elif found.replicas < (wanted := self.replication.replicas or source.replicas):
            logs.warning("too few replicas", topic=topic, replicas=found.replicas, wanted=wanted)
        try:
            config = client.topic_config(topic)
        except DeniedError:
            raise ValueError(
                f"the topic {topic} cannot be checked without DescribeConfigs"
            ) from None
        for name, value in _REQUIRED.get(kind, {}).items():
            if config.get(name, value) != value:
                raise ValueError(f"the topic {topic} must have {name}={value}, not {config[name]}")
        if int(config.get("max.message.bytes", MAX_RECORD_BYTES)) < MAX_RECORD_BYTES:
            raise ValueError(
                f"the topic {topic} needs max.message.bytes={MAX_RECORD_BYTES} or more"
            )
        return found.partitions

    def _create(self, client: Client, kind: str, partitions: int, source: Topic) -> None:
        """A managed cluster may refuse a setting. Those that are only advised go, least first."""
        topic, required = self.of(kind), dict(_REQUIRED.get(kind, {}))
        advised = [_COMPACTED_SOON, _ROOM] if kind == "state" else [_ROOM]
        # An input with no copies sets no example: the broker's own default cannot be worse.
        replicas = self.replication.replicas or (source.replicas if source.replicas > 1 else None)
        if in_sync := self.replication.in_sync:
            if in_sync > (replicas or in_sync):
                raise ValueError(f"--min-insync-replicas is more than the {replicas} replicas")
            required[_IN_SYNC] = str(in_sync)
        elif replicas:
            advised.append({_IN_SYNC: str(min(self._input_in_sync(client, replicas), replicas))})
        while True:
            config = {
                name: value for group in (*advised, required) for name, value in group.items()
            }
            try:
                return client.create_topic(topic, partitions, config, replicas)
            except SettingError as error:
                if not advised:
                    raise ValueError(f"cannot create the topic {topic}: {error}") from None
                dropped = list(advised.pop(0))
                logs.warning("topic refused", topic=topic, reason=str(error), dropped=dropped)

    def _input_in_sync(self, client: Client, replicas: int) -> int:
        try:
            return int(client.topic_config(self.input).get(_IN_SYNC, 1))
        except DeniedError:  # reading a topic gives no right to its settings
            return (replicas + 1) // 2

    def _grow_state(self, client: Client, count: int, needed: int) -> int:
        topic = self.of("state")
        try:
            client.add_partitions(topic, needed)
        except (DeniedError, SettingError):
            raise ValueError(
                f"the topic {topic} has {count} partitions, and needs one for each of the "
                f"{needed} of {self.input}: add them, or allow this worker to Alter it"
            ) from None
        logs.info("partitions added", topic=topic, partitions=needed)
        return _await(client, topic, needed).partitions


def _await(client: Client, topic: str, partitions: int) -> Topic:
    attempts = client.attempts(f"waiting for the topic {topic}")
    while not ((found := client.describe(topic)) and found.partitions >= partitions):
        next(attempts)
        time.sleep(0.02)
    return found
