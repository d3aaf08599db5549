"""The Prometheus metrics. docs/operations.md lists them."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from prometheus_client import Histogram

from ..events import Events
from ..text import printable
from . import logs
from .misfits import Misfits
from .monitoring import Health, Metrics
from .processing import Outcome

REFIT_OUTCOMES = "published", "kept", "skipped", "failed"

_LATENCY_BUCKETS = 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300
_SCORE_WINDOW = 1000  # observations
_WORST_SCORE = -100  # so that one wild value does not hide all the others


class RefitMetrics(Metrics):
    def __init__(self) -> None:
        super().__init__()
        self.refits = self._counter("refits_total", "Refits, by how they ended.", "outcome")
        for outcome in REFIT_OUTCOMES:
            self.refits.labels(outcome)


class WorkerMetrics(Metrics):
    """Only what was committed is counted. Up to `key_gauges` series get gauges of their own."""

    def __init__(self, health: Health, key_gauges: int = 0) -> None:
        super().__init__()
        self.interruptions = self._counter("interruptions_total", "Reconnections after a failure.")
        self.refused_models = self._counter("refused_models_total", "Published models refused.")
        self.model_version = self._gauge("model_version", "The newest model version accepted.")
        self._observations = self._counter("observations_total", "Observations filtered.")
        self._alarms = self._counter("alarms_total", "Alarms raised.")
        self._incidents = self._counter("incidents_total", "Incidents raised.", "kind")
        self._unweighed = self._counter("unweighed_total", "Values that --every skipped.", "reason")
        self._rejected = self._counter("rejected_total", "Input records rejected.")
        self._skipped = self._counter("skipped_total", "Input records with nothing to read.")
        self._splits = self._counter("split_keys_total", "Sightings of a key in two partitions.")
        self._state_bytes = self._counter("state_bytes_total", "Bytes written to the state topic.")
        self._keys = self._gauge("keys", "Series held.")
        self._lag = self._gauge("lag_records", "Input records not yet read.", "partition")
        self._regimes = self._gauge("regime_probability", "A series' posterior.", "key", "regime")
        self._latency = Histogram(
            "streamhsmm_latency_seconds",
            "Age at commit of the oldest record of each partition in a transaction.",
            buckets=_LATENCY_BUCKETS,
            registry=self.registry,
        )
        ready = self._gauge("ready", "1 if the worker is ready.")
        ready.set_function(lambda: health.why_unready() is None)
        score = self._gauge("log_predictive", "Mean log predictive density of recent observations.")
        score.set_function(lambda: self._score[0] / self._score[1] if self._score[1] else math.nan)
        self._misfits = Misfits()
        misfits = self._gauge("misfit_keys", "Series that their model no longer explains.")
        misfits.set_function(lambda: len(self._misfits.keys))
        self._score = 0.0, 0.0  # a fading sum, and its count
        self._key_gauges = key_gauges
        self._shown: dict[str, tuple[str, ...]] = {}  # each series' regimes
        self._lagging: set[int] = set()
        self._quiet_until: dict[str, float] = {}
        self._has_observed = False

    def count(self, outcome: Outcome) -> None:
        self._latency.observe(max(time.time() - outcome.oldest / 1000, 0))
        self._state_bytes.inc(outcome.state_bytes)
        for events in outcome.events:
            self._observations.inc(len(events.trace))
            self._alarms.inc(len(events.trace.alarm_positions))
            for reason, count in events.trace.skipped.items():
                self._unweighed.labels(reason).inc(count)
            self._add_scores(events)
            for key in self._misfits.add(events):
                self._warn("model does not fit", key=key, version=events.model_version)
            if self._key_gauges:
                self._show_regimes(events)
        for incident in (each for events in outcome.incidents for each in events.incidents):
            if incident.resolved_at is None:
                self._incidents.labels(incident.kind).inc()
        for key in outcome.forgotten:
            self._hide(key)
            self._misfits.forget(key)
        self._rejected.inc(len(outcome.rejected))
        for record, reason in outcome.rejected[:1]:
            self._warn("rejected", partition=outcome.partition, offset=record.offset, reason=reason)
        self._skipped.inc(outcome.skipped)
        self._has_observed |= bool(outcome.events)
        if outcome.skipped and not self._has_observed:
            self._warn("no record so far has the field that --column names")

    def count_split(self, key: str, *partitions: int) -> None:
        self._splits.inc()
        self._warn("key in two partitions", key=key, partitions=sorted(partitions))

    def show(self, lags: Mapping[int, int], keys: int) -> None:
        self._keys.set(keys)
        for partition, lag in lags.items():
            self._lag.labels(partition).set(lag)
        for partition in self._lagging - lags.keys():
            self._lag.remove(partition)
        self._lagging = set(lags)

    def keep_only(self, holds: Callable[[str], bool]) -> None:
        """Drop the gauges of series that have gone to another worker."""
        for key in [*self._shown, *self._misfits.watched]:
            if not holds(key):
                self._hide(key)
                self._misfits.forget(key)

    def _warn(self, message: str, **fields: Any) -> None:
        """A sample, since the cause may come with every record."""
        if time.monotonic() >= self._quiet_until.get(message, 0):
            self._quiet_until[message] = time.monotonic() + logs.QUIET_SECONDS
            logs.warning(message, **fields)

    def _add_scores(self, events: Events) -> None:
        scores = events.trace.log_predictive
        scores = np.maximum(scores[scores != 0], _WORST_SCORE)  # a gap scores 0
        fade, (total, count) = math.exp(-len(scores) / _SCORE_WINDOW), self._score
        self._score = total * fade + float(scores.sum()), count * fade + len(scores)

    def _show_regimes(self, events: Events) -> None:
        for key, position in {str(key): i for i, key in enumerate(events.keys)}.items():
            if key not in self._shown and len(self._shown) >= self._key_gauges:
                continue
            names, probs = events.trace.posterior_at(position)
            if self._shown.get(key) != names:
                self._hide(key)
                self._shown[key] = names
            for name, probability in zip(names, probs, strict=True):
                self._regimes.labels(printable(key), printable(name)).set(probability)

    def _hide(self, key: str) -> None:
        for name in self._shown.pop(key, ()):
            with contextlib.suppress(KeyError):  # two keys may be shown alike
                self._regimes.remove(printable(key), printable(name))
