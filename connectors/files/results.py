"""A batch's results as they are written: events in JSON Lines, or one row for each observation."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from streamhsmm import Alarm

from ..events import KINDS, WHAT_CHANGED, Events
from ..pipeline import Batch
from .spelling import Texts, joined, side_by_side
from .writers import Column, JsonLines, Sparse, in_parts, row_writer


class ResultWriter:
    """`kinds` are keys of `KINDS`, and `channels` names the entries of a vector."""

    def __init__(
        self, format_name: str, stream: TextIO, kinds: Collection[str], channels: Sequence[str]
    ) -> None:
        self._format, self._stream, self._channels = format_name, stream, channels
        self._kinds = [kind for kind in KINDS if kind in kinds]
        self._write_rows = row_writer(format_name, stream)
        self._json = JsonLines()

    def write(self, batch: Batch, events: Events) -> None:
        if self._format == "jsonl":
            self._stream.writelines(self._event_lines(batch, events))
            self._stream.flush()
        elif self._kinds == ["alarms"]:
            self._write_rows(self._alarm_rows(batch, events))
        else:
            details = self._for_programs if self._format == "csv" else self._for_people
            self._write_rows(self._records(batch, events) | details(events))

    def _event_lines(self, batch: Batch, events: Events) -> Iterator[str]:
        """What `Events.json` gives, in the records' order."""
        alarms: dict[int, str] = {}
        if "alarms" in self._kinds:
            alarms = dict(zip(events.positions("alarms"), events.json("alarms"), strict=True))
        if self._kinds == ["alarms"]:
            yield from (line + "\n" for line in alarms.values())
            return
        for part in in_parts(len(batch.values)):
            rows, written = self._step_events(batch, events, part), 0
            for position, line in alarms.items():
                if part.start <= position < part.stop:
                    end = position - part.start + 1
                    yield joined(rows[written:end]) + line + "\n"
                    written = end
            yield joined(rows[written:])

    def _step_events(self, batch: Batch, events: Events, part: slice) -> Texts:
        records, trace = batch[part], events.trace
        shared = {"key": records.keys, "timestamp": records.timestamps, "index": trace.index[part]}
        parts, labels = [], self._json.fields(shared)
        for name, fields in (KINDS[kind] for kind in self._kinds if kind != "alarms"):
            own = {field: getattr(trace, field)[part] for field in fields}
            own["model_version"] = events.model_version
            parts += [
                b'{"event":"%b",' % name.encode(),
                *labels,
                b",",
                *self._json.fields(own),
                b"}\n",
            ]
        return side_by_side(parts, len(records.values))

    def _alarm_rows(self, batch: Batch, events: Events) -> dict[str, Column]:
        alarms = events.columns("alarms")
        rows: dict[str, Column] = {n: alarms[n] for n in [*_labels(batch), *KINDS["alarms"][1]]}
        if self._format == "table":
            rows = {name: column for name, column in rows.items() if name not in WHAT_CHANGED}
            rows["change"] = list(map(self._described, events.trace.alarms))
        return rows

    def _described(self, alarm: Alarm) -> str:
        channel = f" of {self._channels[alarm.channel]}" if len(self._channels) > 1 else ""
        return f"{alarm.change}{channel} {alarm.before:.6g} -> {alarm.after:.6g}"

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
                columns[field] = _at_alarms(events, [getattr(a, field) for a in trace.alarms])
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
            texts = [f"changed at {a.changed_at}: {self._described(a)}" for a in trace.alarms]
            columns["alarm"] = _at_alarms(events, texts)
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


def _at_alarms(events: Events, cells: Sequence[object]) -> Sparse:
    return Sparse(len(events.trace), events.trace.alarm_positions, cells)
