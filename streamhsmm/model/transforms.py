"""What a model may do to its observations first, so that prices can be fed as they are."""

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import LARGEST

TRANSFORMS = ("difference", "log_return")
_FIRST_PRICE = 100.0


def apply(transform: str | None, values: Array) -> Array:
    """The change from each channel's last value. The first value gives a gap."""
    if transform is None:
        return values
    values = np.clip(values, -LARGEST, LARGEST)
    levels = np.log(values) if transform == "log_return" else values
    changes = np.full(values.shape, np.nan)
    for level, change in zip(np.atleast_2d(levels.T), np.atleast_2d(changes.T), strict=True):
        present = np.flatnonzero(~np.isnan(level))
        change[present[1:]] = np.diff(level[present])
    return changes


def undo(transform: str | None, changes: Array) -> Array:
    """A series with these changes, from 0 or from a price of 100."""
    if transform is None:
        return changes
    levels = changes.cumsum(axis=0)
    return _FIRST_PRICE * np.exp(levels.clip(-340, 340)) if transform == "log_return" else levels
