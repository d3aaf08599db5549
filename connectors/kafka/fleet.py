"""The series of one partition, each under its own edition."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from streamhsmm.detector import snapshot as snapshots

from ..events import Events
from ..pipeline import Batch, Pipeline
from .models import Edition


@dataclass(eq=False)
class _Cohort:
    edition: Edition
    pipeline: Pipeline


class Fleet:
    """A series switches editions just before its next observation, so a switch stops nothing."""

    def __init__(self) -> None:
        self._cohorts: dict[str, _Cohort] = {}
        self._homes: dict[str, _Cohort] = {}

    def __len__(self) -> int:
        return len(self._homes)

    def __contains__(self, key: str) -> bool:
        return key in self._homes

    def channels(self, key: str) -> int | None:
        """None for an unknown series."""
        return None if (cohort := self._homes.get(key)) is None else cohort.edition.channels

    def channels_among(self, keys: Iterable[str]) -> set[int | None]:
        homes = set(map(self._homes.get, keys))
        return {None if home is None else home.edition.channels for home in homes}

    def has_only_gaps(self, key: str) -> bool:
        edition, snapshot = self.snapshot(key)
        return bool(np.isnan(snapshots.decode(snapshot, edition.model).belief.last).all())

    @property
    def editions(self) -> dict[str, Edition]:
        """Those that some series runs, by id."""
        return {name: cohort.edition for name, cohort in self._cohorts.items()}

    def observe(self, edition: Edition, batch: Batch, keys: Iterable[str]) -> Events:
        """Take in a checked batch, whose series are `keys`."""
        cohort, homes = self._cohort(edition), self._homes
        arrivals = [key for key in keys if homes.get(key) is not cohort]
        leavers = defaultdict(list)
        for key in arrivals:
            if key in homes:
                leavers[homes[key]].append(key)
        for old, moving in leavers.items():
            self._move(moving, old, cohort)
        homes.update(dict.fromkeys(arrivals, cohort))
        return cohort.pipeline.process(batch)

    def advance_to(
        self, seconds: float, keys: Sequence[str] | None = None
    ) -> list[tuple[Edition, Events]]:
        """The silences that begin by this time, among these series or all."""
        found = []
        for cohort in self._cohorts.values():
            own = keys and [key for key in keys if self._homes[key] is cohort]
            if cohort.edition.settings.incidents:
                found.append((cohort.edition, cohort.pipeline.advance_to(seconds, own)))
        return [(edition, events) for edition, events in found if events.unprompted]

    def closing(self, keys: Iterable[str], seconds: float) -> list[Events]:
        """The ends of the open incidents of series that are about to be forgotten."""
        pipelines = ((key, self._homes[key].pipeline) for key in keys)
        troubled = ((key, each) for key, each in pipelines if each.detectors.open_incidents(key))
        return [pipeline.closing([key], seconds) for key, pipeline in troubled]

    def forget(self, key: str) -> None:
        if cohort := self._homes.pop(key, None):
            del cohort.pipeline.detectors[key]
            if not len(cohort.pipeline.detectors):
                del self._cohorts[cohort.edition.id]

    def snapshot(self, key: str) -> tuple[Edition, bytes]:
        cohort = self._homes[key]
        return cohort.edition, cohort.pipeline.detectors.snapshot(key)

    def restore(self, key: str, edition: Edition, snapshot: bytes) -> None:
        cohort = self._homes[key] = self._cohort(edition)
        cohort.pipeline.detectors.restore(key, snapshot)

    def _cohort(self, edition: Edition) -> _Cohort:
        if edition.id not in self._cohorts:
            pipeline = Pipeline(edition.detectors(), edition.version)
            self._cohorts[edition.id] = _Cohort(edition, pipeline)
        return self._cohorts[edition.id]

    def _move(self, keys: Sequence[str], old: _Cohort, new: _Cohort) -> None:
        ferry = old.edition.detectors()
        for key in keys:
            ferry.restore(key, old.pipeline.detectors.snapshot(key))
            self.forget(key)
        if new.edition.settings.learn or not old.edition.settings.learn:  # or `restore` does it
            ferry.set_model(new.edition.model)
        for key in keys:
            new.pipeline.detectors.restore(key, ferry.snapshot(key))
