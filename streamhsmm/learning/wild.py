"""Find the wild values of a history: rare, brief, and far from any level that it ever holds."""

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.learning.scale import Scale
from streamhsmm.model import Model

_WINDOW = 9  # whose median passes over anything briefer than five steps
_FAR = 6.0  # typical moves, or a known regime's spreads
_GAP = 2.0  # times as far as any value that stays, so a heavy tail is not cut off
_RARE = 0.02  # of a channel's values. More are a part of the process.


def wild_values(values: Array, start: Model | None) -> NDArray[np.bool_]:
    """A mask like `values`. Nothing is wild that a regime of `start` is centred near."""
    columns = values.reshape(len(values), -1)
    wild = np.zeros(columns.shape, bool)
    for c, (column, move) in enumerate(zip(columns.T, Scale.of(values).move, strict=True)):
        present = ~np.isnan(column)
        wild[present, c] = _beyond_a_gap(_distances(column[present]), _FAR * move)
    for state in start.chain.states if start and start.shape == values.shape[1:] else ():
        if outline := state.emission.outline():
            level, spread = map(np.ravel, outline)
            wild &= np.abs(columns - level) > _FAR * spread
    return wild.reshape(values.shape)


def _distances(values: Array) -> Array:
    """From the nearest running median, anywhere in the series."""
    from scipy.ndimage import median_filter

    held = np.unique(median_filter(values, _WINDOW, mode="mirror"))
    order, above = values.argsort(), np.empty(len(values), int)
    above[order] = np.searchsorted(held, values[order])  # in order, it stays in the cache
    neighbours = held[[(above - 1).clip(min=0), above.clip(max=len(held) - 1)]]
    return np.asarray(np.abs(values - neighbours).min(axis=0))


def _beyond_a_gap(distances: Array, least: float) -> NDArray[np.bool_]:
    farthest = np.sort(distances)[::-1][: max(int(_RARE * len(distances)), 1) + 1]
    ends = farthest[:-1][(farthest[:-1] > _GAP * farthest[1:]) & (farthest[:-1] > least)]
    return np.asarray(distances >= ends.min(initial=np.inf))
