"""A worker against a bare loop that moves the same messages, on a real broker.

Workers are `streamhsmm serve` processes with the default model, measured from outside.
"""

import contextlib
import importlib.util
import json
import multiprocessing
import os
import signal
import sys
import threading
import time

import confluent_kafka as confluent
import kafka
import numpy as np

from streamhsmm_connectors.cli.serve import relax_collector
from streamhsmm_connectors.kafka.client import TRANSACTION_RECORDS
from streamhsmm_connectors.kafka.connection import connect
from streamhsmm_connectors.kafka.settings import ClientSettings
from tests.kafka.broker import VERSION, Broker, missing_tools
from tests.kafka.harness import CLIENTS, Site, wait_for
from tests.kafka.reference import library_events

from .measure import print_table

KEYS = 10_000
# Long enough for the worker to snapshot every key once, so that the rate bears that cost.
ROUNDS, PASSES = 4, 20
STATIC = "-Xgroup.instance.id=benchmark"
RNG = np.random.default_rng(0)


def typical_results():
    events = library_events("sensor-1234", RNG.normal(size=100).tolist())
    compact = {"separators": (",", ":")}
    return {k: json.dumps(events[k][-1], **compact).encode() for k in ("posteriors", "forecasts")}


def unguarded(guard):
    """The library's own object, whose calls do not each cross to another thread."""
    return guard.run("opening", lambda target: target)


def bare_python(client, topics, results):
    """The client's own calls, under the worker's settings. It computes and stores nothing."""
    producer = unguarded(client.open(kafka.KafkaProducer, transactional_id=topics.name))
    producer.init_transactions()
    consumer = unguarded(client.open(kafka.KafkaConsumer, group_id=topics.name))
    consumer.subscribe([topics.input])
    while True:
        if polled := consumer.poll(500, TRANSACTION_RECORDS):
            producer.begin_transaction()
            for place, records in polled.items():
                for topic, value in results:
                    for record in records:
                        producer.send(topic, value, record.key, partition=place.partition)
            producer.flush()
            ends = {p: kafka.OffsetAndMetadata(r[-1].offset + 1, "", -1) for p, r in polled.items()}
            producer.send_offsets_to_transaction(ends, consumer.group_metadata())
            producer.commit_transaction()


def bare_confluent(client, topics, results):
    producer = unguarded(client.producer({"transactional.id": topics.name}))
    producer.init_transactions()
    consumer = unguarded(client.consumer({"group.id": topics.name}))
    consumer.subscribe([topics.input])
    while True:
        if (first := consumer.poll(0.5)) is not None:
            producer.begin_transaction()
            ends = {}
            for message in [first, *consumer.consume(TRANSACTION_RECORDS - 1, 0)]:
                key, partition = message.key(), message.partition()
                ends[partition] = message.offset() + 1
                for topic, value in results:
                    producer.produce(topic, value, key, partition)
            places = [confluent.TopicPartition(topics.input, *end) for end in ends.items()]
            producer.send_offsets_to_transaction(places, consumer.consumer_group_metadata())
            producer.commit_transaction()


def run_bare(library, address, topics, results):
    client = connect(library, ClientSettings(address))
    topics.prepare(client, results)
    relax_collector()
    loop = bare_python if library == "kafka-python" else bare_confluent
    loop(client, topics, [(topics.of(kind), value) for kind, value in results.items()])


@contextlib.contextmanager
def bare_loop(site):
    arguments = site.client, site.broker.address, site.topics, typical_results()
    process = multiprocessing.get_context("spawn").Process(target=run_bare, args=arguments)
    process.start()
    try:
        yield
    finally:
        process.kill()
        process.join()


class Load:
    """Releases a backlog at one instant, by committing it, and times its consumption."""

    def __init__(self, site):
        self._site, common = site, {"bootstrap.servers": site.broker.address, "log_level": 0}
        self._producer = confluent.Producer(
            common | {"transactional.id": site.topics.input, "queue.buffering.max.messages": 0}
        )
        self._producer.init_transactions()
        watching = {"group.id": site.topics.name, "isolation.level": "read_uncommitted"}
        self._group = confluent.Consumer(common | watching)

    def seconds(self, passes, per_record=1, keys=KEYS):
        site, topic, partitions = self._site, self._site.topics.input, range(self._site.partitions)
        self._producer.begin_transaction()
        for _ in range(passes):
            for key, xs in enumerate(RNG.normal(size=(keys, per_record)).round(4).tolist()):
                value = str(xs[0]) if per_record == 1 else f'{{"values":{xs}}}'
                self._producer.produce(topic, value, f"sensor-{key}", key % site.partitions)
        self._producer.flush()
        ends = site.admin.ends(topic, partitions)
        places = [confluent.TopicPartition(topic, partition) for partition in partitions]
        self._producer.commit_transaction()
        start = time.perf_counter()
        while any(p.offset < ends[p.partition] for p in self._group.committed(places)):
            assert time.perf_counter() - start < 300, site.logs()
            time.sleep(0.02)
        return time.perf_counter() - start


def latencies(site, rate=1000, seconds=5):
    """From sending an observation to reading its committed posterior."""
    topic = site.topics.of("posteriors")
    reader = unguarded(site.admin.consumer({"group.id": "latency", "fetch.wait.max.ms": 10}))
    ends = site.admin.ends(topic, range(site.partitions))
    reader.assign([confluent.TopicPartition(topic, *end) for end in ends.items()])
    producer = unguarded(site.admin.producer({"linger.ms": 0}))

    def send():
        start = time.perf_counter()
        for key, x in enumerate(RNG.normal(size=rate * (seconds + 1)).tolist()):
            time.sleep(max(start + key / rate - time.perf_counter(), 0))
            value = json.dumps({"value": x, "timestamp": time.perf_counter()})
            producer.produce(site.topics.input, value, f"sensor-{key}", key % site.partitions)
        producer.flush()

    sender, delays = threading.Thread(target=send), []
    sender.start()
    while len(delays) < rate * (seconds + 1):
        message = reader.poll(60)
        delays.append(time.perf_counter() - json.loads(message.value())["timestamp"])
    sender.join()
    return np.percentile(delays[rate:], [50, 99])  # the first second opens connections


def every_observation(broker, client):
    with Site(broker, client) as site, Site(broker, client) as bare_site, bare_loop(bare_site):
        worker, load, bare_load = (
            site.start("serve", STATIC, environment=os.environ),
            Load(site),
            Load(bare_site),
        )
        for each in (load, bare_load):
            each.seconds(1)  # start up, and meet every key
        times, bare_times = [], []
        for _ in range(ROUNDS):  # the bare loop's turn lies between two of the worker's
            times.append(load.seconds(PASSES))
            bare_times.append(bare_load.seconds(PASSES))
            times.append(load.seconds(PASSES))
        rate, bare_rate = KEYS * PASSES / np.mean(times), KEYS * PASSES / np.mean(bare_times)
        stored = worker.metric("streamhsmm_state_bytes_total")
        stored /= worker.metric("streamhsmm_observations_total")
        median, worst = latencies(site)
        worker.end(signal.SIGKILL)
        start, worker = time.perf_counter(), site.start("serve", STATIC, environment=os.environ)
        (restore,) = wait_for(lambda: worker.logged("assigned"), site.logs)
        recovery = time.perf_counter() - start
    return {
        "Worker, observations a second": f"{rate:,.0f}",
        "Bare loop, observations a second": f"{bare_rate:,.0f}",
        "Worker as a share of the bare loop": f"{rate / bare_rate:.0%}",
        "Latency at 1,000 a second, median": f"{1000 * median:.0f} ms",
        "Latency at 1,000 a second, 99th percentile": f"{1000 * worst:.0f} ms",
        "State written per observation": f"{stored:.0f} bytes",
        "From kill -9 to all keys restored": f"{recovery:.1f} s",
        "Of that, restoring": f"{restore['seconds']:.1f} s",
    }


def packed(broker, client):
    with Site(broker, client) as site:
        worker, load = site.start("serve", "--latest", environment=os.environ), Load(site)
        load.seconds(1)
        rate = 200 * KEYS / load.seconds(2, per_record=100)
        small = worker.metric("process_resident_memory_bytes")
        load.seconds(1, keys=100_000)
        large = worker.metric("process_resident_memory_bytes")
    return {
        "100 values a record and `--latest`, observations a second": f"{rate:,.0f}",
        "Memory at 10,000 keys": f"{small / 1e6:,.0f} MB",
        "Memory at 100,000 keys": f"{large / 1e6:,.0f} MB",
    }


def main():
    if missing := missing_tools():
        print(f"skipped: not installed: {', '.join(missing)}", file=sys.stderr)
        return
    with Broker() as broker:
        figures = [every_observation(broker, c) | packed(broker, c) for c in CLIENTS]
    checksum = "with" if importlib.util.find_spec("crc32c") else "without"
    title = f"One worker, {KEYS:,} keys in rotation, Kafka {VERSION}, {checksum} crc32c"
    rows = [[name, *(column[name] for column in figures)] for name in figures[0]]
    print_table(title, ["", *CLIENTS], rows)


if __name__ == "__main__":
    main()
