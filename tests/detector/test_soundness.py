"""A snapshot with a right checksum loads only if it can go on, and every real one does."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm.emissions.gaussian import Gaussian
from tests import models

FILES = sorted((Path(__file__).parents[1] / "samples").glob("*/*.model.json"))
MODELS = {path.name.split(".")[0]: sh.Model.load(path) for path in FILES}
MODELS["local_trend"] = sh.Model.local_trend()
every_model = pytest.mark.parametrize("name", MODELS)


def with_gaps(model, n, seed, share=0.1):
    values = np.resize(model.sample(n, seed=seed).values.astype(float), (n, *model.shape))
    values[np.random.default_rng(seed).random(values.shape) < share] = np.nan
    return values


def forgeries(data, rng, count):
    """Copies with a number or two changed, and the checksum put right."""
    start = 10 + struct.unpack_from("<I", data, 6)[0]
    for _ in range(count):
        numbers = np.frombuffer(data[start:-4], "<f8").copy()
        for at in rng.integers(len(numbers), size=rng.integers(1, 3)):
            old = float(numbers[at])
            scaled = [old * factor for factor in (-1, -1e-3, -1e3, 1e3, 1e-3)]
            numbers[at] = rng.choice([np.nan, np.inf, -np.inf, 1e307, -1e307, 0, -1, -7, *scaled])
        body = data[:start] + numbers.tobytes()
        yield body + struct.pack("<I", zlib.crc32(body))


def goes_on(detector, values):
    trace = detector.update_many(values)
    numbers = [trace.regime_probs, trace.change_prob, trace.forecast_mean]
    numbers += [[(alarm.before, alarm.after) for alarm in trace.alarms]]
    return (
        not any(np.isnan(each).any() for each in numbers)
        and (trace.log_predictive < np.inf).all()
        and (trace.forecast_variance >= 0).all()
    )


@every_model
def test_whatever_loads_goes_on(name):
    model, rng, refused = MODELS[name], np.random.default_rng(0), 0
    for seen in 3, 40:
        values, detector = with_gaps(model, 140, seen), sh.Detector(model, max_run_lengths=4)
        detector.update_many(values[:seen])
        for data in forgeries(detector.to_bytes(), rng, 150):
            try:
                forged = sh.Detector.from_bytes(data, model)
            except sh.SnapshotError:
                refused += 1
            else:
                assert goes_on(forged, values[seen:])
    assert 0 < refused < 300


def wild(model, seed):
    """Values of any scale, with spikes up to the largest float, and short and long gaps."""
    values, rng = with_gaps(model, 90, seed, share=0.2 * (seed % 4)), np.random.default_rng(seed)
    spikes = rng.random(values.shape) < 0.05 * (seed % 5)
    if model.outcomes is None:
        values *= [1, 1e-200, 1e10, 1e140, 1e200, 0][seed % 6]
        values[spikes] = rng.choice([1e300, -1e300, 0, 1e-300, 1e20], spikes.sum())
    else:
        values[spikes] = model.outcomes - 1
    return values


@every_model
def test_no_real_snapshot_is_refused(name):
    for seed in range(12):
        pruning = "drop" if seed % 3 == 0 else "merge"
        fleet = sh.KeyedDetector(MODELS[name], 3 + seed % 2 * 9, pruning=pruning)
        fleet.restore("pump", sh.Detector(MODELS[name], 3).to_bytes())
        for stretch in np.split(wild(MODELS[name], seed), [0, 1, 2, 4, 7, *range(10, 90, 8)]):
            fleet.update_many(["pump"] * len(stretch), stretch)
            fleet.restore("copy", data := fleet.snapshot("pump"))
            assert fleet.snapshot("copy") == data


@pytest.mark.parametrize("name", [name for name in MODELS if not MODELS[name].shape])
def test_a_snapshot_just_after_a_change_of_model_is_not_refused(name):
    for old in MODELS.values():
        if not old.shape:
            detector = sh.Detector(old, max_run_lengths=4)
            detector.update_many(with_gaps(old, 20, 0))
            detector.set_model(MODELS[name])
            data = detector.to_bytes()
            assert sh.Detector.from_bytes(data, MODELS[name]).to_bytes() == data


def test_a_stream_that_is_about_to_end_is_not_refused():
    content = models.model_of([models.gaussian(0)], models.table(0, 0, 0, 1), final=[1])
    detector = sh.Detector(sh.Model.from_dict(content))
    for _ in range(5):
        data = detector.to_bytes()
        assert sh.Detector.from_bytes(data, detector.model).to_bytes() == data
        detector.update(0.0)


def test_a_refused_snapshot_changes_nothing():
    vectors, fleet = sh.Detector(), sh.KeyedDetector()
    vectors.update_many(np.random.default_rng(0).normal(size=(20, 2)))
    refused = 0
    for data in forgeries(vectors.to_bytes(), np.random.default_rng(0), 50):
        try:
            fleet.restore("pump", data)
            fleet = sh.KeyedDetector()
        except sh.SnapshotError:
            refused += 1
            assert (len(fleet), fleet.model.shape) == (0, ())
    assert refused


def test_by_default_only_what_starts_finite_must_stay_so():
    class RunningMinimum(Gaussian):
        def prior(self):
            return 0, np.inf

    family, context = RunningMinimum(0, 1), np.zeros(0)
    assert family.is_possible(context, np.array([[1, 2], [np.inf, 3]]))
    assert not family.is_possible(context, np.array([[1, np.inf], [2, 3]]))
