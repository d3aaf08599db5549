"""Try a model on made-up changes. One that predicts a series better may yet see fewer of them."""

import numpy as np

from streamhsmm import KeyedDetector
from streamhsmm.arrays import Array

# Each is a step in deviations, and a factor on the spread.
_CHANGES = (1, 1), (-1, 1), (3, 1), (-3, 1), (50, 1), (0, 3), (0, 1 / 3)
_LENGTH = 150
_SETTLING = 50  # with no change, so that no alarm is for the seam itself
_LEAST_SEGMENT = 10


def probes(xs: Array, run_length: int) -> list[Array]:
    """Ways for a series to go on from its last segment: first with no change, then with each."""
    segment = np.ma.masked_invalid(xs[-max(run_length, _LEAST_SEGMENT) :])
    level, spread = segment.mean(axis=0), segment.std(axis=0)
    noise = np.random.default_rng(0).normal(size=(_SETTLING + _LENGTH, *xs.shape[1:]))
    calm, later = np.split(noise, [_SETTLING])
    courses = (np.concatenate([calm, step + factor * later]) for step, factor in _CHANGES)
    return [np.ma.filled(level + spread * course, np.nan) for course in (noise, *courses)]


def changes_seen(detectors: KeyedDetector, key: str, sequels: list[Array]) -> int:
    """How many of a series' probes raise an alarm where the one with no change has none."""
    snapshot, alarms = detectors.snapshot(key), []
    for xs in sequels:
        detectors.restore(key, snapshot)
        alarms.append(set(detectors.update_many([key] * len(xs), xs).alarm_positions.tolist()))
    return sum(not raised <= alarms[0] for raised in alarms)
