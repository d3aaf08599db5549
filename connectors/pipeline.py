"""Records in, events out. Files, Kafka and Spark all drive this, so they give the same events."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from streamhsmm import Incident, KeyedDetector
from streamhsmm.arrays import Array

from .events import Events, Timestamp


@dataclass(frozen=True)
class Batch:
    """Records in order of arrival, as columns."""

    values: Array
    """(records,) or (records, channels), with NaN for a gap."""
    keys: Sequence[str | None] | None = None
    """Each record's series. Without them, all belong to the series whose key is None."""
    timestamps: Sequence[Timestamp] | None = None
    """Passed through to the events. The clock and incidents read them, unless there are `times`."""
    lines: Sequence[int] | None = None
    """Where each record stood in its file, for messages."""
    times: Any = None
    """The timestamps as `update_many` takes them, if a reader knows better."""

    def __getitem__(self, part: slice) -> "Batch":
        others = self.keys, self.timestamps, self.lines, self.times
        columns: list[Any] = [None if column is None else column[part] for column in others]
        return Batch(self.values[part], *columns)


@dataclass
class Pipeline:
    """A detector for each key, and the version of the model that they run."""

    detectors: KeyedDetector
    model_version: int = 0

    def process(self, batch: Batch) -> Events:
        """An `ObservationError` gives the position of a refused record, and nothing is taken."""
        keys = [None] * len(batch.values) if batch.keys is None else batch.keys
        times = batch.timestamps if batch.times is None else batch.times
        trace = self.detectors.update_many(keys, batch.values, times)
        return Events(trace, keys, batch.timestamps, self.model_version)

    def advance_to(self, seconds: float, keys: Iterable[str | None] | None = None) -> Events:
        """The silences that begin by this time, with no record."""
        return self.unprompted(self.detectors.advance_to(seconds, keys))

    def closing(self, keys: Iterable[str | None], seconds: float) -> Events:
        """The ends of the open incidents of series that are about to be forgotten."""
        now = datetime.fromtimestamp(seconds, UTC)
        return self.unprompted(
            [
                replace(each, resolved_at=each.detected_at, resolved_time=now)
                for key in keys
                for each in self.detectors.open_incidents(key)
            ]
        )

    def unprompted(self, incidents: Sequence[Incident]) -> Events:
        """As events that no record brought."""
        return Events(self.detectors.update_many([], []), [], None, self.model_version, incidents)
