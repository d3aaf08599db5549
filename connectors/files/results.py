"""A batch's results as they are written: events in JSON Lines, or one row for each observation."""

import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from streamhsmm import Alarm, Incident

from ..events import ALARM_TIMES, INCIDENT_TIMES, KINDS, WHAT_CHANGED, Events, learned_posteriors
from ..json_rows import json_line
from ..pipeline import Batch
from ..weaving import Cells, woven_text
from .writers import Column, Sparse, in_parts, row_writer

_RARE = "alarms", "incidents"  # the kinds that most observations do not give


class ResultWriter:
    """`kinds` are keys of `KINDS`, and `channels` names the entries of a vector."""

    def __init__(
        self, format_name: str, stream: TextIO, kinds: Collection[str], channels: Sequence[str]
    ) -> None:
        self._format, self._stream, self._channels = format_name, stream, channels
        self._kinds = [kind for kind in KINDS if kind in kinds]
        self._write_rows = row_writer(format_name, stream)
        self._labels: list[str] = []
        self._columns: list[str] = []
        self._is_clocked = False

    def write(self, batch: Batch | None, events: Events) -> None:
        """`batch` is None for events that no record brought."""
        if batch is not None:
            self._labels, self._is_clocked = list(_labels(batch)), events.trace.is_clocked
        elif not events.unprompted:
            return
        if self._format == "jsonl":
            self._stream.writelines(self._event_lines(batch, events))
            self._stream.flush()
        elif self._kinds == ["alarms"]:
            self._write_rows(self._alarm_rows(events))
        elif self._kinds == ["incidents"]:
            self._write_rows(self._incident_rows(events))
        elif self._kinds == ["alarms", "incidents"]:
            self._write_rows(self._mixed_rows(events))
        elif batch is None:
            self._write_rows(self._unprompted_rows(events))
        else:
            details = self._for_programs if self._format == "csv" else self._for_people
            rows = self._records(batch, events) | details(events)
            self._columns = list(rows)
            self._write_rows(rows)

    def _event_lines(self, batch: Batch | None, events: Events) -> Iterator[str]:
        """What `Events.json` gives, in the records' order, many lines at a time."""
        if batch is None:
            yield from (line.decode() + "\n" for line in events.json("incidents"))
            return
        rare: list[tuple[int, bytes]] = []
        for kind in (kind for kind in _RARE if kind in self._kinds and events.positions(kind)):
            rare += zip(events.positions(kind), events.json(kind), strict=True)
        rare.sort(key=lambda event: event[0])
        common = [kind for kind in self._kinds if kind not in _RARE]
        if not common:
            yield from (line.decode() + "\n" for _, line in rare)
            return
        for part in in_parts(len(batch.values)):
            rows = range(len(batch.values))[part]
            parts = [each for kind in common for each in json_line(events.columns(kind, rows))]
            places = [position - rows.start for position, _ in rare if position in rows]
            lines = [line + b"\n" for position, line in rare if position in rows]
            yield woven_text([*parts, Cells.sparse(len(rows), places, lines)])

    def _alarm_rows(self, events: Events) -> dict[str, Column]:
        alarms = events.columns("alarms")
        times = ALARM_TIMES if self._is_clocked and self._format == "csv" else ()
        names = [*self._labels, *KINDS["alarms"][1], *times]
        rows: dict[str, Column] = {name: alarms.get(name, []) for name in names}
        if self._format == "table":
            rows = {name: column for name, column in rows.items() if name not in WHAT_CHANGED}
            rows["change"] = list(map(self._described, events.trace.alarms))
        return rows

    def _incident_rows(self, events: Events) -> dict[str, Column]:
        columns = events.columns("incidents")
        names = [*self._labels, "index", "status", *KINDS["incidents"][1], *INCIDENT_TIMES]
        if self._format == "csv":
            return {name: columns[name] for name in names}
        rows: dict[str, Column] = {name: columns[name] for name in [*self._labels, "index"]}
        return rows | {"incident": list(map(self._told, events.incidents))}

    def _mixed_rows(self, events: Events) -> dict[str, Column]:
        """A row for each event, empty in the other kind's columns."""
        alarms, incidents = events.columns("alarms"), events.columns("incidents")
        names = [*self._labels, "index", "event"]
        if self._format == "csv":
            names += [*KINDS["alarms"][1], *ALARM_TIMES, "status", *KINDS["incidents"][1]]
            names += INCIDENT_TIMES
        else:
            entered = "{0.to_regime}, " * events.trace.is_learned
            alarms["what"] = [entered.format(a) + self._changed(a) for a in events.trace.alarms]
            incidents["what"] = list(map(self._told, events.incidents))
            names.append("what")
        positions = [*events.positions("alarms"), *events.positions("incidents")]
        order = np.argsort(positions + [0] * len(events.unprompted), kind="stable").tolist()
        rows: dict[str, Column] = {}
        for name in names:
            cells = [c for of in (alarms, incidents) for c in of.get(name, [None] * len(of["key"]))]
            rows[name] = [cells[i] for i in order]
        return rows

    def _unprompted_rows(self, events: Events) -> dict[str, Column]:
        """Among the rows of observations, one that has only a key and an incident."""
        given = {"key": [each.key for each in events.unprompted]}
        given["incident"] = list(
            map(self._told if self._format == "table" else _kind, events.unprompted)
        )
        return {name: given.get(name, [None] * len(events.unprompted)) for name in self._columns}

    def _told(self, incident: Incident) -> str:
        if incident.resolved_at is not None:
            return f"resolved: {incident.kind} since {incident.began_at}"
        is_of_channel = len(self._channels) > 1 and incident.kind != "silent"
        channel = f" in {self._channels[incident.channel]}" if is_of_channel else ""
        unit = " s" if incident.kind == "silent" and incident.began_time else " steps"
        unit = unit if incident.kind in ("silent", "overdue") else ""
        return (
            f"{incident.kind}{channel} since {incident.began_at}: {incident.observed:.6g}{unit}, "
            f"expected {incident.expected:.6g} (severity {incident.severity:.2f})"
        )

    def _changed(self, alarm: Alarm) -> str:
        return f"changed at {alarm.changed_at}: {self._described(alarm)}"

    def _described(self, alarm: Alarm) -> str:
        channel = f" of {self._channels[alarm.channel]}" if len(self._channels) > 1 else ""
        return f"{alarm.change}{channel} {alarm.before:.6g} -> {alarm.after:.6g}"

    def _records(self, batch: Batch, events: Events) -> dict[str, Column]:
        return _labels(batch) | {"index": events.trace.index} | self._spread("value", batch.values)

    def _for_programs(self, events: Events) -> dict[str, Column]:
        """The events' fields, with a column for each entry of a list."""
        trace = events.trace
        columns: dict[str, Column] = {}
        if "posteriors" in self._kinds and trace.is_learned:  # a header cannot name them ahead
            learned = learned_posteriors(trace, range(len(trace)))
            for field in "regime_names", "regime_probs":
                learned[field] = [json.dumps(cell, ensure_ascii=False) for cell in learned[field]]
            columns |= learned
        elif "posteriors" in self._kinds:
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
        if "incidents" in self._kinds:
            columns["incident"] = [_kind(incident) for incident in trace.incident]
            columns["resolved"] = [_kind(incident) for incident in trace.resolved]
            columns["severity"] = trace.severity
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
            columns["alarm"] = _at_alarms(events, list(map(self._changed, trace.alarms)))
        if "incidents" in self._kinds:
            told: dict[int, list[str]] = {}
            for position, incident in trace.notices:
                told.setdefault(position, []).append(self._told(incident))
            texts = ["; ".join(each) for each in told.values()]
            columns["incident"] = Sparse(len(trace), np.array(list(told), np.intp), texts)
        return columns

    def _spread(self, field: str, values: NDArray[Any]) -> dict[str, Column]:
        channels = np.atleast_2d(values.T)
        if len(channels) == 1:
            return {field: channels[0]}
        names: Sequence[object] = self._channels
        if len(set(names)) != len(channels):
            names = range(1, len(channels) + 1)
        return {f"{field}.{name}": column for name, column in zip(names, channels, strict=True)}


def _kind(incident: Incident | None) -> str | None:
    return None if incident is None else incident.kind


def _labels(batch: Batch) -> dict[str, Column]:
    labels = {"key": batch.keys, "timestamp": batch.timestamps}
    return {name: column for name, column in labels.items() if column is not None}


def _at_alarms(events: Events, cells: Sequence[object]) -> Sparse:
    return Sparse(len(events.trace), events.trace.alarm_positions, cells)
