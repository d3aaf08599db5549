"""Apache Kafka on loopback, for the tests, the benchmark and `make broker`."""

import argparse
import base64
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

# After a kill of its only broker, 4.4.0 can leave a transaction open for ever: docs/operations.md.
VERSION = "4.1.1"
USER, PASSWORD = "tester", "only-for-this-test"

_ARTIFACTS = [
    ("org.apache.kafka", "kafka_2.13", VERSION),
    ("org.apache.kafka", "kafka-tools", VERSION),
    ("org.slf4j", "slf4j-simple", "1.7.36"),
]
_ENDINGS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_JAVA = ["java", "-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
_JAVA += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]

# One small node, which notices dead members and abandoned transactions quickly.
_PROPERTIES = """
process.roles=broker,controller
node.id=1
controller.listener.names=CONTROLLER
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SECURE:SASL_SSL
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
transaction.abort.timed.out.transaction.cleanup.interval.ms=500
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
broker.heartbeat.interval.ms=300
broker.session.timeout.ms=3000
log.cleaner.dedupe.buffer.size=8388608
log.cleaner.backoff.ms=500
num.partitions=4
"""


def missing_tools():
    """What must be installed before a broker can start."""
    needed = ["java"] if _cache().is_dir() else ["java", "mvn"]
    return [tool for tool in needed if shutil.which(tool) is None]


def spawn(command, **options):
    """Start a process that, on Linux, cannot outlive the thread that started it."""
    tied = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []
    return subprocess.Popen([*tied, *map(str, command)], stdin=subprocess.DEVNULL, **options)


def free_port():
    """Below the range for outgoing connections, so that it stays free over a restart."""
    while True:
        if _is_free(port := random.SystemRandom().randrange(15000, 32000)):
            return port


class Broker:
    """With `secure`, it also listens at `secure_address` for TLS and SASL/PLAIN."""

    def __init__(self, port=None, secure=False):
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.secure_address = f"127.0.0.1:{free_port()}" if secure else None
        self._process = None

    def __enter__(self):
        self._java = [*_JAVA, "-cp", _jars() / "*"]
        self._folder = Path(tempfile.mkdtemp(prefix="streamhsmm-broker-"))
        self.certificate = self._folder / "certificate.pem"
        self._properties = self._folder / "server.properties"
        try:
            self._properties.write_text(self._configuration())
            cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
            formatter = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}"]
            _run([*self._java, *formatter, "--config", self._properties])
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self._folder)

    def start(self):
        from kafka import KafkaAdminClient

        log = self._folder / "broker.log"
        with log.open("ab") as output:
            command = [*self._java, "kafka.Kafka", self._properties]
            self._process = spawn(command, stdout=output, stderr=output, start_new_session=True)
        deadline = time.monotonic() + 180
        while not _is_listening(self.port):
            if self._process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"the broker did not start:\n{log.read_text()[-3000:]}")
            time.sleep(0.1)
        KafkaAdminClient(bootstrap_servers=self.address, bootstrap_timeout_ms=120_000).close()

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def wait(self):
        return self._process.wait()

    def _configuration(self):
        controller = f"127.0.0.1:{free_port()}"
        listeners, lines = f"PLAINTEXT://{self.address}", []
        if self.secure_address:
            listeners += f",SECURE://{self.secure_address}"
            login = "org.apache.kafka.common.security.plain.PlainLoginModule required"
            lines += [
                "sasl.enabled.mechanisms=PLAIN",
                f'listener.name.secure.plain.sasl.jaas.config={login} user_{USER}="{PASSWORD}";',
                "ssl.keystore.type=PEM",
                f"ssl.keystore.location={self._keystore()}",
            ]
        lines += [
            f"listeners={listeners},CONTROLLER://{controller}",
            f"advertised.listeners={listeners}",
            f"controller.quorum.voters=1@{controller}",
            f"log.dirs={self._folder / 'data'}",
        ]
        return _PROPERTIES + "\n".join(lines)

    def _keystore(self):
        store = self._folder / "keystore.pem"
        request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        subject = ["-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"]
        _run([*request.split(), *subject, "-keyout", store, "-out", self.certificate])
        store.write_text(store.read_text() + self.certificate.read_text())
        return store


def _cache():
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(home) / "streamhsmm" / f"kafka-{VERSION}"


def _jars():
    cache = _cache()
    if cache.is_dir():
        return cache
    print(f"Fetching Apache Kafka {VERSION} with Maven into {cache}", file=sys.stderr)
    cache.parent.mkdir(parents=True, exist_ok=True)
    names = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>"
    needs = "".join(f"<dependency>{names.format(*each)}</dependency>" for each in _ARTIFACTS)
    with tempfile.TemporaryDirectory(dir=cache.parent) as folder:
        pom, jars = Path(folder, "pom.xml"), Path(folder, "jars")
        pom.write_text(
            f"<project><modelVersion>4.0.0</modelVersion>{names.format('local', 'broker', 0)}"
            f"<dependencies>{needs}</dependencies></project>"
        )
        goal = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
        _run(["mvn", "--batch-mode", "--quiet", "--file", pom, goal, f"-DoutputDirectory={jars}"])
        try:
            jars.rename(cache)
        except OSError:
            if not cache.is_dir():  # or else another process fetched them first
                raise
    return cache


def _run(command):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-3000:]}")


def _is_free(port):
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _end(*_):
    for number in _ENDINGS:
        signal.signal(number, signal.SIG_IGN)  # so that the data does get deleted
    sys.exit()


def main():
    parser = argparse.ArgumentParser(description="Run a throwaway Kafka broker on loopback.")
    parser.add_argument("--port", type=int, default=9092, help="if taken, a free one is used")
    port = parser.parse_args().port
    if missing := missing_tools():
        sys.exit(f"The broker needs Java 17 and Maven. Not found: {', '.join(missing)}")
    for number in _ENDINGS:
        signal.signal(number, _end)
    with Broker(port if _is_free(port) else None) as broker:
        print(broker.address, flush=True)
        print(f"Kafka {VERSION} is ready. Ctrl-C stops it and deletes its data.", file=sys.stderr)
        sys.exit(f"The broker ended with status {broker.wait()}")


if __name__ == "__main__":
    main()
