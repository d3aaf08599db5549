"""`fit`, `segment` and `simulate`, and the options of `detect` that learn from the data."""

import json

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm_connectors.cli import main
from tests import models

COLUMN = "--column value --key none"
NOISE = np.random.default_rng(0).normal(size=20_000)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sh.Model.from_dict(models.CALM_AND_STORM).save("truth.json")

    def run(line, status=0):
        try:
            assert main(line.split()) == status
        except SystemExit as exit:
            if exit.code != status:
                raise
        return capsys.readouterr()

    return run


def save(name, values, header="value"):
    np.savetxt(name, values, header=header, comments="", delimiter=",")


def test_a_simulation_is_fitted_and_segmented(run, tmp_path):
    (tmp_path / "feed.csv").write_text(
        run("simulate --model truth.json -n 3000 --seed 1 --truth").out
    )
    truth = sh.Model.load("truth.json").sample(3000, seed=1)
    table = run(f"fit feed.csv {COLUMN} --regimes 2 --restarts 2 -o model.json --plot fit.png").out
    assert table.split()[:5] == ["regime", "level", "spread", "duration", "share"]
    assert sh.Model.load("model.json") == sh.fit(truth.values, 2, restarts=2).model
    assert (tmp_path / "fit.png").stat().st_size > 10_000

    lines = run(f"segment feed.csv {COLUMN} --model model.json --format jsonl --plot cut.svg").out
    starts = [json.loads(line)["start"] for line in lines.splitlines()]
    assert starts == [0, *sh.segment(sh.Model.load("model.json"), truth.values).changepoints]
    assert np.median(np.abs(np.subtract.outer(truth.changepoints, starts)).min(axis=1)) <= 1

    run(f"fit feed.csv {COLUMN} --start truth.json --fixed mean -o again.json")
    assert [(r.name, r.emission.mean) for r in sh.Model.load("again.json").regimes] == [
        ("calm", 0),
        ("storm", 0),
    ]


def test_a_fit_says_how_sure_it_is_on_request(run, tmp_path):
    save("feed.csv", NOISE[:400] + NOISE[1:401])
    table = run("fit feed.csv --regimes 1 --standard-errors --diagnose --plot fit.svg").out
    fitted = sh.fit(np.loadtxt("feed.csv", skiprows=1), 1)
    assert table == f"{fitted.summary(standard_errors=True)}\n\n{fitted.diagnose()}\n"
    assert "memory: FAILED" in (tmp_path / "fit.svg").read_text()


def test_prices_keep_their_transform_in_the_model_file(run):
    save("prices.csv", 100 * np.exp(0.01 * (NOISE[:1500] * np.repeat([1, 4, 1], 500)).cumsum()))
    run(
        "fit prices.csv --transform log_return --emission stochastic_volatility "
        "--regimes 1 --restarts 1 -o model.json"
    )
    rows = [
        json.loads(line)
        for line in run("segment prices.csv --model model.json --format jsonl").out.splitlines()
    ]
    assert [row["variance"] for row in rows] == pytest.approx([1e-4, 16e-4, 1e-4], rel=0.3)


def test_each_key_is_segmented_alone_by_the_default_model(run, tmp_path):
    rows = [f"{key},{NOISE[t] + 8 * (key == 'b' and t >= 100)}" for t in range(200) for key in "ab"]
    (tmp_path / "fleet.csv").write_text("\n".join(["key,value", *rows]))
    assert [
        line.split(",")[:3] for line in run("segment fleet.csv --format csv").out.split()[1:]
    ] == [
        ["a", "0", "200"],
        ["b", "0", "100"],
        ["b", "100", "200"],
    ]


def test_learned_regimes_are_described_after_a_table(run, tmp_path):
    levels = NOISE[:300] + 8 * (np.arange(300) // 100 == 1)
    rows = [f"k{key},{x}" for key in range(12) for x in levels]
    (tmp_path / "fleet.csv").write_text("\n".join(["key,value", *rows]))
    detector = sh.Detector(learn=True)
    detector.update_many(levels)
    told = run("detect fleet.csv --learn --emit alarms").err
    assert told.endswith(f"\nk9:\n{detector.summary()}\n\nand 2 more series\n")
    assert "regime_1" in told
    assert "regime" not in run("detect fleet.csv --learn --format jsonl").err


def test_a_cycle_is_pointed_out_and_then_stays_quiet(run):
    save("daily.csv", NOISE[:1500] + 10 * (np.arange(1500) % 48 < 20))
    assert "try --period 48" in run("detect daily.csv --emit alarms").err
    assert "try --period 48" in run("fit daily.csv --regimes 1").err
    alarms, notes = run("detect daily.csv --emit alarms --format jsonl --period 48")
    assert (alarms, "--period" in notes) == ("", False)


def test_a_period_applies_to_every_column(run, tmp_path):
    steps = np.arange(1500)
    xs = np.c_[NOISE[:1500] + 10 * (steps % 48 < 20), NOISE[:1500][::-1] + 8 * (steps >= 1000)]
    np.savetxt(tmp_path / "two.csv", xs, delimiter=",", header="a,b", comments="")
    options = "two.csv --column a,b --period 48 --format jsonl"
    (alarm,) = run(f"detect {options} --emit alarms").out.splitlines()
    assert json.loads(alarm)["changed_at"] == 1000
    segments = run(f"segment {options}").out.splitlines()
    assert [json.loads(row)["start"] for row in segments] == [0, 1000]


@pytest.mark.parametrize("more", ["", "--calibrate-on quiet.csv"])
def test_a_budget_sets_the_rate_of_false_alarms(run, more):
    save("quiet.csv", NOISE[:2000])
    save("feed.csv", NOISE[2000:])
    output = run(f"detect feed.csv --emit alarms --format jsonl --false-alarm-interval 300 {more}")
    assert 30 < len(output.out.splitlines()) < 120
    assert "the threshold for this budget is" in output.err


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit few.csv --regimes 3", 1, "too little data: 4 values"),
        ("fit few.csv --regimes two", 2, "'two' is not like 3 or 2-5"),
        ("fit few.csv --regimes 0", 1, "--regimes must be a whole number"),
        ("fit few.csv --emission gausian", 1, "did you mean 'gaussian'?"),
        ("fit few.csv --transform log_return", 1, "line 4: the value is -3, but must be positive"),
        ("fit few.csv -o nowhere/model.json", 2, "there is no folder"),
        ("segment few.csv --model few.csv", 1, "few.csv: is not valid JSON"),
        ("simulate --model truth.json -n -1", 1, "--length must be a whole number"),
        ("detect few.csv --period 1", 1, "--period must be a whole number"),
        ("detect few.csv --false-alarm-interval 1", 1, "--false-alarm-interval must be between"),
        ("detect few.csv --calibrate-on few.csv", 1, "needs --false-alarm-interval"),
    ],
)
def test_a_mistake_gets_one_line(run, line, status, message):
    save("few.csv", [1, 2, -3, 4])
    output = run(line, status)
    [error] = [line for line in output.err.splitlines() if "read 4 rows" not in line]
    assert output.out == ""
    assert message in error
