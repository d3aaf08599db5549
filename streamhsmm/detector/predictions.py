"""Questions about a belief that are answered on request, outside the kernels."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import LARGEST
from streamhsmm.emissions import Emission
from streamhsmm.emissions.support import extremes
from streamhsmm.filter import reviewing
from streamhsmm.filter.belief import Belief
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.layout import AGE, HAZARD, STATS, WEIGHT
from streamhsmm.model import Model


class RunLengths(NamedTuple):
    """The posterior over the current segment's age, from `Detector.run_length_posterior`.

    Attributes
    ----------
    run_lengths
        The ages that the filter holds, in increasing order.
    probs
        The probability of each.

    Examples
    --------
    >>> from streamhsmm import Detector
    >>> detector = Detector()
    >>> trace = detector.update_many(np.random.default_rng(0).normal(size=100))
    >>> run_lengths, probs = detector.run_length_posterior()
    >>> int(run_lengths[probs.argmax()])
    100
    """

    run_lengths: NDArray[np.int64]
    probs: Array


class Forecast(NamedTuple):
    """The moments of the next observations, from `Detector.forecast`.

    Attributes
    ----------
    mean, variance
        A row for each step ahead, with an entry for each channel of a vector.

    Examples
    --------
    >>> from streamhsmm import Detector
    >>> detector = Detector()
    >>> trace = detector.update_many(2.0 * np.arange(100))
    >>> detector.forecast(3).mean.round().tolist()
    [200.0, 202.0, 204.0]
    """

    mean: Array
    variance: Array


def run_length_posterior(belief: Belief) -> RunLengths:
    rows = np.hstack([hypotheses[:STATS] for hypotheses in belief.hypotheses])
    rows = rows[:, rows[WEIGHT] > 0]
    ages, weights = rows[AGE].astype(np.int64), rows[WEIGHT]
    if segment := reviewing.segment_in(belief):  # the renewals that are no change leave it as it is
        young = ages <= segment.young
        ages, weights = np.append(ages[young], segment.age), segment.heeded * weights[young]
        weights = np.append(weights, max(1 - weights.sum(), 0))
    ages, groups = np.unique(ages, return_inverse=True)
    return RunLengths(ages, np.bincount(groups, weights).astype(float))


def expected_time_left(model: Model, belief: Belief) -> float:
    left = 0.0
    starting = model.start * model.chain.initial * (belief.index == 0)
    for state, rows, prob in zip(model.chain.states, belief.hypotheses, starting, strict=True):
        hazards, rows = state.duration.hazards, rows[:, rows[WEIGHT] > 0]
        if state.emission.looks_ahead:
            lengths = state.emission.length_posterior(rows[STATS:])
            left += rows[WEIGHT] @ (lengths @ np.arange(1, lengths.shape[1] + 1) - rows[AGE])
        else:
            left += rows[WEIGHT] @ hazards.time_left(rows[AGE])
        if prob > 0:  # the whole first segment is to come
            left += prob * hazards.mean
    return float(left)


def estimates(model: Model, belief: Belief) -> dict[str, Any]:
    """What the current segment drew for itself, averaged over the regimes that draw it."""
    found: dict[str, list[tuple[Array, Array]]] = {}
    states = model.chain.states
    for state, rows, context in zip(states, belief.hypotheses, belief.contexts, strict=True):
        rows = rows[:, rows[WEIGHT] > 0]
        for name, values in estimates_of(state.emission, context, rows[STATS:]).items():
            found.setdefault(name, []).append((values, rows[WEIGHT]))
    means, apart = {}, {}
    for name, parts in found.items():
        if len({values.shape[:-1] for values, _ in parts}) == 1:
            values, weights = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
            if weights.size:
                means[name] = np.average(values, -1, weights)
                apart[name] = (values - means[name][..., None]) * np.sqrt(weights / weights.sum())
    if "state" in means:  # the hypotheses also disagree with each other
        means["state_covariance"] += apart["state"] @ apart["state"].T
    return {name: as_result(mean) for name, mean in means.items()}


def estimates_of(emission: Emission, context: Array, stats: Array) -> dict[str, Array]:
    """`Emission.estimates`, with the independent channels of a vector stacked."""
    parts = len(np.atleast_2d(emission.params()))
    found = list(map(emission.estimates, np.split(context.ravel(), parts), np.split(stats, parts)))
    if parts == 1:
        return found[0]
    return {name: np.array([part[name] for part in found]) for name in found[0]}


def as_result(value: Array) -> Any:
    return value if value.ndim else float(value)


def quantiles(engine: Engine, state: Array, levels: Array) -> Array:
    """Of the next observation: an entry for each level, and then for each channel."""
    model = engine.model
    invert = _invert_continuous if model.outcomes is None else _invert_counts
    cdfs = [predictive_cdf(engine, state, channel) for channel in range(engine.channels)]
    found = [[invert(cdf, level) for cdf in cdfs] for level in levels.flat]
    return np.array(found).reshape(levels.shape + model.shape)


def predictive_cdf(engine: Engine, state: Array, channel: int) -> Callable[[float], float]:
    """P(next observation <= x) in one channel, over all hypotheses and a possible renewal."""
    (entering, newborns), belief, components = engine.newborns(state), engine.read(state), []
    staying = [rows[WEIGHT] * (1 - rows[HAZARD]) for rows in belief.hypotheses]
    goes_on = entering.sum() + np.sum(staying)
    for r, emission in enumerate(each.emission for each in engine.model.chain.states):
        rows = np.column_stack([belief.hypotheses[r], newborns[r]])
        weights = np.append(staying[r], entering[r]) / goes_on
        parts = len(np.atleast_2d(emission.params()))
        part = channel if parts > 1 else 0
        stats = np.split(rows[STATS:, weights > 0], parts)[part]
        context = np.split(belief.contexts[r].ravel(), parts)[part]
        components.append((emission, weights[weights > 0], context, stats))

    def cdf(x: float) -> float:
        with np.errstate(over="ignore"):
            return sum(
                float(np.sum(weights * _cdf_of(emission, x, context, stats, channel)))
                for emission, weights, context, stats in components
            )

    return cdf


def _cdf_of(emission: Emission, x: float, context: Array, stats: Array, channel: int) -> Any:
    """A family is asked only about values in its support."""
    least, greatest = extremes(emission.support)
    return emission.cdf(x, context, stats, channel) if least <= x <= greatest else float(x > least)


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
