"""Questions about a belief that are answered on request, outside the kernels."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.compiled.pointers import Array
from streamhsmm.emissions import Emission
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
    starting = _starting(model, belief)
    for state, rows, chance in zip(model.chain.states, belief.hypotheses, starting, strict=True):
        hazards, rows = state.duration.hazards, rows[:, rows[WEIGHT] > 0]
        if state.emission.looks_ahead:
            lengths = state.emission.length_posterior(rows[MEMORY:])
            left += rows[WEIGHT] @ (lengths @ np.arange(1, lengths.shape[1] + 1) - rows[AGE])
        else:
            left += rows[WEIGHT] @ hazards.time_left(rows[AGE])
        if chance > 0:  # the whole first segment is to come
            left += chance * hazards.mean
    return float(left)


def estimates(model: Model, belief: Belief) -> dict[str, Any]:
    """What the current segment drew for itself, averaged over the regimes that draw it."""
    sums: dict[str, Any] = {}
    masses: dict[str, float] = {}
    for state, rows, context in zip(
        model.chain.states, belief.hypotheses, belief.contexts, strict=True
    ):
        rows = rows[:, rows[WEIGHT] > 0]
        if rows.size:
            for name, values in estimates_of(state.emission, context, rows[MEMORY:]).items():
                sums[name] = sums.get(name, 0) + values @ rows[WEIGHT]
                masses[name] = masses.get(name, 0) + rows[WEIGHT].sum()
    return {name: as_result(sums[name] / masses[name]) for name in sums}


def estimates_of(emission: Emission, context: Array, memory: Array) -> dict[str, Array]:
    """`Emission.estimates`, with the independent channels of a vector stacked."""
    parts = len(np.atleast_2d(emission.params()))
    found = list(map(emission.estimates, np.split(context.ravel(), parts), np.split(memory, parts)))
    if parts == 1:
        return found[0]
    return {name: np.array([part[name] for part in found]) for name in found[0]}


def as_result(value: Array) -> Any:
    return value if value.ndim else float(value)


def _starting(model: Model, belief: Belief) -> Array:
    """P(the next observation is the first, and starts a segment of each state)."""
    return model.start * model.chain.initial * (belief.index == 0)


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
    chain = model.chain
    entering = (leaving * (1 - chain.final)) @ chain.transitions + _starting(model, belief)
    goes_on = 1 - leaving @ chain.final
    components = []
    for r, emission in enumerate(state.emission for state in chain.states):
        rows = np.column_stack([belief.hypotheses[r], newborn_rows(emission)])
        weights = np.append((rows[WEIGHT] * (1 - rows[HAZARD]))[:-1], entering[r]) / goes_on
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
