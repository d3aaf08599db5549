"""`watch` against a real Prometheus, whose history was written beforehand."""

import json
import time
import urllib.parse
from pathlib import Path

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm_connectors import web
from streamhsmm_connectors.cli import main
from streamhsmm_connectors.paging import prometheus, schedule
from streamhsmm_connectors.paging.prometheus import RangeQuery
from tests.kafka.harness import get
from tests.scripted import Scripted

from .servers import Prometheus

START, TICKS = 1_709_251_200, 700  # minutes from 1 March 2024
A, B, GONE, NEW = (f'load{{host="{host}"}}' for host in ("a", "b", "gone", "new"))


def series():
    """Each key's value at the ticks at which it has one."""
    a, b, gone, new = 50 + np.random.default_rng(0).normal(size=(4, TICKS)).round(3)
    a[300] += 40
    a[[20, 21, 30]] = np.nan, np.inf, -np.inf
    b[500:560] += 30
    ticks = range(TICKS)
    spans = {A: (a, ticks), B: (b, ticks), GONE: (gone, ticks[:400]), NEW: (new, ticks[450:])}
    return {key: {t: float(xs[t]) for t in span} for key, (xs, span) in spans.items()}


@pytest.fixture(scope="module")
def server(servers, tmp_path_factory):
    rows = [(key, START + 60 * t, x) for key, xs in series().items() for t, x in xs.items()]
    # The limit on samples is met by the history asked for at once.
    flags = "--query.lookback-delta=30s", "--query.max-samples=1000"
    with Prometheus(tmp_path_factory.mktemp("prometheus"), rows, flags=flags) as running:
        yield running


@pytest.fixture
def watch(server, monkeypatch, capsys):
    """Runs the command as if it were the tick `at`, with a history from the first tick on."""
    monkeypatch.setattr(web, "_FIRST_PAUSE", 0.001)

    def run(*flags, at=TICKS - 1, status=0, url=server.url, query="load", emit="incidents"):
        monkeypatch.setattr(RangeQuery, "now", lambda _: START + 60 * at + 15)
        words = ["--prometheus", url, "--query", query, "--once", "--history", f"{at + 1}m"]
        assert main(["watch", *words, "--emit", emit, *map(str, flags)]) == status
        output, run.log = capsys.readouterr()
        return output if "--format" in flags else list(map(json.loads, output.splitlines()))

    return run


def told(events):
    return [(e["event"], e["key"], e["kind"], e["status"]) for e in events if "kind" in e]


def relay(server, request):
    query = urllib.parse.urlencode(request.query)
    status, text = get(server.port, f"{request.path}?{query}")
    return status, text.encode()


def test_the_events_are_those_of_detect(watch, tmp_path, capsys):
    rows = [
        {"key": key, "timestamp": START + 60.0 * t, "value": x if np.isfinite(x) else None}
        for t in range(TICKS)
        for key, xs in series().items()
        if key != GONE and (x := xs.get(t)) is not None
    ]
    (tmp_path / "feed.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    emit = "posteriors,forecasts,alarms,incidents"
    options = "--every", "1m", "--threshold", "0.8"
    main(["detect", str(tmp_path / "feed.jsonl"), "--format", "jsonl", "--emit", emit, *options])
    expected = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert {event["event"] for event in expected} == {"posterior", "forecast", "alarm", "incident"}
    assert watch("--replay", *options, query='load{host!="gone"}', emit=emit) == expected
    assert "infinite values count as gaps" in watch.log


def test_a_series_that_goes_stale_is_silent_until_it_is_forgotten(watch):
    events = [e for e in watch("--replay", "--expire-after", "2h") if e["key"] == GONE]
    assert [(e["kind"], e["status"], e.get("expired")) for e in events] == [
        ("silent", "firing", None),
        ("silent", "resolved", True),
    ]
    assert events[0]["detected_time"] < "2024-03-01T07:00:00Z"
    assert events[1]["resolved_time"] == "2024-03-01T08:39:00Z"


def test_of_its_history_it_tells_only_what_is_still_wrong(watch):
    events = watch(at=530, emit="alarms,incidents")
    assert told(events) == [("incident", B, "new_regime", "firing")]
    assert [event["began_time"] for event in events] == ["2024-03-01T08:20:00Z"]


@pytest.mark.parametrize(
    "emit", ["incidents", "alarms,incidents", "posteriors,forecasts,alarms,incidents"]
)
@pytest.mark.parametrize("style", ["table", "csv"])
def test_rows_have_their_columns_though_the_first_has_no_sample(watch, style, emit):
    header, row = watch("--format", style, at=530, query=B, emit=emit).splitlines()
    assert header.startswith("key")
    assert "new_regime" in row
    assert "host=" in row


def test_a_table_gives_dates(watch):
    table = watch("--format", "table", "--replay", at=1, query=B, emit="forecasts")
    assert table.splitlines()[2].split()[:2] == [B, "2024-03-01T00:01:00Z"]


def test_it_resumes_with_nothing_skipped_or_doubled(watch, tmp_path):
    emit, flags = "forecasts,alarms,incidents", ["--replay", "--state", tmp_path / "state"]
    parts = [watch(*flags, at=at, emit=emit) for at in (300, 530, 530, TICKS - 1)]
    events = [event for part in parts for event in part if event["event"] != "ongoing"]
    assert events == watch("--replay", emit=emit)
    assert sorted(told(parts[2])) == [
        ("ongoing", B, "new_regime", "firing"),
        ("ongoing", GONE, "silent", "firing"),
    ]


def test_an_outage_is_an_incident_and_loses_nothing(watch, server, monkeypatch):
    monkeypatch.setattr(schedule, "OUTAGE_SECONDS", 0)
    monkeypatch.setattr(prometheus, "MOST_TICKS", 100)
    monkeypatch.setenv("STREAMHSMM_PROMETHEUS_TOKEN", "only-for-this-test")
    faults = {3: (503, b"only-for-this-test"), 4: (200, b"<html>"), 5: (404, b"")}
    with Scripted(lambda r: faults.get(len(proxy.requests)) or relay(server, r)) as proxy:
        events = watch("--replay", url=proxy.url)
    assert watch.log.count("query failed") == 3
    assert "only-for-this-test" not in watch.log
    assert proxy.requests[0].headers["Authorization"] == "Bearer only-for-this-test"
    key = f'Prometheus{{query="load",server="{proxy.url}"}}'
    assert told(events[:2]) == [("incident", key, "silent", s) for s in ("firing", "resolved")]
    assert events[2:] == watch("--replay")


def test_a_tick_that_cannot_be_evaluated_is_a_gap(watch):
    query = 'load{host="b"} + on() (load{host="a"} > 80 or load{host="gone"})'
    events = watch("--replay", at=310, query=query, emit="forecasts")
    assert [e["timestamp"] for e in events] == [
        START + 60 * t for t in range(311) if t not in (21, 300)
    ]
    assert {event["key"] for event in events} == {query}
    assert "many-to-many" in watch.log


def test_a_long_history_is_asked_for_within_the_limit_of_points(server):
    query, first = RangeQuery(web.Server(server.url), "load", 60_000), START // 60 - 30_000
    found, last = [], START // 60 + 99
    query.check()
    while first <= last:
        samples, reached = query.fetch(first, last)
        found, first = [*found, *samples.get(B, [[], []])[1]], reached + 1
    assert found == [series()[B][t] for t in range(100)]


def test_series_beyond_the_limit_are_left_out(watch):
    events = watch("--replay", "--max-series", 3, emit="forecasts")
    assert {event["key"] for event in events} == {A, B, GONE}
    assert watch.log.count("new series are left out") == 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--query", "load{"], "parse error"),
        (["--query", "load[5m]"], "range vector"),
        (["--max-series", 2], "gives 3 series"),
        (["--every", "often"], "--every must be a duration"),
        (["--state", "no/such/folder"], "cannot write in no/such"),
        (["--token-file", "no-such-token"], "no-such-token"),
    ],
)
def test_a_mistake_is_named_at_once(watch, flags, cause):
    assert not watch(*flags, status=1)
    assert cause in watch.log.splitlines()[-1]


def test_a_value_that_the_model_refuses_is_a_gap(watch, tmp_path):
    model = sh.Model.default().to_dict() | {"transform": "log_return"}
    (tmp_path / "model.json").write_text(json.dumps(model))
    flags = "--replay", "--model", tmp_path / "model.json"
    assert len(watch(*flags, at=99, query=f"{B} - 49", emit="forecasts")) == 100
    assert watch.log.count("values that the model refuses count as gaps") == 1


def test_a_model_of_several_channels_is_refused(watch, tmp_path):
    detector = sh.Detector()
    detector.update([1.0, 2.0])
    detector.model.save(tmp_path / "model.json")
    watch("--model", tmp_path / "model.json", status=1)
    assert "one channel" in watch.log


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (b"[" * 50_000, "not that of Prometheus"),
        ([{"metric": {"a": 1}, "values": [[1, "x"]]}], "not that of Prometheus"),
        ([{"metric": {}, "histograms": []}], "histogram_quantile"),
        (b" " * 2**21, "over the limit of 1 MB"),
    ],
    ids=["nested", "malformed", "histograms", "large"],
)
def test_a_bad_reply_is_refused(watch, monkeypatch, result, cause):
    monkeypatch.setattr(prometheus, "MOST_BYTES", 1 << 20)
    reply = {"status": "success", "data": {"resultType": "matrix", "result": result}}
    with Scripted(lambda _: (200, result if isinstance(result, bytes) else reply)) as script:
        watch(url=script.url, status=1)
    assert cause in watch.log


def test_the_servers_clock_counts():
    reply = {"status": "success", "data": {"resultType": "matrix", "result": []}}
    with Scripted(lambda _: (200, reply, {"Date": "Fri, 01 Mar 2024 00:00:00 GMT"})) as script:
        query, began = RangeQuery(web.Server(script.url), "load", 60_000), time.time()
        query.check()
    assert START <= query.now() <= START + time.time() - began + 0.001


def test_a_state_of_format_1_opens_and_a_wrong_one_is_left_alone(watch, tmp_path):
    state, sample = tmp_path / "state", Path(__file__).with_name("watch-1.state").read_bytes()
    query = B
    state.write_bytes(sample)
    ongoing, *events, over = watch("--state", state, query=query, emit="forecasts,incidents")
    assert (ongoing["event"], ongoing["observed"], over["status"]) == ("ongoing", 300, "resolved")
    assert (events[0]["timestamp"], events[0]["index"]) == (START + 60 * 691, 240)
    for content, flags, cause in [
        (sample, ["--every", "5m"], "another --every"),
        (sample, ["--period", "24"], "another model"),
        (sample.partition(b"\n")[0], [], "damaged"),
        (sample[:-100], [], "damaged"),
        (b"\xff notes", [], "damaged"),
        (sample.replace(b'"format": 1', b'"format": 2'), [], "format 2"),
    ]:
        state.write_bytes(content)
        watch("--state", state, *flags, query=query, status=1)
        assert cause in watch.log
        assert state.read_bytes() == content
