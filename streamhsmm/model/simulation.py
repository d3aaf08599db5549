"""Draw a series from a chain."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.model.chain import Chain
from streamhsmm.model.switching import Switching

_AGE_BINS = 4096


class Sample(NamedTuple):
    """A simulated series, from `Model.sample`.

    Attributes
    ----------
    values
        (steps,) or (steps, channels).
    regimes
        Each step's regime, as an index into the model's `names`.
    changepoints
        The first step of every segment but the first.

    Examples
    --------
    >>> import streamhsmm as sh
    >>> values, regimes, changepoints = sh.Model.local_trend().sample(500, seed=0)
    >>> len(values), len(regimes)
    (500, 500)
    """

    values: Array
    regimes: NDArray[np.int64]
    changepoints: NDArray[np.int64]


def simulate(chain: Chain, start: float, n: int, rng: np.random.Generator) -> Sample:
    state, age = _first_segment(chain, start, rng)
    values = np.empty((n, *chain.states[0].emission.shape))
    regimes, starts, end = np.empty(n, dtype=np.int64), [], 0
    while end < n:
        begin, (_, regime, _, emission, duration, _) = end, chain.states[state]
        # A family that looks ahead needs the segment's true length, even if the series stops first.
        longest = 2**53 if emission.looks_ahead else n - begin
        length = duration.hazards.sample(rng, longest, age)
        end = min(begin + length, n)
        values[begin:end] = np.asarray(emission.sample(rng, length, values[:begin]))[: end - begin]
        regimes[begin:end] = regime
        starts.append(begin)
        if chain.final[state] and rng.random() < chain.final[state]:
            break
        state, age = rng.choice(len(chain.states), p=chain.transitions[state]), 1
    return Sample(values[:end], regimes[:end], np.array(starts[1:], dtype=np.int64))


def simulate_by_steps(
    chain: Chain, switching: Switching | None, start: float, n: int, rng: np.random.Generator
) -> Sample:
    """For a model in which the next step depends on where this one led."""
    (state, age), hidden = _first_segment(chain, start, rng), None
    values = np.empty((n, *chain.states[0].emission.shape))
    regimes, changepoints = np.empty(n, dtype=np.int64), []
    for t in range(n):
        hidden, values[t] = chain.states[state].emission.sample_step(rng, hidden, values[:t])
        regimes[t], hazard = (
            chain.states[state].regime,
            chain.states[state].duration.hazards.at([age])[0],
        )
        factors = (
            np.ones(len(chain.states))
            if switching is None
            else switching.factors(state, values[t], hidden)
        )
        onward = hazard * (1 - chain.final[state]) * chain.transitions[state] * (factors + 1e-100)
        probs = np.append(
            onward, [(1 - hazard) * (factors[state] + 1e-100), hazard * chain.final[state]]
        )
        choice, age = (
            probs.cumsum().searchsorted(rng.random() * probs.sum(), side="right"),
            age + 1,
        )
        if choice > len(onward):
            n = t + 1
            break
        if choice < len(onward) and t + 1 < n:
            state, age = int(choice), 1
            hidden = hidden if chain.states[state].emission.carries_over else None
            changepoints.append(t + 1)
    return Sample(values[:n], regimes[:n], np.array(changepoints, dtype=np.int64))


def _first_segment(chain: Chain, start: float, rng: np.random.Generator) -> tuple[int, int]:
    """Its state, and its age at the first observation."""
    if start == 1 or rng.random() < start:
        return int(rng.choice(len(chain.states), p=chain.initial)), 1
    state = int(rng.choice(len(chain.states), p=chain.occupancy))
    ages, shares = chain.states[state].duration.hazards.stationary_ages(_AGE_BINS)
    return state, int(rng.choice(ages, p=shares))
