"""Read observations from one Kafka topic with Spark, and write their alarms to another.

spark-submit --packages org.apache.spark:spark-sql-kafka-0-10_2.13:SPARK_VERSION \\
    examples/spark_kafka.py localhost:9092 readings alarms ./checkpoint
"""

import argparse

from pyspark.sql import SparkSession
from pyspark.sql import functions as sql

from streamhsmm_connectors.spark import detect


def start(spark, servers, source, sink, checkpoint, once=False):
    records = (
        spark.readStream.format("kafka")
        .option("kafka.bootstrap.servers", servers)
        .option("kafka.isolation.level", "read_committed")
        .option("subscribe", source)
        .option("startingOffsets", "earliest")
        .option("maxOffsetsPerTrigger", 1_000_000)
        .load()
    )

    # A record is a number, {"value": ...} or {"values": [...]}. Anything else counts as a gap.
    text = sql.col("value").cast("string")
    parsed = sql.from_json(text, "value double, values array<double>")
    single = sql.coalesce(parsed["value"], text.try_cast("double"))
    values = sql.posexplode(sql.coalesce(parsed["values"], sql.array(single)))
    rows = records.select("key", "timestamp", "offset", values.alias("position", "value"))

    events = detect(rows, order_by=["offset", "position"])

    writer = (
        events.select("key", sql.to_json(sql.struct("*")).alias("value"))
        .writeStream.format("kafka")
        .option("kafka.bootstrap.servers", servers)
        .option("topic", sink)
        .option("checkpointLocation", checkpoint)
    )
    return (writer.trigger(availableNow=True) if once else writer).start()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("servers", help="HOST:PORT of a broker")
    parser.add_argument("source", help="the topic of observations")
    parser.add_argument("sink", help="the topic for alarms")
    parser.add_argument("checkpoint", help="the folder where Spark keeps offsets and state")
    parser.add_argument("--once", action="store_true", help="stop at the end of the topic")
    arguments = parser.parse_args()
    spark = SparkSession.builder.appName("streamhsmm").getOrCreate()
    start(spark, **vars(arguments)).awaitTermination()


if __name__ == "__main__":
    main()
