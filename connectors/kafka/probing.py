"""Try a model on a history, and on made-up changes. One that predicts better may see fewer."""

import numpy as np

from streamhsmm import KeyedDetector, Trace
from streamhsmm.arrays import Array

# Each is a step in deviations, and a factor on the spread.
_CHANGES = (1, 1), (-1, 1), (3, 1), (-3, 1), (50, 1), (0, 3), (0, 1 / 3)
_LENGTH = 150
_SETTLING = 50  # with no change, so that no alarm is for the seam itself
_LEAST_SEGMENT = 10


class Rehearsal:
    """One series, filtered from its start. By the clock, its values count as one to each tick."""

    def __init__(self, detectors: KeyedDetector, every: float | None, xs: Array) -> None:
        self._detectors, self._every = detectors, every
        if None in detectors:
            del detectors[None]
        self.trace = self._follow(xs, 0)

    def changes_seen(self, sequels: list[Array]) -> int:
        """How many of the probes raise an alarm where the one with no change has none."""
        snapshot, alarms = self._detectors.snapshot(None), []
        for xs in sequels:
            self._detectors.restore(None, snapshot)
            alarms.append(set(self._follow(xs, len(self.trace)).alarm_positions.tolist()))
        return sum(not raised <= alarms[0] for raised in alarms)

    def _follow(self, xs: Array, start: int) -> Trace:
        times = self._every * (start + np.arange(len(xs))) if self._every else None
        return self._detectors.update_many([None] * len(xs), xs, times=times)


def probes(xs: Array, run_length: int) -> list[Array]:
    """Ways for a series to go on from its last segment: first with no change, then with each."""
    segment = np.ma.masked_invalid(xs[-max(run_length, _LEAST_SEGMENT) :])
    level, spread = segment.mean(axis=0), segment.std(axis=0)
    noise = np.random.default_rng(0).normal(size=(_SETTLING + _LENGTH, *xs.shape[1:]))
    calm, later = np.split(noise, [_SETTLING])
    courses = (np.concatenate([calm, step + factor * later]) for step, factor in _CHANGES)
    return [np.ma.filled(level + spread * course, np.nan) for course in (noise, *courses)]
