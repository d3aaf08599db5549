"""A service under test: its topics, its worker processes, and what a consumer sees of it."""

import itertools
import json
import signal
import sys
import tempfile
import time
import urllib.error
import urllib.request
import uuid
import zlib
from collections import Counter, defaultdict
from pathlib import Path

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AclBinding, AdminClient, ResourceType
from prometheus_client.parser import text_string_to_metric_families

from streamhsmm_connectors.kafka.connection import connect
from streamhsmm_connectors.kafka.models import publication
from streamhsmm_connectors.kafka.settings import ClientSettings
from streamhsmm_connectors.kafka.topics import Topics

from .broker import GUEST, PASSWORD, free_port, spawn
from .forked import Fork

CLIENTS = "kafka-python", "confluent"
PATIENCE = 180  # only a failing test waits this long
QUICK = [
    "-Xsession.timeout.ms=2000",
    "-Xheartbeat.interval.ms=200",
    "-Xtransaction.timeout.ms=3000",
]

# As docs/operations.md gives them: a kind of resource, a name, how it matches, and the operations.
RIGHTS = [
    ("TOPIC", "{input}", "LITERAL", "READ"),
    ("GROUP", "{name}", "LITERAL", "READ"),
    ("TOPIC", "{name}.", "PREFIXED", "READ WRITE CREATE DESCRIBE_CONFIGS"),
    ("TRANSACTIONAL_ID", "{name}-", "PREFIXED", "WRITE"),
]

_LOCAL = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, explain=str):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain\n{explain()}"
        time.sleep(0.1)
    return result


def get(port, path):
    """The status and the text, or None and nothing if nobody listens."""
    try:
        with _LOCAL.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def encoded(key, value):
    """Bytes and None stay as they are. Any other value is written as JSON."""
    key = key.encode() if isinstance(key, str) else key
    return key, value if isinstance(value, bytes | None) else json.dumps(value).encode()


class Process:
    """One `streamhsmm` command. With an `environment` it starts from nothing, as a user's does."""

    def __init__(self, arguments, folder, environment=None):
        self.port = free_port()
        self._log = folder / f"{uuid.uuid4().hex}.log"
        arguments = [*arguments, "--listen", str(self.port)]
        with self._log.open("wb") as output:
            if environment is None:
                self.popen = Fork(arguments, self._log)
            else:
                command = [sys.executable, "-m", "streamhsmm_connectors", *arguments]
                self.popen = spawn(command, stdout=output, stderr=output, env=environment)

    @property
    def log(self):
        return self._log.read_text()

    def logged(self, message):
        lines = [line for line in self.log.split("\n")[:-1] if line.startswith("{")]
        return [entry for entry in map(json.loads, lines) if entry.get("message") == message]

    def metric(self, name, **labels):
        """The sum of the samples with these labels."""
        families = text_string_to_metric_families(get(self.port, "/metrics")[1])
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def is_ready(self):
        return get(self.port, "/readyz")[0] == 200

    def wait_for(self, condition):
        def alive_and_met():
            assert self.popen.poll() is None, self.log
            return condition()

        return wait_for(alive_and_met, lambda: self.log)

    def wait_for_work(self):
        """Until it has committed more observations than by now."""
        before = self.metric("streamhsmm_observations_total")
        self.wait_for(lambda: self.metric("streamhsmm_observations_total") > before)

    def end(self, number=signal.SIGTERM):
        self.popen.send_signal(number)
        return self.popen.wait(PATIENCE)


class Site:
    """Topics under a name of their own. The feed and the checks use a client of their own."""

    def __init__(self, broker, client="kafka-python", partitions=4):
        self.broker, self.client, self.partitions = broker, client, partitions
        name = f"test-{uuid.uuid4().hex[:8]}"
        self.topics = Topics(f"{name}-input", name)
        self.processes = []
        self.places = defaultdict(list)  # the partition and offset of each key's records
        self._sent, self.login = Counter(), ["--bootstrap-servers", broker.address]
        self._scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self._scratch.name)
        self._common = {"bootstrap.servers": broker.address, "log_level": 0}
        self._common["reconnect.backoff.max.ms"] = 500
        self._producer = Producer(
            self._common | {"enable.idempotence": True, "allow.auto.create.topics": False}
        )
        self._readers, self._seen = {}, defaultdict(list)
        self.admin = connect("confluent", ClientSettings(broker.address))
        self.create_input()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.end(signal.SIGKILL)
        for client in (self.admin, *self._readers.values()):
            client.close()
        self._scratch.cleanup()

    def create_input(self):
        """Its copies are more than the broker's default, wherever there are nodes for that."""
        nodes = len(self.broker.nodes)
        config = {"min.insync.replicas": str(nodes // 2 + 1)}
        self.admin.create_topic(self.topics.input, self.partitions, config, nodes)
        wait_for(lambda: self.admin.partition_count(self.topics.input) == self.partitions)

    def administer(self, request, *subjects):
        admin = AdminClient(self._common)
        return [answer.result(PATIENCE) for answer in getattr(admin, request)([*subjects]).values()]

    def restrict(self, rights=RIGHTS):
        """From now on, commands log in as a user who has only these rights."""
        if "TRANSACTIONAL_ID" not in ResourceType.__members__:
            pytest.skip("this confluent-kafka cannot grant rights to transactions")
        names = {"input": self.topics.input, "name": self.topics.name}
        bindings = [
            AclBinding(kind, name.format(**names), match, f"User:{GUEST}", "*", operation, "ALLOW")
            for kind, name, match, operations in rights
            for operation in operations.split()
        ]
        self.administer("create_acls", *bindings)
        login = "security.protocol=SASL_PLAINTEXT", "sasl.mechanism=PLAIN", f"sasl.username={GUEST}"
        self.login = [f"-X{setting}" for setting in (*login, f"sasl.password={PASSWORD}")]
        self.login += ["--bootstrap-servers", self.broker.login_address]

    def arguments(self, command, *flags):
        places = ["--input", self.topics.input, "--name", self.topics.name]
        return [command, *places, *self.login, "--client", self.client, *map(str, flags)]

    def run(self, command, *flags):
        """The exit status, and what it printed."""
        log = self.folder / f"{uuid.uuid4().hex}.log"
        return Fork(self.arguments(command, *flags), log).wait(PATIENCE), log.read_text()

    def start(self, command, *flags, environment=None):
        self.processes.append(Process(self.arguments(command, *flags), self.folder, environment))
        return self.processes[-1]

    def serve(self, *flags, environment=None):
        return self.start("serve", *QUICK, *flags, environment=environment)

    def send(self, records, partition=None):
        for key, value in itertools.starmap(encoded, records):
            place = zlib.crc32(key or b"") % self.partitions if partition is None else partition
            self._producer.produce(self.topics.input, value, key, place)
            self.places[key].append((place, self._sent[place]))
            self._sent[place] += 1
        assert not self._producer.flush(PATIENCE)

    def publish(self, model, key=None):
        """Return the model's version. Bytes are published as they are."""
        value = model if isinstance(model, bytes) else publication(key, model)
        self.topics.prepare_models(self.admin)
        return self.admin.append(self.topics.of("models"), value) + 1

    def committed(self, kind):
        """Each key and value that a read_committed consumer has got so far."""
        if kind not in self._readers:
            topic = self.topics.of(kind)
            if not (count := self.admin.partition_count(topic)):
                return []
            settings = {"group.id": "check", "enable.auto.commit": False, "fetch.wait.max.ms": 50}
            reader = Consumer(self._common | settings | {"isolation.level": "read_committed"})
            reader.assign([TopicPartition(topic, partition, 0) for partition in range(count)])
            self._readers[kind] = reader
        while messages := self._readers[kind].consume(10_000, 0.02):
            self._seen[kind] += [(m.key(), m.value()) for m in messages if not m.error()]
        return self._seen[kind]

    def events(self, kind, count):
        """Wait for `count` records, and return the events of all that came."""
        wait_for(lambda: len(self.committed(kind)) >= count, self.logs)
        return [json.loads(value) for _, value in self.committed(kind)]

    def logs(self):
        return "\n".join(process.log[-4000:] for process in self.processes)
