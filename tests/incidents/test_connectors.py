import csv
import io
import json
import os
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import streamhsmm as sh
from streamhsmm.filter.settings import Settings
from streamhsmm_connectors import cli
from streamhsmm_connectors.kafka.processing import parcels, pass_time
from streamhsmm_connectors.pipeline import Batch, Pipeline
from streamhsmm_connectors.plots import plot_detection
from tests.kafka.offline import Partition

from .feeds import noise, troubled

HEARD = ~np.isnan(troubled())
VALUES = troubled()[HEARD]
INDEX = pd.date_range("2024-03-01", periods=len(HEARD), freq="5min")[HEARD]
STAMPS = [moment.isoformat() for moment in INDEX]
ROWS = [f"{stamp},{x}\n" for stamp, x in zip(STAMPS, VALUES.tolist(), strict=True)]
CLOCK = {"every": "5min", "timezone": "Europe/Berlin"}
FLAGS = "--every", "5min", "--timezone", "Europe/Berlin"


def library_events(key=None, kind="incidents"):
    pipeline = Pipeline(sh.KeyedDetector(incidents=True, **CLOCK))
    events = pipeline.process(Batch(VALUES, [key] * len(VALUES), STAMPS))
    return [json.loads(event) for event in events.json(kind)]


@pytest.fixture
def detect(tmp_path, capsys):
    def run(rows, *options, header="time,value\n"):
        (tmp_path / "feed.csv").write_text(header + "".join(rows))
        return cli.main(["detect", str(tmp_path / "feed.csv"), *options]), *capsys.readouterr()

    return run


def test_an_end_repeats_its_beginning_with_times_in_utc():
    began, ended = library_events()[:2]
    assert (began["status"], began["began_time"]) == ("firing", "2024-03-05T03:00:00Z")
    differing = {name for name in began if began[name] != ended[name]}
    assert differing == {"status", "resolved_time", "timestamp", "index"}
    assert library_events(kind="alarms")[0]["changed_time"] == "2024-03-06T12:20:00Z"


def test_detect_writes_the_librarys_events(detect):
    _, output, _ = detect(ROWS, *FLAGS, "--emit", "incidents", "--format", "jsonl")
    assert list(map(json.loads, output.splitlines())) == library_events()


@pytest.mark.parametrize("kinds", ["incidents", "alarms,incidents", "posteriors,incidents"])
def test_tables_hold_each_incident(detect, kinds):
    _, output, _ = detect(ROWS, *FLAGS, "--emit", kinds, "--format", "csv")
    rows = [row for row in csv.DictReader(io.StringIO(output)) if row.get("status") != "resolved"]
    found = [row.get("kind") or row.get("incident") for row in rows]
    assert list(filter(None, found)) == ["spike", "new_regime", "silent"]
    _, output, _ = detect(ROWS, *FLAGS, "--emit", kinds)
    assert "silent since 2000: 9300 s, expected 300" in output


def test_detect_says_what_it_made_of_the_times(detect):
    assert "1 of 2,969 are not 5min after the last" in detect(ROWS, "--emit", "alarms")[2]
    assert "uneven" not in detect(ROWS[:2000], "--emit", "alarms")[2]
    assert "1 repeated a time" in detect([*ROWS[:50], *ROWS[49:99]], *FLAGS)[2]
    status, _, message = detect(["1\n", "2\n"], *FLAGS, header="value\n")
    assert (status, "--every needs a column of times" in message) == (1, True)
    assert "--every must be a duration" in detect(ROWS, "--every", "often")[2]


def test_a_series_that_stops_among_others_is_silent(detect):
    rows = [
        f"{row[:-1]},{key}\n" for i, row in enumerate(ROWS[:90]) for key in "ab"[: 1 + (i < 60)]
    ]
    _, output, _ = detect(
        rows, "--emit", "incidents", "--format", "jsonl", header="time,value,key\n"
    )
    assert [(e["key"], e["kind"]) for e in map(json.loads, output.splitlines())] == [
        ("b", "silent")
    ]


def test_a_live_pipe_that_stalls_is_silent(monkeypatch):
    (reading, writing), output = os.pipe(), io.StringIO()
    rows = [f"{1_700_000_000_000 + 20 * i},{x}\n" for i, x in enumerate(noise()[:90].tolist())]

    def feed():
        with open(writing, "w") as pipe:
            pipe.write("time,value\n" + "".join(rows))
            pipe.flush()
            deadline = time.monotonic() + 120
            while "silent" not in output.getvalue() and time.monotonic() < deadline:
                time.sleep(0.05)

    with open(reading) as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        monkeypatch.setattr(sys, "stdout", output)
        threading.Thread(target=feed).start()
        assert cli.main(["detect", "--emit", "incidents", "--format", "jsonl"]) == 0
    [event] = map(json.loads, output.getvalue().splitlines())
    assert (event["kind"], event["timestamp"], event["index"]) == ("silent", None, 90)


def service(**options):
    return Partition(settings=Settings(incidents=True, **CLOCK), kinds=("incidents",), **options)


def test_the_service_writes_the_librarys_events_through_restarts():
    partition = service()
    records = [("a", {"value": x, "timestamp": t}) for x, t in zip(VALUES, STAMPS, strict=True)]
    for start in range(0, len(records), 601):
        partition.send(records[start : start + 601])
        partition.restart(compacted=True)
    assert partition.events("incidents") == library_events("a")
    outcome = partition.send([("a", {"value": 1, "timestamp": "noon"})])
    assert "'noon' is not ISO 8601" in outcome.rejected[0][1]


def test_the_service_tells_a_silence_once_and_ends_it_with_its_series(monkeypatch):
    partition, now = service(), time.monotonic()

    def wait(seconds, is_caught_up=True):
        monkeypatch.setattr(time, "monotonic", lambda: now + seconds)
        outcome = pass_time(partition.state, 0, is_caught_up)
        counts = {"incidents": 1, "state": 1}
        for topic, _, keys, values in (
            parcels(partition.service, outcome, counts) if outcome else ()
        ):
            partition.written[topic] += zip(keys, values, strict=True)
        return [(event["kind"], event["status"]) for event in partition.events("incidents")]

    partition.send([("a", {"values": noise()[:60].tolist()})], time=1_700_000_000_000)
    partition.restart()
    assert wait(2000) == wait(9000, is_caught_up=False) == []
    assert wait(9000) == [("silent", "firing")]
    partition.restart()
    assert wait(99_000) == [("silent", "firing")]
    partition.send([("a", None)])
    assert wait(99_000) == [("silent", "firing"), ("silent", "resolved")]


def test_the_picture_has_a_lane_for_each_kind():
    series = pd.Series(VALUES + 20 * (np.arange(len(VALUES)) == 1950), INDEX)[1800:2020]
    lanes = plot_detection(series, sh.Detector(incidents=True, **CLOCK)).axes[1]
    assert [label.get_text() for label in lanes.get_yticklabels()] == ["spike", "silent"]
    assert np.ptp(lanes.lines[-2].get_xdata()) * 24 * 60 == pytest.approx(155)
