"""The streams that the samples had seen, and what each sample reports when its stream goes on."""

import dataclasses
import json
import pickle
import random
from statistics import NormalDist

import numpy as np

import streamhsmm as sh
from streamhsmm import river

from . import SAMPLES

PAST, QUIET, STEP = 240, 60, 250
PERIOD = 12
CYCLE_STAGES = 7, 14, 30, 125


def stream(kind):
    """A level of 10, of 20 from index 150, and of 10 again after the quiet part of the sequel."""
    rng, index = random.Random(0), np.arange(PAST + QUIET + STEP)
    raised = (index >= 150) & (index < PAST + QUIET)
    if kind == "errors":
        return [int(rng.random() < (0.1 if i < PAST + QUIET else 0.7)) for i in index]
    noise = np.array([[NormalDist().inv_cdf(rng.random()) for _ in "xy"] for _ in index])
    values = 10 + 10 * raised + noise[:, 0]
    if kind == "vector":
        values = np.column_stack([values, noise[:, 1] - 5])
    if kind == "seasonal":
        values += 4 * np.sin(2 * np.pi * index / PERIOD)
    return values.tolist()


def office_hours():
    """A cycle with edges, one gap in its first round, and a step of 8 at index 300."""
    rng, index = random.Random(1), np.arange(400)
    noise = np.array([NormalDist().inv_cdf(rng.random()) for _ in index])
    values = 100 + 40 * (index % PERIOD >= 5) + 8 * (index >= 300) + noise
    return np.where(index == 2, np.nan, values)


def kind_of(name):
    return next((kind for kind in ("vector", "seasonal", "errors") if kind in name), "level")


def opened(name):
    """A pickle, or a snapshot with the model file of the same name if there is one."""
    path = SAMPLES / name
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    saved = path.with_suffix(".model.json")
    model = sh.Model.load(saved) if saved.exists() else None
    return sh.Detector.from_bytes(path.read_bytes(), model)


def recorded(name):
    return json.loads((SAMPLES / "sequels.json").read_text())[name]


def take(follower, x):
    """Give any kind of follower an observation, and return what it reports."""
    match follower:
        case sh.Detector():
            return _of_step(follower.update(x))
        case sh.KeyedDetector():
            return _of_step(follower.update("pump", x))
        case sh.FixedLagSmoother():
            lagged = follower.update(x)
            return lagged and {"index": lagged.index, "regime_probs": lagged.regime_probs.tolist()}
        case river.DriftDetector():
            follower.update(x)
            return {"changed_at": follower.alarm.changed_at if follower.drift_detected else None}
        case river.Forecaster():
            follower.learn_one(x)
            return {"level": follower.forecast(1)[0]}
        case river.AnomalyDetector():
            report = {"score": follower.score_one({"load": x})}
        case river.RegimeTransformer():
            features = follower.transform_one({"load": x})
            report = {
                "run_length": features["load_run_length"],
                "regime_probs": [p for name, p in features.items() if "_regime_" in name],
                "level": features["load_forecast_mean"],
            }
    follower.learn_one({"load": x})
    return report


def go_on(follower, kind):
    return summary([take(follower, x) for x in stream(kind)[PAST:]])


def summary(reports):
    """The first report of a sequel, a few later ones, and when its alarms came."""
    changes = [report.get("changed_at") for report in reports]
    return {
        "first": reports[0],
        "later": [reports[i] for i in (QUIET - 1, QUIET, QUIET + 5, -1)],
        "alarms": [[PAST + i, change] for i, change in enumerate(changes) if change is not None],
    }


def scores(model):
    """A model's log density for a few values that any family can hold."""
    values = [[(i + c) % 2 for c in range(int(np.prod(model.shape)))] for i in (0, 0, 1, 1, 0, 1)]
    return sh.Detector(model).update_many(values).log_predictive.tolist()


def contents(value):
    """A result as JSON, with all of its public attributes."""
    if isinstance(value, sh.Model):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        return contents(value.tolist())
    if isinstance(value, dict):
        return {str(key): contents(entry) for key, entry in value.items()}
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields") or is_opaque(value):
        return {name: contents(getattr(value, name)) for name in attributes(value)}
    return [contents(entry) for entry in value] if isinstance(value, list | tuple) else value


def is_opaque(value):
    return isinstance(value, sh.Trace | ValueError)


def attributes(value):
    names = [name for name in dir(value) if not name.startswith("_")]
    return [name for name in names if not callable(getattr(value, name))]


def _of_step(step):
    return {
        "index": step.index,
        "run_length": step.run_length,
        "regime_probs": step.regime_probs.tolist(),
        "level": np.asarray(step.forecast_mean).tolist(),
        "change_prob": step.change_prob,
        "log_predictive": step.log_predictive,
        "changed_at": step.alarm and step.alarm.changed_at,
    }
