import datetime
import doctest
import json
import math

import pytest

import streamhsmm as sh
from tests.incidents.feeds import troubled
from tests.models import mixed_changes
from tests.river.streams import two_levels
from tests.spark.fleet import EPOCH, KINDS, SCHEMA, comparable, library_events, records, shuffled

pytestmark = pytest.mark.spark


@pytest.mark.parametrize("learn", [False, True])
def test_events_equal_the_librarys(spark, connector, learn):
    rows = records()
    frame = spark.createDataFrame(shuffled(rows), SCHEMA)
    events = connector.detect(frame, emit=list(KINDS), learn=learn)
    expected = library_events(rows, sh.KeyedDetector(learn=learn))
    assert any(event.get("regime_names") == ["regime_0", "regime_1"] for event in expected) == learn
    assert sum(event["event"] == "alarm" for event in expected) >= 3
    assert comparable(events.collect()) == comparable(expected)


def test_only_the_chosen_changes_raise_alarms(spark, connector):
    rows = [("pump", i, x) for i, x in enumerate(mixed_changes().tolist())]
    frame = spark.createDataFrame(rows, "key string, timestamp long, value double")
    events = connector.detect(frame, min_change=0.1, direction="up", min_duration=30).collect()
    assert [(event.changed_at, event.detected_at) for event in events] == [(300, 329)]


def test_channels_settings_and_other_column_names(spark, connector):
    model = two_levels([0, 0], [8, -8], [1, 1])
    rows = [(7, i, x, x and -x) for i, (_, _, x) in enumerate(records(["one"]))]
    events = connector.detect(
        spark.createDataFrame(shuffled(rows), "`host id` int, n int, a double, b double"),
        model,
        key="host id",
        value=["a", "b"],
        timestamp=None,
        order_by="n",
        emit=["forecasts", "alarms"],
        model_version=3,
        max_run_lengths=4,
        threshold=0.5,
    )
    expected = library_events(
        [("7", None, [a, b]) for _, _, a, b in rows],
        sh.KeyedDetector(model, 4, 0.5),
        ["forecasts", "alarms"],
        version=3,
    )
    assert comparable(events.collect()) == comparable(expected)


def test_times_survive_the_hour_that_repeats(spark, connector):
    start = datetime.datetime(2025, 10, 26, tzinfo=datetime.UTC)
    times = [start + datetime.timedelta(minutes=25 * i, microseconds=1) for i in range(6)]
    frame = spark.createDataFrame([(t, 1) for t in times[::-1]], "timestamp timestamp, value int")
    events = connector.detect(frame, key=None, emit="forecasts").orderBy("index")
    assert [row[0] for row in events.select("timestamp").toArrow().to_pandas().values] == times


def test_unusable_rows_are_rejected_and_the_rest_go_on(spark, connector):
    rows = records()
    bad = [("pump", EPOCH + 10, math.inf), ("fan", None, 1.0), ("lost", EPOCH, -math.inf)]
    frame = spark.createDataFrame(shuffled(rows + bad), SCHEMA)
    events = comparable(connector.detect(frame, emit="posteriors").collect())
    assert events[:-3] == comparable(library_events(rows, kinds=["posteriors"]))
    assert [(e["event"], e["key"], e.get("timestamp")) for e in events[-3:]] == [
        ("rejected", "fan", None),
        ("rejected", "lost", EPOCH),
        ("rejected", "pump", EPOCH + 10),
    ]
    assert "null" in events[-3]["reason"]
    assert "finite" in events[-1]["reason"]


def test_rows_with_a_bad_model_are_rejected_and_their_series_go_on(spark, connector):
    content = two_levels().to_dict()
    cells = {
        "{": "not valid JSON",
        "": "not valid JSON",
        "[" * 100_000: "nested",
        "null": "model cannot be used",
        '{"regimes": []}': "regimes",
        json.dumps(content | {"\ud800": 1}): "ud800",
        json.dumps(content).replace('"low"', '"\\ud800"'): "ud800",
        json.dumps(two_levels([0, 0], [8, 8], [1, 1]).to_dict()): "2 channels",
        json.dumps(two_levels([0], [8], [1]).to_dict()): "lists",
    }
    rows = [(key, 2 * (time - EPOCH), x) for key, time, x in records()]
    bad = [("pump", 20 * i + 1, 1.0, cell) for i, cell in enumerate(cells)]
    good = [(*row, json.dumps(content)) for row in rows]
    frame = spark.createDataFrame(shuffled(good + bad), f"{SCHEMA}, model string")
    events = comparable(connector.detect(frame, "model", emit=list(KINDS)).collect())
    assert events[: -len(bad)] == comparable(library_events(rows, sh.KeyedDetector(two_levels())))
    rejected = sorted(events[-len(bad) :], key=lambda event: event["timestamp"])
    for event, words in zip(rejected, cells.values(), strict=True):
        assert (event["event"], event["key"]) == ("rejected", "pump")
        assert words in event["reason"]


@pytest.mark.parametrize("name", ["detect", "fit_per_key"])
def test_the_docstrings_example_runs(spark, connector, name):
    function = getattr(connector, name)
    [example] = doctest.DocTestFinder().find(function, globs={name: function})
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


def test_each_key_is_fitted_and_then_runs_its_own_model(spark, connector):
    series = {key: [row for row in records("abc") if row[0] == key] for key in "abc"}
    series["c"] = series["c"][:1]
    frame = spark.createDataFrame(shuffled([r for rows in series.values() for r in rows]), SCHEMA)
    models = connector.fit_per_key(frame, n_regimes=2, seed=0).cache()
    found, expected = {row.key: row for row in models.collect()}, library_events(series["c"])
    for key in "ab":
        fitted = sh.fit([value for _, _, value in series[key]], n_regimes=2, seed=0)
        assert sh.Model.from_dict(json.loads(found[key].model)) == fitted.model
        assert (found[key].log_likelihood, found[key].error) == (fitted.log_likelihoods[-1], None)
        expected += library_events(series[key], sh.KeyedDetector(fitted.model))
    assert found["c"].model is None
    assert found["c"].error

    events = connector.detect(frame.join(models, "key"), "model", emit=list(KINDS))
    assert comparable(events.collect()) == comparable(expected)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"emit": "alarm"}, ValueError, "did you mean 'alarms'"),
        ({"value": "key"}, TypeError, "holds string"),
        ({"value": "valeu"}, Exception, "valeu"),
        ({"timestamp": None}, ValueError, "no order"),
        ({"threshold": 2}, ValueError, "threshold"),
        ({"direction": "upward"}, ValueError, "direction"),
        ({"model": {"regimes": []}}, TypeError, "expected a Model"),
        ({"model": "model.json"}, ValueError, "Model.load"),
        ({"model": two_levels(), "value": ["value", "timestamp"]}, ValueError, "1 channel"),
    ],
)
def test_mistakes_are_refused_before_a_job_runs(spark, connector, arguments, error, message):
    with pytest.raises(error, match=message):
        connector.detect(spark.createDataFrame([], SCHEMA), **arguments)


def test_a_misspelt_fit_option_is_refused(spark, connector):
    with pytest.raises(TypeError, match="regims"):
        connector.fit_per_key(spark.createDataFrame([], SCHEMA), n_regims=2)


def test_incidents_by_the_clock_equal_the_librarys(spark, connector):
    values = [None if math.isnan(x) else x for x in troubled().tolist()]
    rows = [("pump", EPOCH + i * 60 * 10**9, x) for i, x in enumerate(values) if x is not None]
    rows.append(("pump", rows[-1][1], 99.0))
    kinds, frame = ["alarms", "incidents"], spark.createDataFrame(shuffled(rows), SCHEMA)
    *events, repeat = comparable(connector.detect(frame, emit=kinds, every="1min").collect())
    expected = library_events(rows, sh.KeyedDetector(incidents=True, every="1min"), kinds)
    assert events == comparable(expected)
    assert {event.get("kind") for event in events} == {None, "spike", "new_regime", "silent"}
    assert repeat["reason"] == "its time is repeated"
