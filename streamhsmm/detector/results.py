"""What a detector returns."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.checks import frames

_CHANGES = ("level", "spread", "trend")


@dataclass(frozen=True, slots=True)
class Alarm:
    """A change, reported once. `changed_at` is the first index of the new segment."""

    detected_at: int
    changed_at: int
    probability: float
    from_regime: str
    to_regime: str
    change: str
    """What moved most: "level", "spread" (a deviation) or "trend" (a rise for each step)."""
    channel: int
    """In which channel, and 0 for a series of plain numbers."""
    before: float
    after: float
    """Its values either side. `after` rests on the few observations since the change."""
    key: Hashable = None
    """The series, if the alarm came from a `KeyedDetector`."""


@dataclass(slots=True, eq=False)
class Step:
    """What is known after one observation."""

    index: int
    """The observation's position in its stream, from 0."""
    regime: str
    """The likeliest regime."""
    regime_probs: Array
    """The posterior over regimes, in the model's order."""
    run_length: int
    """The likeliest age of the current segment, 1 on its first observation."""
    change_prob: float
    """The probability that a segment began since the last alarm's change."""
    log_predictive: float
    """The log density of this observation given the earlier ones, and 0 for a gap."""
    forecast_mean: Any
    """Of the next observation: a float, or an array with an entry for each channel."""
    forecast_variance: Any
    alarm: Alarm | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Step) and all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in Step.__slots__
        )


class Trace:
    """`Step`'s fields as arrays, with an entry for each observation. `trace[i]` is a `Step`."""

    def __init__(
        self,
        reports: NDArray[np.void],
        alarms: NDArray[np.void],
        regime_names: tuple[str, ...],
        keys: Sequence[Hashable] | None = None,
        source: frames.Source | None = None,
    ) -> None:
        self._reports, self._alarms, self._source = reports, alarms, source or frames.Source()
        self.regime_names = regime_names
        self.keys = keys
        """Each observation's series, if the trace came from a `KeyedDetector`."""
        self.index: NDArray[np.int64] = reports["index"]
        self.regime_index: NDArray[np.int64] = reports["regime"]
        self.regime_probs: Array = reports["regime_probs"]
        self.run_length: NDArray[np.int64] = reports["run_length"]
        self.change_prob: Array = reports["change_prob"]
        self.log_predictive: Array = reports["log_predictive"]
        self.forecast_mean: Array = reports["forecast_mean"]
        self.forecast_variance: Array = reports["forecast_variance"]

    @cached_property
    def regime(self) -> NDArray[np.object_]:
        return np.array(self.regime_names, dtype=object)[self.regime_index]

    @cached_property
    def alarm_positions(self) -> NDArray[np.intp]:
        """Where in this trace each of `alarms` was raised."""
        return self._alarms["position"].astype(np.intp)

    @cached_property
    def alarms(self) -> list[Alarm]:
        names, reports = self.regime_names, self._reports[self.alarm_positions]
        raised = zip(self._alarms.tolist(), reports[["index", "change_prob"]].tolist(), strict=True)
        return [
            Alarm(
                index,
                changed_at,
                probability,
                names[old],
                names[new],
                _CHANGES[change],
                channel,
                before,
                after,
                None if self.keys is None else self.keys[position],
            )
            for (position, changed_at, old, new, change, channel, before, after), (
                index,
                probability,
            ) in raised
        ]

    @cached_property
    def alarm(self) -> NDArray[np.object_]:
        """An `Alarm` or None for each observation."""
        column = np.full(len(self), None)
        column[self.alarm_positions] = self.alarms
        return column

    def to_frame(self) -> Any:
        """A pandas or Polars frame, like the input, with its timestamps."""
        columns: dict[str, NDArray[Any]] = {}
        if self.keys is not None:
            columns["key"] = np.fromiter(self.keys, object, len(self))
        columns |= {"index": self.index, "regime": self.regime}
        columns |= frames.by_regime(self.regime_probs, self.regime_names)
        for name in (
            "run_length",
            "change_prob",
            "log_predictive",
            "forecast_mean",
            "forecast_variance",
        ):
            columns[name] = getattr(self, name)
        changed_at = np.full(len(self), np.nan)
        changed_at[self.alarm_positions] = self._alarms["changed_at"]
        columns |= {"alarm": changed_at >= 0, "changed_at": changed_at}
        return self._source.frame(columns)

    def __len__(self) -> int:
        return len(self._reports)

    def __getitem__(self, position: int) -> Step:
        if isinstance(position, slice):
            raise TypeError("a trace takes one index: slice its fields, as in trace.regime[:3]")
        mean, variance = self.forecast_mean[position], self.forecast_variance[position]
        return Step(
            int(self.index[position]),
            self.regime_names[self.regime_index[position]],
            self.regime_probs[position].copy(),
            int(self.run_length[position]),
            float(self.change_prob[position]),
            float(self.log_predictive[position]),
            mean.copy() if mean.ndim else float(mean),
            variance.copy() if mean.ndim else float(variance),
            self.alarm[position] if len(self._alarms) else None,
        )

    def __iter__(self) -> Iterator[Step]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return f"<Trace of {len(self)} observations with {len(self.alarm_positions)} alarms>"
