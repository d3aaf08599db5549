"""A service's topics: their names, and the settings that they need."""

import re
import time
from collections.abc import Iterable
from dataclasses import dataclass

from .client import Client

MAX_RECORD_BYTES = 1_000_000

_KEPT_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
_COMPACTED = {"cleanup.policy": "compact"}
# Only closed segments are compacted, and a restore reads all that is not.
_COMPACTED_SOON = {
    "segment.bytes": str(64 << 20),
    "segment.ms": "600000",
    "delete.retention.ms": "3600000",
}


@dataclass(frozen=True)
class Topics:
    input: str
    name: str

    def __post_init__(self) -> None:
        for flag, text, longest in (("--input", self.input, 249), ("--name", self.name, 200)):
            if not re.fullmatch(rf"[A-Za-z0-9._-]{{1,{longest}}}", text) or text in (".", ".."):
                allowed = f"1 to {longest} letters, digits, dots, dashes or underscores"
                raise ValueError(f"{flag} takes {allowed}, not {text!r}")
        own = "posteriors", "forecasts", "alarms", "rejected", "models", "state"
        if self.input in map(self.of, own):
            raise ValueError(f"the service would read its own topic {self.input}")

    def of(self, kind: str) -> str:
        return f"{self.name}.{kind}"

    def input_partitions(self, client: Client) -> int:
        if count := client.partition_count(self.input):
            return count
        raise ValueError(f"the input topic {self.input} does not exist")

    def prepare_models(self, client: Client) -> None:
        """A model's version is its place in this topic, so it has one partition."""
        topic = self.of("models")
        if (count := _prepare(client, topic, 1, _KEPT_FOR_EVER, {})) != 1:
            raise ValueError(f"the topic {topic} must have 1 partition, not {count}")

    def prepare(self, client: Client, kinds: Iterable[str]) -> dict[str, int]:
        """Create what is missing, check the rest, and count each kind's partitions."""
        needed, state = self.input_partitions(client), self.of("state")
        self.prepare_models(client)
        counts = {"state": _prepare(client, state, needed, _COMPACTED, _COMPACTED_SOON)}
        if counts["state"] < needed:
            raise ValueError(
                f"the topic {state} has {counts['state']} partitions, "
                f"and needs one for each of the {needed} of {self.input}"
            )
        for kind in (*kinds, "rejected"):
            counts[kind] = _prepare(client, self.of(kind), needed, {}, {})
        return counts


def _prepare(
    client: Client, topic: str, partitions: int, required: dict[str, str], advised: dict[str, str]
) -> int:
    if not (count := client.partition_count(topic)):
        room = {"max.message.bytes": str(1 << 21)}
        client.create_topic(topic, partitions, required | advised | room)
        for _ in client.attempts(f"waiting for the new topic {topic}"):
            if count := client.partition_count(topic):
                break
            time.sleep(0.02)
    config = client.topic_config(topic)
    for name, value in required.items():
        if config.get(name, value) != value:
            raise ValueError(f"the topic {topic} must have {name}={value}, not {config[name]}")
    if int(config.get("max.message.bytes", MAX_RECORD_BYTES)) < MAX_RECORD_BYTES:
        raise ValueError(f"the topic {topic} needs max.message.bytes={MAX_RECORD_BYTES} or more")
    return count
