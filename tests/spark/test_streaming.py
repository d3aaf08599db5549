import json

import pytest

import streamhsmm as sh
from tests.river.streams import two_levels
from tests.spark.fleet import KINDS, SCHEMA, comparable, library_events, records, shuffled

pytestmark = pytest.mark.spark


def test_events_equal_the_librarys_across_restarts_and_a_new_model(spark, connector, tmp_path):
    source, sink, checkpoint = tmp_path / "in", tmp_path / "out", tmp_path / "checkpoint"
    source.mkdir()

    def run(rows, model, version):
        """A new query, which knows the past only from the checkpoint."""
        names = "key", "timestamp", "value"
        lines = [json.dumps(dict(zip(names, row, strict=True))) for row in shuffled(rows)]
        (source / f"{rows[0][1]}.json").write_text("\n".join(lines))
        stream = spark.readStream.schema(SCHEMA).json(str(source))
        events = connector.detect(stream, model, emit=list(KINDS), model_version=version)
        writer = events.writeStream.option("checkpointLocation", str(checkpoint))
        writer.trigger(availableNow=True).start(str(sink), format="parquet").awaitTermination()

    rows, detectors = records(length=200), sh.KeyedDetector()
    run(rows[:270], None, 0)
    run(rows[270:450], None, 0)
    run(rows[450:], two_levels(), 1)

    expected = library_events(rows[:450], detectors)
    assert any(event["event"] == "alarm" for event in expected)
    detectors.set_model(two_levels())
    expected += library_events(rows[450:], detectors, version=1)
    assert comparable(spark.read.parquet(str(sink)).collect()) == comparable(expected)
