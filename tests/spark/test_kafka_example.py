import json
import subprocess

import pytest
from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import KafkaAdminClient, NewTopic

from tests.kafka.broker import Broker
from tests.spark.fleet import comparable, library_events, records

pytestmark = pytest.mark.spark


@pytest.fixture
def kafka_source(spark, tmp_path):
    """Give Spark its Kafka connector, and those of the connector's needs that Spark lacks."""
    names = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>"
    needed = names.format("org.apache.spark", "spark-sql-kafka-0-10_2.13", spark.version)
    (tmp_path / "pom.xml").write_text(
        f"<project><modelVersion>4.0.0</modelVersion>{names.format('local', 'example', 0)}"
        f"<dependencies><dependency>{needed}</dependency></dependencies></project>"
    )
    goal = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies"
    groups = "-DincludeGroupIds=org.apache.spark,org.apache.kafka,org.apache.commons"
    subprocess.run(["mvn", "--batch-mode", "--quiet", goal, groups], cwd=tmp_path, check=True)
    for jar in tmp_path.rglob("*.jar"):
        spark.sql(f"ADD JAR '{jar}'")


def produce(address, rows):
    """Each series in another of the three forms of a record."""
    producer = KafkaProducer(bootstrap_servers=address)
    for key, _, value in rows:
        if key != "many":
            record = value if key == "plain" else {"value": value}
            producer.send("readings", json.dumps(record).encode(), key.encode())
    values = [value for key, _, value in rows if key == "many"]
    producer.send("readings", json.dumps({"values": values}).encode(), b"many")
    producer.close()


def consume(address):
    consumer = KafkaConsumer(bootstrap_servers=address, consumer_timeout_ms=60_000)
    partition = TopicPartition("alarms", 0)
    consumer.assign([partition])
    consumer.seek(partition, 0)
    count = consumer.end_offsets([partition])[partition]
    events = [json.loads(next(consumer).value) for _ in range(count)]
    consumer.close()
    return events


@pytest.mark.usefixtures("kafka_source")
def test_the_example_turns_a_topic_into_the_librarys_alarms(spark, tmp_path):
    from examples import spark_kafka

    rows = records(["plain", "object", "many"])
    with Broker() as broker:
        admin = KafkaAdminClient(bootstrap_servers=broker.address)
        admin.create_topics([NewTopic("readings", 2, 1), NewTopic("alarms", 1, 1)])
        admin.close()
        produce(broker.address, rows)
        checkpoint = str(tmp_path / "checkpoint")
        query = spark_kafka.start(spark, broker.address, "readings", "alarms", checkpoint, True)
        query.awaitTermination()
        alarms = consume(broker.address)

    expected = library_events(rows, kinds=["alarms"])
    assert len(expected) >= 3
    for alarm in alarms + expected:
        del alarm["timestamp"]  # the example gives the broker's
    assert comparable(alarms) == comparable(expected)
