"""Records in, events out. Files, Kafka and Spark all drive this, so they give the same events."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamhsmm import KeyedDetector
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
    """Passed through to the events. They do not affect the results."""
    lines: Sequence[int] | None = None
    """Where each record stood in its file, for messages."""

    def __getitem__(self, part: slice) -> "Batch":
        others = self.keys, self.timestamps, self.lines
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
        trace = self.detectors.update_many(keys, batch.values)
        return Events(trace, keys, batch.timestamps, self.model_version)
