"""The memory behind a `Walk`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Array, address_of, aligned_zeros
from streamhsmm.filter.engine import Engine, whole_blocks
from streamhsmm.filter.layout import AGE, MEMORY
from streamhsmm.learning import backward


class Segments(NamedTuple):
    """Possible segments of one state, as they were at their end."""

    state: int
    memory: Array
    lengths: Array
    weights: Array


class Tape:
    """Room for `steps` steps and the record before them. With `longest`, walks keep EM's counts."""

    def __init__(self, engine: Engine, steps: int, longest: int = 0, grain: float = 0.0) -> None:
        self.engine = engine
        count, slots = len(engine.model.chain.states), engine.blocks * WIDTH
        words = engine.state_words + whole_blocks(count)
        self.records = aligned_zeros((steps + 1) * words).reshape(steps + 1, words)
        self.posterior = aligned_zeros(count * slots).reshape(count, slots)
        self.regime_probs, self.renewal_probs = np.empty((steps, count)), np.empty(steps)
        self.first, self.renewals = np.zeros(count), np.zeros((count, count))
        self.ended = np.zeros((count, longest))
        remembers = any(np.size(state.emission.prior()) for state in engine.model.chain.states)
        self._segments = np.empty((steps * count * slots if longest and remembers else 0, 4))
        self._arrays = {
            "tape": self.records,
            "posterior": self.posterior,
            "ending": aligned_zeros(count * slots),
            "ratios": np.zeros(count),
            "regime_probs": self.regime_probs,
            "renewal_probs": self.renewal_probs,
            "first": self.first,
            "renewals": self.renewals,
            "ended": self.ended,
            "pooled": np.zeros(count),
            "segments": self._segments,
        }
        sizes = {"records": steps + 1, "record_words": words, "state_words": engine.state_words}
        self._walk = np.zeros(1, backward.Walk.dtype)
        for name, value in (
            sizes | {"blocks": engine.blocks, "longest": longest, "grain": grain}
        ).items():
            self._walk[name] = value
        for name, array in self._arrays.items():
            self._walk[name] = address_of(array)

    def filter(self, state: Array, inputs: tuple[int, int], n: int, first: int = -1) -> float:
        """Advance `state`, and record from record `first` on. Returns the log-likelihood."""
        self._walk["log_likelihood"] = 0
        pointers = self.engine.plan, address_of(self._walk), address_of(state)
        compile_kernel(backward.record)(*pointers, *inputs, first, n)
        return float(self._walk["log_likelihood"][0])

    def walk_back(self, last: int, n: int) -> None:
        self._walk["listed"] = 0
        compile_kernel(backward.walk_back)(self.engine.plan, address_of(self._walk), last, n)

    def rows(self, state: Array, row: int) -> Array:
        """One row of every hypothesis, in the shape of `posterior`."""
        count = len(self.posterior)
        return np.array([self.engine.blocks_of(state, s)[:, row].ravel() for s in range(count)])

    def segments(self) -> Iterator[Segments]:
        """Those that ended during the last walk."""
        listed = self._segments[: self._walk["listed"][0]]
        for s in np.unique(listed[:, 1]).astype(int).tolist():
            own = listed[listed[:, 1] == s]
            block, lane = np.divmod(own[:, 2].astype(int), WIDTH)
            rows = self.engine.blocks_of(self.records, s)[own[:, 0].astype(int), block, :, lane].T
            yield Segments(s, rows[MEMORY:], rows[AGE], own[:, 3])
