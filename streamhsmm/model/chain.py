"""A model as the plain first-order chain that the filter runs.

When a segment depends on the regimes before or after it, its state is a tuple of regimes
(Preston 2015; Jarrad 2017). Otherwise there is one state for each regime. The regime of the first
segment is taken to have also held before the stream began.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import ModelError, within
from streamhsmm.durations import Duration
from streamhsmm.emissions import Emission
from streamhsmm.model.regime import Regime

MAX_STATES = 512
_SURE = 1 - 1e-12  # a stream that goes on must be able to

Path = tuple[int, ...]


class ChainState(NamedTuple):
    path: Path
    """The regimes that the state remembers, oldest first. It may end with the next regime."""
    regime: int
    following: int | None
    emission: Emission
    duration: Duration
    variants: tuple[int | None, int | None]
    """Which of the regime's variants gave the emission, and which the duration."""


@dataclass(frozen=True, eq=False)
class Chain:
    states: tuple[ChainState, ...]
    transitions: Array
    """P(the next state | a renewal from this one), as (from, to)."""
    initial: Array
    final: Array
    """P(the stream ends | a segment of this state ends)."""

    @property
    def warm_up(self) -> int:
        return max(state.emission.warm_up for state in self.states)

    @cached_property
    def hidden_size(self) -> int:
        """Of the hidden state, if every regime has one of the same build, and otherwise 0."""
        builds = {
            (state.emission.hidden_size, np.size(state.emission.prior())) for state in self.states
        }
        return builds.pop()[0] if len(builds) == 1 else 0

    @property
    def components(self) -> int:
        """Of each hypothesis' belief about the hidden state."""
        return getattr(self.states[0].emission, "components", 1) if self.hidden_size else 1

    @cached_property
    def membership(self) -> Array:
        """(states, regimes), with a 1 at each state's regime."""
        regimes = [state.regime for state in self.states]
        return np.eye(max(regimes) + 1)[regimes]

    @cached_property
    def occupancy(self) -> Array:
        """The long-run share of time in each state."""
        lazy = (np.eye(len(self.states)) + self.transitions) / 2  # has no period to oscillate with
        for _ in range(40):
            lazy = lazy @ lazy
            lazy /= lazy.sum(axis=1, keepdims=True)
        means = np.array([state.duration.hazards.mean for state in self.states])
        if not np.isfinite(means).all():
            raise ModelError("a stream joined in mid-segment needs durations with a finite mean")
        time: Array = self.initial @ lazy * means
        time /= time.sum()
        return time


def expand(
    regimes: Sequence[Regime], transitions: Array, initial: ArrayLike, final: ArrayLike
) -> Chain:
    order = transitions.ndim - 1
    variants = [variant for regime in regimes for variant in regime.variants]
    emissions = [regime.emission for regime in regimes] + [v.emission for v in variants]
    ahead = any(variant.before is not None for variant in variants)
    ahead |= any(emission.looks_ahead for emission in emissions if emission)
    behind = max((len(variant.after) for variant in variants), default=0)
    length = max(behind + 1 + ahead, order)

    def successors(path: Path) -> dict[Path, float]:
        probs = transitions[path[-order:]]
        return {(*path[1:], int(r)): probs[r] for r in np.flatnonzero(probs)}

    starts: dict[Path, float] = {}
    for r, prob in enumerate(np.divide(initial, np.sum(initial))):
        first = successors((r,) * length) if ahead else {(r,) * length: 1.0}
        starts |= {path: prob * share for path, share in first.items()}
    edges: dict[Path, dict[Path, float]] = {}
    waiting = list(starts)
    while waiting:
        if (path := waiting.pop()) not in edges:
            edges[path] = successors(path)
            waiting += edges[path]
        if len(edges) > MAX_STATES:
            raise ModelError(f"the regimes combine into more than {MAX_STATES} states")

    states = tuple(_state(regimes, path, ahead) for path in sorted(edges))
    return Chain(
        states,
        np.array([[edges[a.path].get(b.path, 0.0) for b in states] for a in states]),
        np.array([starts.get(state.path, 0.0) for state in states]),
        np.minimum(final, _SURE)[[state.regime for state in states]],
    )


def _state(regimes: Sequence[Regime], path: Path, ahead: bool) -> ChainState:
    *earlier, current = path[:-1] if ahead else path
    regime, following = regimes[current], regimes[path[-1]] if ahead else None
    names = tuple(regimes[r].name for r in earlier)
    emission, duration = regime.emission, regime.duration
    emission_from = duration_from = None
    for v, variant in reversed(list(enumerate(regime.variants))):
        if variant.applies(names, None if following is None else following.name):
            if variant.emission is not None:
                emission, emission_from = variant.emission, v
            if variant.duration is not None:
                duration, duration_from = variant.duration, v
    if following is not None:
        with within(f"regimes[{current}]"):
            emission = emission.towards(following.emission, duration.hazards)
    sources = emission_from, duration_from
    return ChainState(path, current, path[-1] if ahead else None, emission, duration, sources)
