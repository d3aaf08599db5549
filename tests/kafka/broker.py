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
GUEST = "guest"  # has the same password, and only the rights that a test grants

_ARTIFACTS = [
    ("org.apache.kafka", "kafka_2.13", VERSION),
    ("org.apache.kafka", "kafka-tools", VERSION),
    ("org.slf4j", "slf4j-simple", "1.7.36"),
]
_ENDINGS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_JAVA = ["java", "-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
_JAVA += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]

# Small nodes, which notice dead members and abandoned transactions quickly.
_PROPERTIES = """
process.roles=broker,controller
controller.listener.names=CONTROLLER
listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,LOGIN:SASL_PLAINTEXT,\
SECURE:SASL_SSL
transaction.abort.timed.out.transaction.cleanup.interval.ms=500
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
broker.heartbeat.interval.ms=300
broker.session.timeout.ms=3000
leader.imbalance.check.interval.seconds=5
log.cleaner.dedupe.buffer.size=8388608
log.cleaner.backoff.ms=500
num.partitions=4
num.io.threads=2
num.network.threads=1
background.threads=2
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
    """One node, or a cluster. Whoever comes to `address` may do anything.

    At `login_address` ACLs hold, and users log in by SASL/PLAIN or with an unsigned OAUTHBEARER
    token. With `secure`, `secure_address` is the same behind TLS.
    """

    def __init__(self, port=None, secure=False, nodes=1):
        names = "PLAINTEXT", "LOGIN", "CONTROLLER", *["SECURE"] * secure
        ports = set()
        while len(ports) < nodes * len(names):
            ports |= {free_port()} - {port}
        self._ports = [{name: ports.pop() for name in names} for _ in range(nodes)]
        self.port = self._ports[0]["PLAINTEXT"] = port or self._ports[0]["PLAINTEXT"]
        self.address, self.login_address = map(self._addresses, ("PLAINTEXT", "LOGIN"))
        self.secure_address = self._addresses("SECURE") if secure else None
        self.nodes = range(nodes)
        self._processes = {}

    def __enter__(self):
        self._java = [*_JAVA, "-cp", _jars() / "*"]
        self._folder = Path(tempfile.mkdtemp(prefix="streamhsmm-broker-"))
        self.certificate = self._folder / "certificate.pem"
        try:
            self._format()
            self.start(*self.nodes)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill(*self._processes)
        shutil.rmtree(self._folder)

    def launch(self, node):
        with (self._folder / f"{node}.log").open("ab") as log:
            command = [*self._java, "kafka.Kafka", self._folder / f"{node}.properties"]
            self._processes[node] = spawn(command, stdout=log, stderr=log, start_new_session=True)

    def start(self, *nodes):
        """Launch them, and wait until they answer."""
        from kafka import KafkaAdminClient

        for node in nodes:
            self.launch(node)
        deadline = time.monotonic() + 300
        for node in nodes:
            port = self._ports[node]["PLAINTEXT"]
            while not _is_listening(port):
                if self._processes[node].poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"the broker did not start:\n{self.logs()}")
                time.sleep(0.1)
            address = f"127.0.0.1:{port}"
            KafkaAdminClient(bootstrap_servers=address, bootstrap_timeout_ms=120_000).close()

    def kill(self, *nodes):
        for node in nodes:
            self._processes[node].kill()
            self._processes[node].wait()

    def wait(self):
        return self._processes[0].wait()

    def logs(self):
        """Each node's exit status, if it has ended, and its last words."""
        return "\n".join(
            f"node {node}, status {process.poll()}:\n"
            + (self._folder / f"{node}.log").read_text()[-4000:]
            for node, process in self._processes.items()
        )

    def _addresses(self, listener):
        return ",".join(f"127.0.0.1:{ports[listener]}" for ports in self._ports)

    def _format(self):
        """Java is slow to start, so the first node's folder is copied for the others."""
        for node in self.nodes:
            (self._folder / f"{node}.properties").write_text(self._configuration(node))
        cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        formatter = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}"]
        _run([*self._java, *formatter, "--config", self._folder / "0.properties"])
        for node in self.nodes[1:]:
            data = shutil.copytree(self._folder / "data-0", self._folder / f"data-{node}")
            (data / "meta.properties").write_text(
                f"version=1\ncluster.id={cluster}\nnode.id={node}"
            )

    def _configuration(self, node):
        listeners = {name: f"{name}://127.0.0.1:{port}" for name, port in self._ports[node].items()}
        controller, count = listeners.pop("CONTROLLER"), len(self.nodes)
        voters = enumerate(self._addresses("CONTROLLER").split(","))
        modules = "org.apache.kafka.common.security"
        users = f'user_{USER}="{PASSWORD}" user_{GUEST}="{PASSWORD}"'
        lines = [
            f"node.id={node}",
            f"listeners={','.join([*listeners.values(), controller])}",
            f"advertised.listeners={','.join(listeners.values())}",
            f"controller.quorum.voters={','.join(f'{n}@{address}' for n, address in voters)}",
            f"log.dirs={self._folder / f'data-{node}'}",
            f"offsets.topic.replication.factor={count}",
            f"offsets.topic.num.partitions={count}",
            f"transaction.state.log.replication.factor={count}",
            f"transaction.state.log.min.isr={count // 2 + 1}",
            f"transaction.state.log.num.partitions={count}",
            "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            f"super.users=User:ANONYMOUS;User:{USER}",
            "sasl.enabled.mechanisms=PLAIN,OAUTHBEARER",
        ]
        for name in listeners.keys() - {"PLAINTEXT"}:
            prefix = f"listener.name.{name.lower()}"
            lines += [
                f"{prefix}.plain.sasl.jaas.config={modules}.plain."
                f"PlainLoginModule required {users};",
                f"{prefix}.oauthbearer.sasl.jaas.config={modules}.oauthbearer."
                'OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";',
            ]
        if self.secure_address:
            lines += ["ssl.keystore.type=PEM", f"ssl.keystore.location={self._keystore()}"]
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
