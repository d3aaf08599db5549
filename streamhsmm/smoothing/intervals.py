"""An interval for each changepoint of a path, from where sampled paths put the same change."""

from typing import NamedTuple

import numpy as np

from streamhsmm.arrays import Array, Integers
from streamhsmm.model.chain import Chain
from streamhsmm.smoothing.sampling import Path


class Intervals(NamedTuple):
    """How sure each changepoint is, from `Segmentation.intervals`.

    Attributes
    ----------
    low, high
        The earliest and the latest step at which it may lie, both included.
    probs
        The probability that there is such a change at all, between its two neighbours.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=400) + 8 * (np.arange(400) // 100 % 2)
    >>> low, high, probs = sh.segment(sh.fit(xs, n_regimes=2).model, xs).intervals()
    >>> low.tolist(), high.tolist(), probs.tolist()
    ([100, 200, 300], [100, 200, 300], [1.0, 1.0, 1.0])
    """

    low: Integers
    high: Integers
    probs: Array


def intervals_of(own: Path, drawn: list[Path], chain: Chain, level: float) -> Intervals:
    """Equal-tailed, and widened if need be to hold the changepoint itself."""
    changepoints = own.starts[1:]
    if not len(changepoints):
        return Intervals(changepoints, changepoints, np.empty(0))
    regimes = np.array([state.regime for state in chain.states])
    places = np.sort([_counterparts(own, path, regimes) for path in drawn], axis=0)  # NaN last
    counts = np.count_nonzero(~np.isnan(places), axis=0)
    outside, each = ((1 - level) / 2 * (counts - 1)).astype(int).clip(min=0), range(len(counts))
    low = np.fmin(places[outside, each], changepoints).astype(np.int64)
    high = np.fmax(places[counts - 1 - outside, each], changepoints).astype(np.int64)
    return Intervals(low, high, counts / len(drawn))


def _counterparts(own: Path, other: Path, regimes: Integers) -> Array:
    """Where `other` has each of `own`'s changes, or NaN.

    Each of its changes stands for the nearer of the two around it, but never for one that runs
    the other way. Of several that stand for the same, the nearest counts.
    """
    ours, theirs = own.starts[1:], other.starts[1:]
    around = (np.searchsorted(ours, theirs) + np.array([[-1], [0]])).clip(0, len(ours) - 1)
    left, entered = regimes[own.states[around]], regimes[own.states[around + 1]]
    reverse = (regimes[other.states[1:]] == left) | (regimes[other.states[:-1]] == entered)
    distances = np.where(reverse & (left != entered), np.inf, np.abs(ours[around] - theirs))
    which, distance = np.choose(distances.argmin(axis=0), around), distances.min(axis=0)
    nearest_first = np.argsort(distance)[: np.count_nonzero(distance < np.inf)]
    matched, nearest = np.unique(which[nearest_first], return_index=True)
    places = np.full(len(ours), np.nan)
    places[matched] = theirs[nearest_first[nearest]]
    return places
