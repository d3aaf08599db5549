"""Client settings, gathered from a file, the environment and the command line."""

import re
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

ENVIRONMENT_PREFIX = "STREAMHSMM_X_"

_DEFAULTS = {
    "auto.offset.reset": "earliest",
    "client.id": "streamhsmm",
    "heartbeat.interval.ms": "1000",
    "reconnect.backoff.max.ms": "2000",
    "retry.backoff.ms": "10",
    "session.timeout.ms": "15000",
    "transaction.timeout.ms": "15000",
}
# Exactly-once delivery rests on these.
_RESERVED = {
    "acks",
    "allow.auto.create.topics",
    "bootstrap.servers",
    "enable.auto.commit",
    "enable.idempotence",
    "group.id",
    "group.protocol",
    "isolation.level",
    "partition.assignment.strategy",
    "transactional.id",
}
_NAME = re.compile(r"[a-z][a-z0-9._]*")
_SECRET = re.compile(r"password|secret|jaas|passphrase|key\.pem|oauthbearer\.config")


@dataclass(frozen=True)
class ClientSettings:
    servers: str
    given: Mapping[str, str] = field(default_factory=dict, repr=False)
    _instance: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self) -> None:
        if not all(re.fullmatch(r"\S+:\d{1,5}", server) for server in self.servers.split(",")):
            raise ValueError(f"--bootstrap-servers takes HOST:PORT,..., not {self.servers!r}")
        for name, value in self.given.items():
            if name in _RESERVED:
                raise ValueError(f"the client setting {name} is the service's own to set")
            if name.endswith(".ms") and not re.fullmatch(r"-?\d{1,10}", value):
                raise ValueError(f"the client setting {name} must be a whole number")

    @property
    def values(self) -> dict[str, str]:
        return {**_DEFAULTS, **self.given, "bootstrap.servers": self.servers}

    @property
    def secrets(self) -> list[str]:
        return [value for name, value in self.given.items() if value and _SECRET.search(name)]

    @property
    def timeout(self) -> float:
        """Seconds to wait for an answer. By then the broker has given up on a transaction."""
        return max(int(self.values["transaction.timeout.ms"]) / 1000, 5)

    def transactional_id(self, group: str) -> str:
        """Whoever connects under this id aborts the transaction that its last holder left open."""
        return f"{group}-{self.given.get('group.instance.id', self._instance)}"


def gather(
    path: str | None, environment: Mapping[str, str], flags: Iterable[str]
) -> dict[str, str]:
    """Later sources win. An error never quotes its line, which may hold a secret."""
    given = {}
    if path is not None:
        for number, line in enumerate(Path(path).read_text("utf-8").splitlines(), 1):
            if line.strip() and not line.lstrip().startswith("#"):
                given.update(_setting(line, f"{path}, line {number}"))
    for variable, value in environment.items():
        if variable.startswith(ENVIRONMENT_PREFIX):
            given[variable.removeprefix(ENVIRONMENT_PREFIX).lower().replace("_", ".")] = value
    for flag in flags:
        given.update(_setting(flag, "-X"))
    return given


def _setting(text: str, place: str) -> dict[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and _NAME.fullmatch(name)):
        raise ValueError(f"{place}: expected a setting such as session.timeout.ms=6000")
    return {name: value}
