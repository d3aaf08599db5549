"""What Spark's executors run: pandas frames of rows in, frames of events or models out."""

import functools
import itertools
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import streamhsmm
from streamhsmm import Detector, KeyedDetector, Model, ObservationError
from streamhsmm.arrays import Array
from streamhsmm.checks import json_files
from streamhsmm.detector.detector import check_channels
from streamhsmm.filter.settings import Settings
from streamhsmm.model.default import is_default

from ..events import ALARM_TIMES, INCIDENT_TIMES, KINDS
from ..pipeline import Batch, Pipeline
from ..text import printable

STATE_SCHEMA = "snapshot binary, model string"
FIT_SCHEMA = "key string, model string, log_likelihood double, error string"
CHUNK_ROWS = 10_000

_TYPES = {
    "regime": "string",
    "regime_probs": "array<double>",
    "run_length": "long",
    "detected_at": "long",
    "changed_at": "long",
    "from_regime": "string",
    "to_regime": "string",
    "change": "string",
    "channel": "long",
    "kind": "string",
    "began_at": "long",
}

Columns = dict[str, Any]  # a list or an array for each field


@dataclass(frozen=True)
class Layout:
    """The columns of a frame of rows, besides `key`, `timestamp`, `model` and `unordered`."""

    values: tuple[str, ...]
    order: tuple[str, ...]

    @property
    def sort_columns(self) -> list[str]:
        """Values settle ties, so that a task that is run again gives the same events."""
        return [*self.order, *self.values]

    def observations(self, rows: pd.DataFrame) -> Array:
        values: Array = rows[list(self.values)].to_numpy(float)
        return values if len(self.values) > 1 else values[:, 0]


class SeriesState(NamedTuple):
    """A series between two frames. Its model is kept so that a later one can take over."""

    snapshot: bytes
    model: str | None  # JSON, or None for the default model


@dataclass(frozen=True)
class Detection:
    layout: Layout
    model: Model
    """For rows that bring none."""
    kinds: tuple[str, ...]
    model_version: int
    settings: Settings

    def schema(self) -> dict[str, str]:
        """The type of each column of the events."""
        types = {"event": "string", "key": "string", "timestamp": "string", "index": "long"}
        moment = "array<double>" if self.model.shape else "double"
        for kind in self.kinds:
            for field in KINDS[kind][1]:
                types[field] = moment if kind == "forecasts" else _TYPES.get(field, "double")
        if "posteriors" in self.kinds and self.settings.learn:
            types["regime_names"] = "array<string>"
        if "alarms" in self.kinds and self.settings.every:
            types |= dict.fromkeys(ALARM_TIMES, "string")
        if "incidents" in self.kinds:
            types |= dict.fromkeys(["status", *INCIDENT_TIMES], "string")
        return types | {"model_version": "long", "reason": "string"}

    def run_partition(self, frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """Rows sorted by key, so only the last key of one frame can go on in the next."""
        states: dict[str | None, SeriesState] = {}
        for rows in frames:
            yield from self._run(rows, states)

    def run_group(self, _: Any, frames: Iterable[pd.DataFrame], saved: Any) -> Iterator[Any]:
        """One key's rows of a micro-batch, in no order. `saved` is Spark's state of that key."""
        rows = pd.concat(list(frames)).sort_values(self.layout.sort_columns)
        key = _texts(rows["key"].iloc[:1])[0]
        states = {key: SeriesState(*saved.get)} if saved.exists else {}
        for start in range(0, len(rows), CHUNK_ROWS):
            yield from self._run(rows.iloc[start : start + CHUNK_ROWS], states)
        if key in states:
            saved.update(tuple(states[key]))

    def _run(
        self, rows: pd.DataFrame, states: dict[str | None, SeriesState]
    ) -> Iterator[pd.DataFrame]:
        """Resume from `states`, and leave there the state of the last key alone."""
        keys, timestamps = _texts(rows["key"]), _texts(rows["timestamp"])
        values, events, end = self.layout.observations(rows), [], 0
        stretches = zip(_texts(rows["model"]), rows["unordered"].tolist(), strict=True)
        for (text, unordered), stretch in itertools.groupby(stretches):
            start, end = end, end + len(list(stretch))
            if unordered:
                reason = "the row has a null in a column that orders it"
                events.append(self._rejected(keys[start:end], timestamps[start:end], reason))
                continue
            try:
                model = self.model if text is None else self._own_model(text)
                detectors = KeyedDetector(model, **self.settings.to_dict())
            except ValueError as error:  # one key's model must not cost a fleet its events
                reason = f"the row's model cannot be used: {error}"
                events.append(self._rejected(keys[start:end], timestamps[start:end], reason))
                continue
            if keys[start] in states:
                detectors.restore(keys[start], _handed_over(states[keys[start]], model))
            pipeline = Pipeline(detectors, self.model_version)
            events += self._process(
                pipeline, values[start:end], keys[start:end], timestamps[start:end]
            )
            states.clear()
            if (last := keys[end - 1]) in detectors:
                states[last] = SeriesState(detectors.snapshot(last), _as_json(model))
        yield from self._framed(events)

    def _own_model(self, text: str) -> Model:
        """The model in a row's cell, if it can take the rows and its events fit the schema."""
        model = _parsed(text)
        check_channels(self.model, model, has_seen=True)
        if "forecasts" in self.kinds and model.shape != self.model.shape:
            raise ValueError("its forecasts are lists, and those of this query are numbers")
        "".join(model.names).encode()  # JSON can spell half a character, which Spark cannot hold
        return model

    def _process(
        self, pipeline: Pipeline, values: Array, keys: list[Any], timestamps: list[Any]
    ) -> Iterator[Columns]:
        """The events of the rows, which a refused row interrupts but does not stop."""
        start, end = 0, len(values)
        while start < len(values):
            part = slice(start, end)
            try:
                events = pipeline.process(Batch(values[part], keys[part], timestamps[part]))
            except ObservationError as error:
                if error.position:  # the rows before it come first
                    end = start + error.position
                    continue
                part = slice(start, start + 1)
                yield self._rejected(keys[part], timestamps[part], f"the value {error.problem}")
            else:
                yield from map(events.columns, self.kinds)
                for reason, at in events.trace.skipped_at.items():
                    if reason != "same_tick":  # which is what a quicker feed is meant to give
                        rows = ([column[start + i] for i in at] for column in (keys, timestamps))
                        yield self._rejected(next(rows), next(rows), f"its time is {reason}")
            start, end = part.stop, len(values)

    def _rejected(self, keys: list[Any], timestamps: list[Any], reason: str) -> Columns:
        alike = {
            "event": "rejected",
            "model_version": self.model_version,
            "reason": printable(reason),
        }
        columns: Columns = {name: [value] * len(keys) for name, value in alike.items()}
        return columns | {"key": keys, "timestamp": timestamps}

    def _framed(self, events: list[Columns]) -> Iterator[pd.DataFrame]:
        """One frame, if there are events, with None where an event's kind lacks a column."""
        columns: Columns = {name: [] for name in self.schema()}
        for part, (name, column) in itertools.product(events, columns.items()):
            cells = part[name] if name in part else [None] * len(part["event"])
            column.extend(cells.tolist() if isinstance(cells, np.ndarray) else cells)
        if columns["event"]:
            yield pd.DataFrame(columns, dtype=object)


def fit_group(rows: pd.DataFrame, layout: Layout, options: dict[str, Any]) -> pd.DataFrame:
    result: dict[str, Any] = {"key": _texts(rows["key"].iloc[:1])[0]}
    result |= dict.fromkeys(["model", "log_likelihood", "error"])
    try:
        if rows["unordered"].any():
            raise ValueError("a row has a null in a column that orders it")
        fitted = streamhsmm.fit(
            layout.observations(rows.sort_values(layout.sort_columns)), **options
        )
    except ValueError as error:  # one short series must not cost a fleet its models
        result["error"] = str(error)
    else:
        result["model"] = json.dumps(fitted.model.to_dict())
        result["log_likelihood"] = float(fitted.log_likelihoods[-1])
    return pd.DataFrame([result], dtype=object)


def _handed_over(state: SeriesState, model: Model) -> bytes:
    """A state's snapshot, under `model`."""
    if state.model == _as_json(model):
        return state.snapshot
    earlier = None if state.model is None else _parsed(state.model)
    detector = Detector.from_bytes(state.snapshot, earlier)
    detector.set_model(model)
    return detector.to_bytes()


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> Model:
    return Model.from_dict(json_files.parse(text))


def _as_json(model: Model) -> str | None:
    return None if is_default(model) else json.dumps(model.to_dict())


def _texts(column: pd.Series) -> list[str | None]:
    """pandas marks missing text by None or by NaN, according to its version."""
    texts: list[str | None] = np.where(
        column.isna(), np.array(None), column.astype(object)
    ).tolist()
    return texts
