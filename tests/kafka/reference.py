"""Models for the tests, and the events that the library alone gives for a series."""

from collections import defaultdict

import streamhsmm as sh
from streamhsmm.model.default import default_model, with_constant_hazard
from streamhsmm_connectors.events import KINDS as FIELDS
from tests.models import low_and_high

KINDS = "posteriors", "forecasts", "alarms"
ALARM_FIELDS = FIELDS["alarms"][1]


def two_levels(low=0.0, high=4.0, variance=1.0):
    return sh.Model.from_dict(low_and_high(low, high, variance, 40))


def wide(channels=256):
    """Each of its run lengths takes about 300 bytes a channel."""
    return with_constant_hazard(default_model((channels,)), 1000)


def by_key(events):
    grouped = defaultdict(list)
    for event in events:
        grouped[event["key"]].append(event)
    return dict(grouped)


def library_events(key, xs, versions=None, models=None, timestamps=None, places=None):
    """For each kind, the events of one `Detector`. `versions` has an entry for each of `xs`.

    So has `places`: the partition and offset of its record, which are otherwise 0.
    """
    models, versions = models or {0: None}, versions or [0] * len(xs)
    detector, running = sh.Detector(models[versions[0]]), versions[0]
    events = {kind: [] for kind in KINDS}
    for x, version, timestamp in zip(xs, versions, timestamps or [None] * len(xs), strict=True):
        if version != running:
            detector.set_model(models[version] or sh.Detector().model)
            running = version
        step = detector.update(x)
        common = {"key": key, "timestamp": timestamp, "index": step.index, "model_version": version}
        posterior = {
            "regime": step.regime,
            "regime_probs": step.regime_probs.tolist(),
            "run_length": step.run_length,
            "change_prob": step.change_prob,
            "log_predictive": step.log_predictive,
        }
        forecast = {
            name: value if abs(value := getattr(step, name)) < float("inf") else None
            for name in ("forecast_mean", "forecast_variance")
        }
        events["posteriors"].append({"event": "posterior"} | common | posterior)
        events["forecasts"].append({"event": "forecast"} | common | forecast)
        if step.alarm:
            alarm = {name: getattr(step.alarm, name) for name in ALARM_FIELDS}
            alarm["partition"], alarm["offset"] = places[step.index] if places else (0, 0)
            events["alarms"].append({"event": "alarm"} | common | alarm)
    return events
