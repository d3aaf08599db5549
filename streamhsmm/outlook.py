"""Questions about a belief that are answered on request, outside the kernels."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.compiled.pointers import Array
from streamhsmm.fields import LARGEST
from streamhsmm.filter.belief import Belief, newborn_rows
from streamhsmm.filter.layout import AGE, HAZARD, MEMORY, WEIGHT
from streamhsmm.model import Model


class RunLengths(NamedTuple):
    """The ages that the filter holds, in increasing order, and the probability of each."""

    run_lengths: NDArray[np.int64]
    probs: Array


class Forecast(NamedTuple):
    """The moments of the next observations, with a row for each step ahead."""

    mean: Array
    variance: Array


def run_length_posterior(belief: Belief) -> RunLengths:
    rows = np.hstack([hypotheses[:MEMORY] for hypotheses in belief.hypotheses])
    rows = rows[:, rows[WEIGHT] > 0]
    ages, groups = np.unique(rows[AGE].astype(np.int64), return_inverse=True)
    return RunLengths(ages, np.bincount(groups, rows[WEIGHT]).astype(float))


def expected_time_left(model: Model, belief: Belief) -> float:
    left = 0.0
    for regime, rows, initial in zip(model.regimes, belief.hypotheses, model.initial, strict=True):
        hazards, rows = regime.duration.hazards, rows[:, rows[WEIGHT] > 0]
        left += float(rows[WEIGHT] @ hazards.time_left(rows[AGE]))
        if not belief.filled and initial > 0:  # the whole first segment is to come
            left += initial * (1 + hazards.time_left([1])[0])
    return left


def quantiles(model: Model, belief: Belief, levels: Array) -> Array:
    """Of the next observation: an entry for each level, and then for each channel."""
    channels = math.prod(model.shape)
    invert = _invert_continuous if model.outcomes is None else _invert_counts
    cdfs = [predictive_cdf(model, belief, channel) for channel in range(channels)]
    found = [[invert(cdf, level) for cdf in cdfs] for level in levels.flat]
    return np.array(found).reshape(levels.shape + model.shape)


def predictive_cdf(model: Model, belief: Belief, channel: int) -> Callable[[float], float]:
    """P(next observation <= x) in one channel, over all hypotheses and a possible renewal."""
    leaving = np.array([rows[WEIGHT] @ rows[HAZARD] for rows in belief.hypotheses])
    entering = leaving @ model.transition_matrix if belief.filled else np.array(model.initial)
    components = []
    for r, regime in enumerate(model.regimes):
        emission = regime.emission
        rows = np.column_stack([belief.hypotheses[r], newborn_rows(emission)])
        weights = np.append((rows[WEIGHT] * (1 - rows[HAZARD]))[:-1], entering[r])
        parts = len(np.atleast_2d(emission.params()))
        part = channel if parts > 1 else 0
        memory = np.split(rows[MEMORY:, weights > 0], parts)[part]
        context = np.split(belief.contexts[r].ravel(), parts)[part]
        components.append((emission, weights[weights > 0], context, memory))

    def cdf(x: float) -> float:
        with np.errstate(over="ignore"):
            return sum(
                float(np.sum(weights * emission.cdf(x, context, memory, channel)))
                for emission, weights, context, memory in components
            )

    return cdf


def _invert_continuous(cdf: Callable[[float], float], level: float) -> float:
    """Bisect over the floats in order, which takes 64 halvings whatever the data's scale."""

    def nth_float(n: int) -> float:
        return math.copysign(float(np.int64(abs(n)).view(np.float64)), n)

    bound = int(np.float64(LARGEST).view(np.int64))
    return nth_float(_first(lambda n: cdf(nth_float(n)) >= level, -bound, bound))


def _invert_counts(cdf: Callable[[float], float], level: float) -> float:
    high = 1
    while cdf(high) < level and high < 2**53:
        high *= 2
    return float(_first(lambda count: cdf(count) >= level, 0, high))


def _first(holds: Callable[[int], bool], low: int, high: int) -> int:
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle + 1, high)
    return low
