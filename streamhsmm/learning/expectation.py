"""The E-step: sufficient statistics that add up over sequences."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamhsmm.compiled.pointers import Array
from streamhsmm.learning.history import Series
from streamhsmm.learning.posterior import Stretch
from streamhsmm.learning.smoothing import walk
from streamhsmm.model import Model


@dataclass(frozen=True)
class Statistics:
    """Expectations under one model. Arrays and lists have an entry for each state of its chain."""

    log_likelihood: float
    sequences: int
    first: Array
    """Segments that started a sequence."""
    renewals: Array
    finished: Array
    """Segments that ended a sequence."""
    continued: Array
    """Segments that ended while their sequence went on."""
    steps: Array
    claimed: Array
    """Steps at which the state's regime was the likelier half."""
    emissions: list[Array]
    durations: list[Array]

    def __add__(self, other: Self) -> Self:
        def add(a: object, b: object) -> object:
            if isinstance(a, list) and isinstance(b, list):
                return list(map(add_padded, a, b))
            return a + b  # type: ignore[operator]

        return type(self)(*map(add, vars(self).values(), vars(other).values()))  # type: ignore[arg-type]


def add_padded(a: Array, b: Array) -> Array:
    """Add sums whose last axis, of ages, may differ in length."""
    if a.ndim and b.ndim and a.shape != b.shape:
        size = max(a.shape[-1], b.shape[-1])
        a, b = (np.pad(x, ((0, 0), (0, size - x.shape[-1]))) for x in (a, b))
    return a + b


def expect(model: Model, max_run_lengths: int, series: Series) -> Statistics:
    chain, values = model.chain, series.values
    count, lead_in = len(chain.states), chain.lead_in
    emissions: list[Array] = [np.array(0.0)] * count
    steps, claimed = np.zeros(count), np.zeros(count)
    memoryless = [s for s, state in enumerate(chain.states) if not np.size(state.emission.prior())]
    weighed_from = _weighed_from(values, lead_in)

    def tally(stretch: Stretch) -> None:
        nonlocal steps, claimed
        begin, probs = max(stretch.first - lead_in, 0), np.array(stretch.state_probs.T, order="C")
        steps += probs.sum(axis=1)
        claimed += chain.membership @ np.count_nonzero(chain.membership.T @ probs > 0.5, axis=1)
        probs[:, : max(weighed_from - stretch.first, 0)] = 0
        if begin < stretch.first:  # the lags of the stretch's first values
            probs = np.pad(probs, ((0, 0), (stretch.first - begin, 0)))
        seen = values[begin : begin + probs.shape[1]]
        for s in memoryless:
            emissions[s] = emissions[s] + chain.states[s].emission.tally_steps(seen, probs[s])
        for s, *segments in stretch.segments:
            if s not in memoryless:
                emissions[s] = emissions[s] + chain.states[s].emission.tally_segments(*segments)

    counts = walk(model, series, max_run_lengths, tally, True)
    finished = counts.closed * (series.end == "known")
    continued = counts.renewals.sum(axis=1) + counts.closed - finished
    return Statistics(
        counts.log_likelihood,
        1,
        counts.first,
        counts.renewals,
        finished,
        continued,
        steps,
        claimed,
        emissions,
        counts.durations,
    )


def _weighed_from(values: Array, lead_in: int) -> int:
    """The first step after those that only fill the lags."""
    if not lead_in:
        return 0
    present = np.flatnonzero(~np.isnan(values).reshape(len(values), -1).all(axis=1))
    return int(present[lead_in]) if len(present) > lead_in else len(values)
