import csv
import io
import json
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm_connectors import cli
from streamhsmm_connectors.cli import inputs, progress
from streamhsmm_connectors.events import KINDS
from streamhsmm_connectors.files import lines, writers
from streamhsmm_connectors.pipeline import Batch, Pipeline
from tests.models import mixed_changes

VALUES = np.random.default_rng(0).normal(size=300) + 8 * (np.arange(300) >= 200)
SUMMARY = "streamhsmm: read 300 rows; time: none; key: none; values: 'value'\n"
KEYS = ["pump", "fan é"] * 150


@pytest.fixture
def detect(tmp_path, capsys, monkeypatch):
    """Runs the command on a file of this text, and gives the status, output and messages."""
    monkeypatch.chdir(tmp_path)

    def run(text, *options):
        (tmp_path / "feed.csv").write_text(text, encoding="utf-8")
        try:
            status = cli.main(["detect", "feed.csv", *options])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def single():
    return "value\n" + "".join(f"{x}\n" for x in VALUES)


def keyed():
    return "t,key,x,y\n" + "".join(f"{t},{KEYS[t]},{x},{-x}\n" for t, x in enumerate(VALUES))


@pytest.mark.parametrize("kinds", ["posteriors,forecasts,alarms", "alarms", "forecasts"])
@pytest.mark.parametrize("columns", ["x", "x,y"])
def test_json_lines_are_the_pipelines_events_in_order(detect, monkeypatch, kinds, columns):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(writers, "ROWS_AT_ONCE", 7)
    values = VALUES if columns == "x" else np.column_stack([VALUES, -VALUES])
    events = Pipeline(sh.KeyedDetector()).process(Batch(values, KEYS, range(300)))
    expected = [line for kind in KINDS if kind in kinds for line in events.json(kind)]
    expected.sort(key=lambda line: json.loads(line)["timestamp"])
    _, output, _ = detect(keyed(), "--format", "jsonl", "--emit", kinds, "--column", columns)
    assert output.encode().splitlines() == expected != []


def test_csv_has_a_row_for_each_observation_with_every_digit(detect, monkeypatch):
    monkeypatch.setattr(writers, "ROWS_AT_ONCE", 64)
    trace = sh.Detector(None, 8, 0.99).update_many(VALUES)
    options = "--format", "csv", "--max-run-lengths", "8", "--threshold", "0.99"
    status, output, messages = detect(single(), *options)
    rows = list(csv.DictReader(io.StringIO(output)))
    assert (status, messages) == (0, SUMMARY)
    assert [float(row["forecast_variance"]) for row in rows] == trace.forecast_variance.tolist()
    alarms = [(int(row["index"]), int(row["changed_at"])) for row in rows if row["changed_at"]]
    assert alarms == [(alarm.detected_at, alarm.changed_at) for alarm in trace.alarms] != []


@pytest.mark.parametrize("budget", [[], ["--false-alarm-interval", "500"]])
def test_only_the_chosen_changes_raise_alarms(detect, budget):
    text = "value\n" + "".join(f"{x}\n" for x in mixed_changes())
    options = "--min-change 0.1 --direction up --min-duration 30 --emit alarms --format jsonl"
    alarms = map(json.loads, detect(text, *options.split(), *budget)[1].splitlines())
    assert [(alarm["changed_at"], alarm["detected_at"]) for alarm in alarms] == [(300, 329)]


def test_the_table_shows_each_step_or_only_the_alarms(detect):
    alarms = sh.Detector().update_many(VALUES).alarms
    table = detect(single())[1].splitlines()
    assert len(table) == 301
    assert f"changed at {alarms[0].changed_at}: level " in table[1 + alarms[0].detected_at]
    header, *rows = detect(single(), "--emit", "alarms")[1].splitlines()
    assert header.split()[:3] == ["detected_at", "changed_at", "probability"]
    assert [int(row.split()[1]) for row in rows] == [alarm.changed_at for alarm in alarms]


@pytest.mark.parametrize("before", [2, 3000])
@pytest.mark.parametrize(
    ("bad", "problem"), [("2.5", "the value is 2.5, but must be a whole"), ("x", "'x' is not a")]
)
def test_results_before_a_bad_value_are_written_and_no_others(
    detect, monkeypatch, before, bad, problem
):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 100)  # so that later batches are under way
    regime = {"name": "n", "emission": {"family": "poisson", "rate": 3}}
    regime["duration"] = {"family": "geometric", "mean": 50}
    sh.Model.from_dict({"regimes": [regime]}).save("counts.json")
    text = "n\n1\n\n" + "2\n" * (before - 1) + f"{bad}\n" + "3\n" * 70 + "y\n"
    status, output, message = detect(text, "--model", "counts.json")
    assert status == 1
    assert [int(row.split()[0]) for row in output.splitlines()[1:]] == list(range(before))
    assert f"feed.csv: line {before + 3}: {problem}" in message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--threshold 2", "--threshold must be above 0"),
        ("--min-change -0.1", "--min-change must be at least 0"),
        ("--min-change nan", "--min-change must be finite"),
        ("--direction sideways", "--direction: invalid choice"),
        ("--min-duration -1", "--min-duration must be a whole number"),
        ("--max-run-lengths 0", "--max-run-lengths must be"),
        ("--emit alarm", "'alarm' is not one of posteriors"),
        ("--column flow", "no column 'flow' among 'value'"),
        ("--encoding zip", "not a known text encoding"),
        ("--delimiter ab", "not one character"),
        ("--header-row top", "not the number of a line"),
        ("--sort", "--sort needs a column of times"),
        ("--sheet one", "--sheet is for xlsx"),
        ("--model absent.json", "absent.json: No such file"),
        ("--model feed.csv", "not valid JSON"),
        ("--plot picture.txt", "must end in .png"),
        ("--plot absent/picture.png", "no folder 'absent'"),
    ],
)
def test_a_bad_option_gets_one_line(detect, options, message):
    status, output, messages = detect(single(), *options.split())
    assert status != 0
    assert (output, messages.count("\n")) == ("", 1)
    assert message in messages


def test_keys_are_limited(detect, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_KEYS", 1)
    assert "more keys than the limit" in detect(keyed(), "--column", "x")[2]


def test_a_plot_is_drawn_for_keyed_vectors(detect, tmp_path):
    assert detect(keyed(), "--column", "x,y", "--plot", "picture.svg")[0] == 0
    assert all(key in (tmp_path / "picture.svg").read_text(encoding="utf-8") for key in KEYS[:2])


def test_a_plot_without_matplotlib_is_refused_before_any_work(detect, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, output, message = detect(single(), "--plot", "picture.png")
    assert (status, output) == (2, "")
    assert message.endswith("pip install 'streamhsmm[plot]'\n")


def test_progress_is_shown_only_on_a_terminal_and_then_wiped(detect, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    assert detect(single())[2] == SUMMARY
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, bar, blank, _ = detect(single())[2].split("\r")
    assert bar.endswith("100%  300 rows")
    assert blank == " " * len(bar)


@pytest.mark.parametrize("direction", [1, -1])
def test_memory_does_not_grow_with_the_file(detect, monkeypatch, tmp_path, direction):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 1 << 13)
    detect(single())
    peaks = []
    for count in 5_000, 50_000:
        rows = (f"{10**6 + direction * t},{t % 7}\n" for t in range(count))
        (tmp_path / "big.csv").write_text("t,x\n" + "".join(rows))
        tracemalloc.start()
        assert cli.main(["detect", "big.csv", "--emit", "alarms"]) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_a_live_pipe_is_answered_line_by_line_with_nothing_heavy_imported():
    script = (
        "import signal, sys; from streamhsmm_connectors.cli import main; signal.alarm(200);"
        "main(['detect', '--format', 'jsonl', '--emit', 'forecasts']); print(*sys.modules)"
    )
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment}
    with subprocess.Popen([sys.executable, "-c", script], text=True, **pipes) as process:
        for index in range(3):
            print(index, file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["index"] == index
        modules = set(process.communicate()[0].split())
    assert "numba" in modules
    assert not modules & {"pandas", "pyarrow", "matplotlib", "river"}
