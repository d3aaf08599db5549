"""Whether a person would see a model's regimes in a plot of the history.

The likelihood also gains from regimes that only describe skewed noise, which last a step or two,
and from ones that slice up a slow wander, which hardly differ from their neighbours.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.learning.stretches import memory_of
from streamhsmm.learning.summary import FLICKER
from streamhsmm.model import Model
from streamhsmm.smoothing import densities
from streamhsmm.smoothing.bundles import bundled
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.posterior import Stretch
from streamhsmm.smoothing.smoothers import forward_backward

_PLAIN = 5.0  # nats: one segment alone is taken for another regime less than once in 100


def are_visible(model: Model, sequences: list[PreparedHistory], max_run_lengths: int) -> bool:
    """Each regime must last, and its typical segment must tell it from every other."""
    count = len(model.regimes)
    if count == 1:
        return True
    sequences = bundled(model, sequences, max_run_lengths)
    paths = [_likeliest(model, series, max_run_lengths) for series in sequences]
    regimes, lengths = (
        np.concatenate(paths),
        np.concatenate(list(map(_run_lengths, paths, sequences))),
    )
    if len(np.unique(regimes)) < count:
        return False
    typical = np.array([np.median(lengths[regimes == r]) for r in range(count)])
    if typical.min() < FLICKER:
        return False
    if len(model.chain.states) > count or not all(densities.apply_to(model, s) for s in sequences):
        return True  # there is no one density for each regime to compare
    scores = np.vstack([densities.log_densities(model, s._replace(labels=None)) for s in sequences])
    values = np.concatenate([series.values for series in sequences])
    independent = typical / _memory(model, values, regimes)
    weighed = (scores[:, :count] != 0).any(axis=1)
    return all(
        _distance(scores[weighed], regimes[weighed], a, b) * independent[[a, b]].min() >= _PLAIN
        for a, b in itertools.combinations(range(count), 2)
    )


def _likeliest(model: Model, series: PreparedHistory, max_run_lengths: int) -> NDArray[np.int64]:
    regimes = np.empty(len(series.values), np.int64)

    def keep(stretch: Stretch) -> None:
        probs = stretch.state_probs @ model.chain.membership
        regimes[stretch.first :][: len(probs)] = probs.argmax(axis=1)

    forward_backward(model, series, max_run_lengths, keep)
    return regimes


def _run_lengths(regimes: NDArray[np.int64], series: PreparedHistory) -> NDArray[np.int64]:
    """The length of the run that each step lies in."""
    lengths = np.diff(np.union1d(series.edges, 1 + np.flatnonzero(np.diff(regimes)))).astype(int)
    return np.repeat(lengths, lengths)


def _memory(model: Model, values: Array, regimes: NDArray[np.int64]) -> float:
    """Of the noise about each regime's level, unless the family's lags already account for it."""
    if model.chain.warm_up:
        return 1.0
    errors = np.ma.masked_invalid(values.reshape(len(values), -1))
    for r in range(len(model.regimes)):
        own = errors[regimes == r]
        errors[regimes == r] = (own - own.mean(axis=0)) / own.std(axis=0)
    return memory_of(errors.filled(np.nan))


def _distance(scores: Array, regimes: NDArray[np.int64], a: int, b: int) -> float:
    """Bhattacharyya's, for one step, with the two regimes' own steps as the sample."""
    overlap = 1e-300
    for r in a, b:
        own = scores[regimes == r]
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(0.5 / np.cosh(0.5 * (own[:, a] - own[:, b])))
        overlap += shares.mean() if len(own) else 0.5
    return -float(np.log(overlap))
