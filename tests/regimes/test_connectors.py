"""`learn` gives the library's results through the commands, the service, the plots and river."""

import csv
import io
import json
import pickle

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm.filter.settings import Settings
from streamhsmm.river import AnomalyDetector, DriftDetector, Forecaster, RegimeTransformer
from streamhsmm_connectors import cli
from streamhsmm_connectors.plots import plot_detection
from tests.kafka.offline import Partition
from tests.regimes.simulated import steps
from tests.regimes.test_starting import PUMP, model_of

SERIES = {"pump": steps([0, 8, 0, 20], 60), "fan": steps([50, 30], 120, seed=1)}
RECORDS = [(key, values[i]) for i in range(240) for key, values in SERIES.items()]


def expected(key):
    trace = sh.Detector(learn=True).update_many(SERIES[key])
    return [(step.regime, list(step.regime_names), step.regime_probs.tolist()) for step in trace]


def told(events, key, read=lambda cell: cell):
    own = [event for event in events if event["key"] == key]
    return [(e["regime"], read(e["regime_names"]), read(e["regime_probs"])) for e in own]


@pytest.fixture
def detect(tmp_path, capsys):
    path = tmp_path / "feed.csv"
    path.write_text("key,value\n" + "".join(f"{key},{float(x)!r}\n" for key, x in RECORDS))

    def run(*options):
        status = cli.main(["detect", str(path), "--key", "key", "--learn", *options])
        return status, *capsys.readouterr()

    return run


def test_detect_says_which_name_each_probability_belongs_to(detect):
    lines = detect("--emit", "posteriors", "--format", "jsonl")[1].splitlines()
    rows = list(csv.DictReader(io.StringIO(detect("--format", "csv")[1])))
    for key in SERIES:
        assert told(map(json.loads, lines), key) == expected(key)
        assert told(rows, key, json.loads) == expected(key)
    for kinds in "alarms", "alarms,incidents":
        assert "regime_2" in detect("--emit", kinds)[1]


@pytest.mark.parametrize("option", ["--period", "--false-alarm-interval"])
def test_detect_refuses_what_learning_cannot_use(detect, option):
    status, _, message = detect(option, "500")
    assert status == 1
    assert f"--learn does not combine with {option}" in message


def test_the_service_keeps_what_each_key_has_learned_through_a_restart():
    partition = Partition(settings=Settings(learn=True))
    for start in range(0, len(RECORDS), 96):
        partition.send((key, float(x)) for key, x in RECORDS[start : start + 96])
        partition.restart(compacted=True)
    for key in SERIES:
        assert told(partition.events("posteriors"), key) == expected(key)

    (refusal,) = partition.publish(model_of({"few": {"family": "poisson", "rate": 2}}))
    assert "not poisson" in refusal.reason
    assert partition.publish(PUMP) == []
    partition.send([("pump", 10.0)])
    assert told(partition.events("posteriors"), "pump")[-1][:2] == ("busy", ["idle", "busy"])


def test_the_plot_has_a_lane_for_each_regime():
    figure = plot_detection(SERIES["pump"], sh.Detector(learn=True))
    lanes = [label.get_text() for label in figure.axes[2].get_yticklabels()]
    assert lanes == ["regime_0", "regime_1", "regime_2"]


def test_rivers_estimators_learn():
    values = steps([0, 8] * 4, 50)[:-25].tolist()
    transformer, scorer = RegimeTransformer(learn=True), AnomalyDetector(learn=True)
    forecaster, drift, drifts = Forecaster(learn=True), DriftDetector(learn=True), 0
    for x in values:
        transformer.learn_one({"x": x})
        scorer.learn_one({"x": x})
        forecaster.learn_one(x)
        drift.update(x)
        drifts += drift.drift_detected
    transformer = pickle.loads(pickle.dumps(transformer))
    transformer.max_regimes = 5
    assert transformer.transform_one({"x": 8})["x_regime_regime_1"] > 0.99
    assert scorer.score_one({"x": 8}) < 2 < 5 < scorer.score_one({"x": 30})
    assert np.array(forecaster.forecast(50))[[0, -1]] == pytest.approx([8, 0], abs=2.5)
    assert (drifts, drift.alarm.to_regime) == (7, "regime_1")
    with pytest.raises(sh.ModelError, match="refit_every"):
        Forecaster(learn=True, refit_every=100)
