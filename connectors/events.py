"""A batch's results as flat events. The fields are described in docs/formats.md."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from streamhsmm import Incident, Trace

from .json_rows import json_rows

Timestamp = str | int | float | None

WHAT_CHANGED = "change", "channel", "before", "after"

# For each kind, its name in an event's `event` field, and the fields of `Step`, `Alarm` or
# `Incident` that it holds.
KINDS = {
    "posteriors": (
        "posterior",
        ("regime", "regime_probs", "run_length", "change_prob", "log_predictive"),
    ),
    "forecasts": ("forecast", ("forecast_mean", "forecast_variance")),
    "alarms": (
        "alarm",
        ("detected_at", "changed_at", "probability", "from_regime", "to_regime", *WHAT_CHANGED),
    ),
    "incidents": (
        "incident",
        ("kind", "detected_at", "began_at", "channel", "expected", "observed", "severity"),
    ),
}
ALARM_TIMES = "changed_time", "detected_time"
"""Fields that an alarm has only under `every`."""
INCIDENT_TIMES = "began_time", "detected_time", "resolved_time"


@dataclass(frozen=True)
class Events:
    """The events of one batch. Each method takes a key of `KINDS`."""

    trace: Trace
    keys: Sequence[str | None]
    timestamps: Sequence[Timestamp] | None
    model_version: int
    unprompted: Sequence[Incident] = ()
    """Beginnings and ends that no record brought."""

    @property
    def incidents(self) -> list[Incident]:
        """The beginnings and ends, in the order of their events."""
        return [*(incident for _, incident in self.trace.notices), *self.unprompted]

    def positions(self, kind: str) -> Sequence[int]:
        """The records that gave an event of this kind. One may give two of "incidents"."""
        if kind == "incidents":
            return [position for position, _ in self.trace.notices]
        return self.trace.alarm_positions.tolist() if kind == "alarms" else range(len(self.trace))

    def columns(self, kind: str, positions: Sequence[int] | None = None) -> dict[str, Any]:
        """The events of some or all of `positions(kind)`, as a list or an array for each field.

        Incidents always come all together, with the unprompted ones last.
        """
        if kind == "incidents":
            return self._incidents()
        name, fields = KINDS[kind]
        positions = self.positions(kind) if positions is None else positions
        rows, count = _as_index(positions), len(positions)
        columns = {
            "event": [name] * count,
            "key": taken(self.keys, positions),
            "timestamp": taken(self.timestamps, positions) if self.timestamps else [None] * count,
            "index": self.trace.index[rows],
        }
        if kind == "alarms":
            alarms = self.trace.alarm[rows].tolist() if count else []
            columns |= {field: [getattr(alarm, field) for alarm in alarms] for field in fields}
            if alarms and alarms[0].changed_time:
                columns |= _times(alarms, ALARM_TIMES)
        elif kind == "posteriors" and self.trace.is_learned:
            columns |= learned_posteriors(self.trace, positions)
        else:
            columns |= {field: getattr(self.trace, field)[rows] for field in fields}
        return columns | {"model_version": np.full(count, self.model_version)}

    def json(self, kind: str, positions: Sequence[int] | None = None) -> list[bytes]:
        """The same events as JSON objects."""
        return json_rows(self.columns(kind, positions))

    def _incidents(self) -> dict[str, list[Any]]:
        name, fields = KINDS["incidents"]
        every = self.incidents
        timestamps = [self.timestamps and self.timestamps[i] for i in self.positions("incidents")]
        return {
            "event": [name] * len(every),
            "key": [each.key for each in every],
            "timestamp": timestamps + [None] * len(self.unprompted),
            "index": [each.resolved_at or each.detected_at for each in every],
            "status": ["firing" if each.resolved_at is None else "resolved" for each in every],
            **{f: [getattr(each, f) for each in every] for f in fields},
            **_times(every, INCIDENT_TIMES),
            "model_version": [self.model_version] * len(every),
        }


def learned_posteriors(trace: Trace, positions: Sequence[int]) -> dict[str, list[Any]]:
    """The fields of posteriors, where each has `regime_names` of its own."""
    known, rows = [trace.posterior_at(at) for at in positions], _as_index(positions)
    columns = {
        "regime": trace.regime[rows].tolist(),
        "regime_names": [list(names) for names, _ in known],
        "regime_probs": [probs.tolist() for _, probs in known],
    }
    rest = (field for field in KINDS["posteriors"][1] if field not in columns)
    return columns | {field: getattr(trace, field)[rows].tolist() for field in rest}


def _times(records: Sequence[object], fields: Sequence[str]) -> dict[str, list[Any]]:
    return {field: [rfc_3339(getattr(each, field)) for each in records] for field in fields}


def rfc_3339(moment: datetime | None) -> str | None:
    return None if moment is None else moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def _as_index(positions: Sequence[int]) -> slice | list[int]:
    if isinstance(positions, range):
        return slice(positions.start, positions.stop, positions.step)
    return list(positions)


def taken(column: Sequence[Any], positions: Sequence[int]) -> list[Any]:
    rows = _as_index(positions)
    return list(column[rows]) if isinstance(rows, slice) else [column[row] for row in rows]
