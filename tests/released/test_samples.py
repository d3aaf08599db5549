"""Everything that the release wrote opens, and goes on as it would have there.

The default model may get better. So what holds of its samples under any migration, that they keep
their belief, is tested apart from what holds only while its numbers are the release's.
"""

import subprocess
import sys

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm_connectors.kafka.fleet import Fleet
from streamhsmm_connectors.kafka.models import Edition

from . import SAMPLES, sequels, service
from .sequels import PAST, QUIET, opened, recorded

PICKLES = sorted(SAMPLES.glob("*.pickle"))
FILES = [path.name for path in (*PICKLES, *sorted(SAMPLES.glob("*.snapshot")))]
FOLLOWERS = [name for name in FILES if name not in ("models.pickle", "results.pickle")]
FOLLOWERS += ["kafka default", "kafka fitted"]
FIXED = [name for name in FOLLOWERS if "fitted" in name or "errors" in name]
ADAPTIVE = [name for name in FOLLOWERS if name not in FIXED]
ADAPTIVE_MODELS = "default", "adaptive", "adaptive-vector", "seasonal"

# Each pickle gets a process of its own, in which only the slow libraries were imported.
OPEN_EACH = """
import os, pickle, sys
import numba, river.base
for path in sys.argv[1:]:
    if not os.fork():
        assert not any(name.startswith("streamhsmm") for name in sys.modules)
        with open(path, "rb") as file:
            pickle.dumps(pickle.load(file))
        print(path, flush=True)
        os._exit(0)
    os.wait()
"""


def sequel(name):
    if name.startswith("kafka"):
        return service.go_on(name.split()[1])
    return sequels.go_on(opened(name), sequels.kind_of(name))


def assert_holds(found, released, place="it"):
    """`found` has all that `released` has, to within rounding, and may have more keys."""
    if isinstance(released, dict):
        for key, entry in released.items():
            assert_holds(found[key], entry, f"{place}.{key}")
    elif isinstance(released, list):
        assert len(found) == len(released), place
        for i, entry in enumerate(released):
            assert_holds(found[i], entry, f"{place}[{i}]")
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=1e-7, abs=1e-9, nan_ok=True), place
    else:
        assert found == released, place


def test_each_pickle_opens_in_a_fresh_process():
    command = [sys.executable, "-c", OPEN_EACH, *map(str, PICKLES)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.splitlines() == list(map(str, PICKLES)), done.stderr


@pytest.mark.parametrize("name", FIXED)
def test_a_sample_with_its_own_model_goes_on_with_the_same_numbers(name):
    assert_holds(sequel(name), recorded(name))


@pytest.mark.parametrize("name", [name for name in ADAPTIVE if "seasonal" not in name])
def test_an_adaptive_sample_goes_on_with_the_same_numbers(name):
    assert_holds(sequel(name), recorded(name))


@pytest.mark.parametrize("name", ADAPTIVE)
def test_an_adaptive_sample_keeps_its_belief(name):
    found, released = sequel(name), recorded(name)
    leeway = {"index": 0, "run_length": 10, "regime_probs": 0.15, "level": 0.7, "score": 1}
    for field in leeway.keys() & released["first"].keys():
        assert found["first"][field] == pytest.approx(released["first"][field], abs=leeway[field])
    if "changed_at" in released["first"]:
        detected_at, changed_at = found["alarms"][0]
        assert detected_at >= PAST + QUIET
        assert changed_at == pytest.approx(PAST + QUIET, abs=3)
    if "score" in released["first"]:
        assert found["later"][0]["score"] < 5 < found["later"][1]["score"]


def test_a_seasonal_snapshot_opens_with_the_seasonal_default():
    data, model = (SAMPLES / "seasonal.snapshot").read_bytes(), sh.Model.default(sequels.PERIOD)
    step = sh.Detector.from_bytes(data, model).update(sequels.stream("seasonal")[PAST])
    assert step.index == PAST
    level = recorded("seasonal.snapshot")["first"]["level"]
    assert step.forecast_mean == pytest.approx(level, abs=0.7)


def test_a_calibrated_model_file_stays_within_its_budget():
    model = sh.Model.load(SAMPLES / "calibrated.model.json")
    detector = sh.Detector(model, threshold=recorded("calibrated threshold"))
    noise = np.random.default_rng(0).normal(size=200_000)
    assert len(detector.update_many(noise).alarms) < 1.5 * len(noise) / 1000


@pytest.mark.parametrize("count", sequels.CYCLE_STAGES)
def test_a_seasonal_snapshot_keeps_its_cycle(count):
    data, xs = (SAMPLES / f"cycles/after-{count}.snapshot").read_bytes(), sequels.office_hours()
    model = sh.Model.default(sequels.PERIOD)
    edition = Edition.from_dict({"version": 0, "settings": {}, "model": model.to_dict()})
    fleet = Fleet()
    fleet.restore("pump", edition, data)  # as a service does with its state topic
    for saved in data, fleet.snapshot("pump")[1]:
        trace = sh.Detector.from_bytes(saved, model).update_many(xs[count:])
        assert trace.index[0] == count
        assert trace.alarms[0].detected_at > count + 2 * sequels.PERIOD
        assert 300 in [alarm.changed_at for alarm in trace.alarms]
        start = max(count, 15)  # the phase of the gap has been seen by then
        errors = trace.forecast_mean[start - count :][:24] - xs[start + 1 :][:24]
        assert np.abs(errors).max() < 5


def test_a_calibrated_seasonal_model_file_stays_within_its_budget():
    model = sh.Model.load(SAMPLES / "cycles/calibrated.model.json")
    threshold = float((SAMPLES / "cycles/threshold.json").read_text())
    xs = 9 * (np.arange(200_000) % 24 < 9) + np.random.default_rng(0).normal(size=200_000)
    assert (
        len(sh.Detector(model, threshold=threshold).update_many(xs).alarms) < 1.2 * len(xs) / 1000
    )


def test_settings_and_keys_come_back():
    for name in "fitted.snapshot", "fitted.pickle":
        assert (opened(name).max_run_lengths, opened(name).threshold) == (8, 0.8)
    for name in "default", "vector", "fitted":
        assert list(opened(f"keyed-{name}.pickle")) == ["pump", ("fan", 2)]


@pytest.mark.parametrize("name", ["drift", "anomaly", "transformer", "forecaster"])
def test_an_estimator_keeps_its_parameters(name):
    clone = opened(f"{name}-fitted.pickle").clone()
    assert (clone.model, clone.max_run_lengths) == (opened("fitted.pickle").model, 8)


def test_what_the_release_lacked_is_off():
    for name in "fitted.snapshot", "fitted.pickle", "keyed-fitted.pickle", "drift-fitted.pickle":
        assert (opened(name).min_change, opened(name).min_duration) == (0, 0)


def test_models_keep_their_parameters_and_numbers():
    for name, model in opened("models.pickle").items():
        if name not in ADAPTIVE_MODELS:
            found = {"content": model.to_dict(), "scores": sequels.scores(model)}
            assert_holds(found, recorded(f"model {name}"), name)


@pytest.mark.parametrize("name", ADAPTIVE_MODELS)
def test_an_adaptive_model_opens_as_its_file_does(name):
    model = opened("models.pickle")[name]
    from_file = sh.Model.from_dict(recorded(f"model {name}")["content"])
    assert (model, sequels.scores(model)) == (from_file, sequels.scores(from_file))


@pytest.mark.parametrize("name", [name for name in ADAPTIVE_MODELS if name != "seasonal"])
def test_an_adaptive_model_gives_the_same_numbers(name):
    assert_holds(sequels.scores(opened("models.pickle")[name]), recorded(f"model {name}")["scores"])


def test_results_keep_their_contents():
    for name, result in opened("results.pickle").items():
        released = recorded(f"result {name}")
        if name == "calibration":  # of the default model, which may be migrated
            released["model"] = sh.Model.from_dict(released["model"]).to_dict()
        assert_holds(sequels.contents(result), released, name)
        if hasattr(result, "to_frame"):
            assert len(result.to_frame()) == 20
