"""A stream's state as plain arrays, free of the kernels' layout."""

from dataclasses import dataclass, field

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.emissions import Emission
from streamhsmm.filter.layout import AGE, HAZARD, ORIGIN, STATS, WEIGHT
from streamhsmm.model import Model


@dataclass
class Belief:
    """See `layout.Stream` for the counters, and the constants beside it for the rows."""

    index: int
    seen: int
    anchor: int
    last: Array
    """The last value of each channel, before any transform."""
    hypotheses: list[Array]
    """For each state of the chain, (rows, hypotheses), youngest first. All have as many."""
    contexts: list[Array]
    """For each state, (parts, size)."""
    sections: dict[str, Array] = field(default_factory=dict)
    """What the stages after the filter keep, by name. An engine starts a missing one afresh."""
    lags: int = 0
    """For a stream that learns its regimes, the lags of their laws. It has no `hypotheses`."""
    names: tuple[str, ...] = ()
    """And the names that its user gave them."""

    @property
    def filled(self) -> int:
        return int(self.hypotheses[0].shape[1]) if self.hypotheses else 0


def prior_belief(model: Model, slots: int, start: float) -> Belief:
    """Before the first observation. Hypotheses hold the weight of a stream joined in mid-segment.

    The rest, `start`, enters through the first newborns.
    """
    states = model.chain.states
    ages = [state.duration.hazards.stationary_ages(slots) for state in states if start < 1]
    filled = max((len(age) for age, _ in ages), default=0)
    hypotheses = [np.repeat(newborn_rows(state.emission)[:, None], filled, 1) for state in states]
    for s, (age, shares) in enumerate(ages):
        rows = hypotheses[s]
        rows[AGE] = np.append(age, age[-1] + 1 + np.arange(filled - len(age)))
        rows[WEIGHT, : len(age)] = (1 - start) * model.chain.occupancy[s] * shares
        rows[HAZARD], rows[ORIGIN] = states[s].duration.hazards.at(rows[AGE]), states[s].regime
    last = np.full(model.shape or 1, np.nan)
    return Belief(0, 0, 0, last, hypotheses, [new_context(state.emission) for state in states])


def newborn_rows(emission: Emission) -> Array:
    return np.concatenate([np.zeros(STATS), np.ravel(emission.prior())])


def new_context(emission: Emission) -> Array:
    return np.atleast_2d(np.asarray(emission.context(), dtype=float))
