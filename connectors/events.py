"""A batch's results as flat events. The fields are described in docs/formats.md."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm import Trace

Timestamp = str | int | float | None

WHAT_CHANGED = "change", "channel", "before", "after"

# For each kind, its name in an event's `event` field, and the fields of `Step` or `Alarm` it holds.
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
}


@dataclass(frozen=True)
class Events:
    """The events of one batch. Each method takes a key of `KINDS`."""

    trace: Trace
    keys: Sequence[str | None]
    timestamps: Sequence[Timestamp] | None
    model_version: int

    def positions(self, kind: str) -> Sequence[int]:
        """The records that gave an event of this kind."""
        return self.trace.alarm_positions.tolist() if kind == "alarms" else range(len(self.trace))

    def columns(self, kind: str, positions: Sequence[int] | None = None) -> dict[str, list[Any]]:
        """The events of some or all of `positions(kind)`, as a list for each field.

        JSON has no infinity, so a number that is not finite is None.
        """
        name, fields = KINDS[kind]
        positions = self.positions(kind) if positions is None else positions
        rows, timestamps = np.array(positions, dtype=np.intp), self.timestamps
        columns = {
            "event": [name] * len(rows),
            "key": [self.keys[i] for i in positions],
            "timestamp": [None if timestamps is None else timestamps[i] for i in positions],
            "index": self.trace.index[rows].tolist(),
        }
        if kind == "alarms":
            alarms = self.trace.alarm[rows].tolist() if len(rows) else []
            columns |= {field: [getattr(alarm, field) for alarm in alarms] for field in fields}
        else:
            columns |= {field: _listed(getattr(self.trace, field)[rows]) for field in fields}
        return columns | {"model_version": [self.model_version] * len(rows)}

    def json(self, kind: str, positions: Sequence[int] | None = None) -> list[str]:
        """The same events as JSON objects, in ASCII."""
        columns = self.columns(kind, positions)
        template = "{" + ",".join(f'"{field}":%s' for field in columns) + "}"
        return [template % row for row in zip(*map(_encoded, columns.values()), strict=True)]


def _listed(column: NDArray[Any]) -> list[Any]:
    if column.dtype.kind == "f" and not np.isfinite(column).all():
        column = np.where(np.isfinite(column), column.astype(object), np.array(None))
    listed: list[Any] = column.tolist()
    return listed


def _encoded(column: list[Any]) -> list[str]:
    """Each value as JSON, from one call: a line break never occurs inside a JSON string."""
    if not column:
        return []
    text = json.dumps(column, separators=("\n", ":"))[1:-1]
    if isinstance(column[0], list):
        return text.replace("]\n[", "]\0[").replace("\n", ",").split("\0")
    return text.split("\n")
