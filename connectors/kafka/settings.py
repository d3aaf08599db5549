"""Client settings, gathered from a file, the environment and the command line."""

import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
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
# Exactly-once delivery rests on these. A file may repeat them, but not differ.
_FIXED: dict[str, tuple[str, ...]] = {
    "acks": ("all", "-1"),
    "request.required.acks": ("all", "-1"),
    "allow.auto.create.topics": ("false",),
    "enable.auto.commit": ("false",),
    "enable.idempotence": ("true",),
    "group.protocol": ("classic",),
    "isolation.level": ("read_committed",),
    "partition.assignment.strategy": ("range", "range,roundrobin"),
    "transactional.id": (),
}
# What a file that other programs share may hold, and no client here is to be given.
_NOT_FOR_CLIENTS = re.compile(
    r"(key|value)\.(de)?serializer|client\.dns\.lookup|group\.id|sasl\.jaas\.config"
    r"|sasl\.login\.callback\.handler\.class|(schema\.registry|basic\.auth|bearer\.auth)\..*"
)
_JAAS_OPTIONS = {
    "username": "sasl.username",
    "password": "sasl.password",
    "clientId": "sasl.oauthbearer.client.id",
    "clientSecret": "sasl.oauthbearer.client.secret",
    "scope": "sasl.oauthbearer.scope",
}
_JAAS_OPTION = re.compile(r"""(\w+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'([^']*)'|([^\s;]+))""")
_NAME = re.compile(r"[a-z][a-z0-9._]*")
_SECRET = re.compile(
    r"password|secret|jaas|passphrase|key\.pem|oauthbearer\.config|user\.info|auth\.token"
)


@dataclass(frozen=True)
class ClientSettings:
    servers: str
    given: Mapping[str, str] = field(default_factory=dict, repr=False)
    group: str = "streamhsmm"
    _instance: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __post_init__(self) -> None:
        if not all(re.fullmatch(r"\s*\S+:\d{1,5}", server) for server in self.servers.split(",")):
            raise ValueError(f"--bootstrap-servers takes HOST:PORT,..., not {self.servers!r}")
        for name, value in self.given.items():
            if name in _FIXED and value.lower() not in _FIXED[name]:
                allowed = f", unless it is {_FIXED[name][0]}" if _FIXED[name] else ""
                raise ValueError(f"the client setting {name} is the service's own to set{allowed}")
            if name == "group.id" and value != self.group:
                raise ValueError(f"the client setting group.id must be {self.group}, as --name is")
            if name.endswith(".ms") and not re.fullmatch(r"-?\d{1,10}", value):
                raise ValueError(f"the client setting {name} must be a whole number")
            if name.startswith(("ssl.truststore.", "ssl.keystore.type")):
                raise ValueError(f"{name} is Java's: give a PEM file as ssl.ca.location")

    @cached_property
    def values(self) -> dict[str, str]:
        """What a client is given, in librdkafka's spelling."""
        values = _DEFAULTS | _from_jaas(self.given.get("sasl.jaas.config", ""))
        for name, value in self.given.items():
            if name not in _FIXED and not _NOT_FOR_CLIENTS.fullmatch(name):
                values[name] = value
        if "sasl.oauthbearer.token.endpoint.url" in values:
            values.setdefault("sasl.oauthbearer.method", "oidc")
        return values | {"bootstrap.servers": re.sub(r"\s|\w+://", "", self.servers)}

    @property
    def secrets(self) -> list[str]:
        known = {**self.given, **self.values}
        return [value for name, value in known.items() if value and _SECRET.search(name)]

    @property
    def timeout(self) -> float:
        """Seconds to wait for an answer. By then the broker has given up on a transaction."""
        return max(int(self.values["transaction.timeout.ms"]) / 1000, 5)

    @property
    def session_timeout(self) -> float:
        """Seconds that the group waits for a member that has died."""
        return int(self.values["session.timeout.ms"]) / 1000

    def transactional_id(self, group: str) -> str:
        """Whoever connects under this id aborts the transaction that its last holder left open."""
        return f"{group}-{self.given.get('group.instance.id', self._instance)}"


def gather(
    path: str | None, environment: Mapping[str, str], flags: Iterable[str]
) -> dict[str, str]:
    """Later sources win. An error never quotes its line, which may hold a secret."""
    given = {}
    if path is not None:
        for number, line in _properties(Path(path).read_text("utf-8-sig")):
            given.update(_setting(line, f"{path}, line {number}"))
    for variable, value in environment.items():
        if variable.startswith(ENVIRONMENT_PREFIX):
            given[variable.removeprefix(ENVIRONMENT_PREFIX).lower().replace("_", ".")] = value
    for flag in flags:
        given.update(_setting(flag, "-X"))
    return given


def _properties(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold settings. Java's login may go on after a backslash."""
    lines = enumerate(map(str.strip, text.splitlines()), 1)
    for number, line in lines:
        while line.startswith("sasl.jaas.config") and line.endswith("\\"):
            line = line[:-1] + next(lines, (0, ""))[1]
        if line and not line.startswith(("#", "!")):
            yield number, line


def _setting(text: str, place: str) -> dict[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and _NAME.fullmatch(name)):
        raise ValueError(f"{place}: expected a setting such as session.timeout.ms=6000")
    return {name: value}


def _from_jaas(login: str) -> dict[str, str]:
    """The credentials in a login of Java's."""
    options = {
        name: re.sub(r"\\(.)", r"\1", escaped) + quoted + bare
        for name, escaped, quoted, bare in _JAAS_OPTION.findall(login)
    }
    found = {ours: options[name] for name, ours in _JAAS_OPTIONS.items() if name in options}
    extensions = [
        f"{name.removeprefix('extension_')}={value}"
        for name, value in options.items()
        if name.startswith("extension_")
    ]
    return found | ({"sasl.oauthbearer.extensions": ",".join(extensions)} if extensions else {})
