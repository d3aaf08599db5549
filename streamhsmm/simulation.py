"""Draw a series from a chain."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.chain import Chain
from streamhsmm.hazards import Array

_AGE_BINS = 4096


class Sample(NamedTuple):
    """A simulated series: its values, each one's regime index, and where segments began."""

    values: Array
    regimes: NDArray[np.int64]
    changepoints: NDArray[np.int64]


def simulate(chain: Chain, start: float, n: int, rng: np.random.Generator) -> Sample:
    joined = start < 1 and rng.random() >= start
    state = rng.choice(len(chain.states), p=chain.occupancy if joined else chain.initial)
    age = 1
    if joined:
        ages, shares = chain.states[state].duration.hazards.stationary_ages(_AGE_BINS)
        age = int(rng.choice(ages, p=shares))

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
