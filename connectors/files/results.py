"""A batch's results as they are written: events in JSON Lines, or one row for each observation."""

from collections.abc import Collection, Sequence
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from ..events import KINDS, Events
from ..pipeline import Batch
from .writers import Column, row_writer


class ResultWriter:
    """`kinds` are keys of `KINDS`, and `channels` names the entries of a vector."""

    def __init__(
        self, format_name: str, stream: TextIO, kinds: Collection[str], channels: Sequence[str]
    ) -> None:
        self._format, self._stream, self._channels = format_name, stream, channels
        self._kinds = [kind for kind in KINDS if kind in kinds]
        self._write_rows = row_writer(format_name, stream)

    def write(self, batch: Batch, events: Events) -> None:
        if self._format == "jsonl":
            self._stream.write(self._event_lines(events))
            self._stream.flush()
        elif self._kinds == ["alarms"]:
            self._write_rows(self._alarm_rows(batch, events))
        else:
            details = self._for_programs if self._format == "csv" else self._for_people
            self._write_rows(self._records(batch, events) | details(events))

    def _event_lines(self, events: Events) -> str:
        lines = [line for kind in self._kinds for line in events.json(kind)]
        records = np.concatenate([np.array(events.positions(kind), int) for kind in self._kinds])
        return "".join([lines[at] + "\n" for at in records.argsort(kind="stable").tolist()])

    def _alarm_rows(self, batch: Batch, events: Events) -> dict[str, Column]:
        alarms = events.columns("alarms")
        return {name: alarms[name] for name in [*_labels(batch), *KINDS["alarms"][1]]}

    def _records(self, batch: Batch, events: Events) -> dict[str, Column]:
        return _labels(batch) | {"index": events.trace.index} | self._spread("value", batch.values)

    def _for_programs(self, events: Events) -> dict[str, Column]:
        """The events' fields, with a column for each entry of a list."""
        trace = events.trace
        columns: dict[str, Column] = {}
        if "posteriors" in self._kinds:
            columns["regime"] = trace.regime
            for name, probs in zip(trace.regime_names, trace.regime_probs.T, strict=True):
                columns[f"regime_probs.{name}"] = probs
            for field in "run_length", "change_prob", "log_predictive":
                columns[field] = getattr(trace, field)
        if "forecasts" in self._kinds:
            for field in KINDS["forecasts"][1]:
                columns |= self._spread(field, getattr(trace, field))
        if "alarms" in self._kinds:
            for field in KINDS["alarms"][1]:
                columns[field] = _at_alarms(events, [getattr(a, field) for a in trace.alarms], None)
        return columns

    def _for_people(self, events: Events) -> dict[str, Column]:
        trace = events.trace
        columns: dict[str, Column] = {}
        if "posteriors" in self._kinds:
            columns["regime"], columns["prob"] = trace.regime, trace.regime_probs.max(axis=1)
            columns["run_length"], columns["change_prob"] = trace.run_length, trace.change_prob
        if "forecasts" in self._kinds:
            columns |= self._spread("forecast", trace.forecast_mean)
            columns |= self._spread("sd", np.sqrt(trace.forecast_variance))
        if "alarms" in self._kinds:
            texts = [f"changed at {alarm.changed_at}" for alarm in trace.alarms]
            columns["alarm"] = _at_alarms(events, texts, "")
        return columns

    def _spread(self, field: str, values: NDArray[Any]) -> dict[str, Column]:
        channels = values.reshape(len(values), -1).T
        if len(channels) == 1:
            return {field: channels[0]}
        names: Sequence[object] = self._channels
        if len(set(names)) != len(channels):
            names = range(1, len(channels) + 1)
        return {f"{field}.{name}": column for name, column in zip(names, channels, strict=True)}


def _labels(batch: Batch) -> dict[str, Column]:
    labels = {"key": batch.keys, "timestamp": batch.timestamps}
    return {name: column for name, column in labels.items() if column is not None}


def _at_alarms(events: Events, cells: Sequence[object], otherwise: object) -> list[object]:
    column = [otherwise] * len(events.trace)
    for position, cell in zip(events.positions("alarms"), cells, strict=True):
        column[position] = cell
    return column
