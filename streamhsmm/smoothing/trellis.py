"""The trellis: the forward pass as recorded, and the arrays that a backward pass fills."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled import callbacks
from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Pinned, address_of, aligned_zeros
from streamhsmm.filter.engine import Engine, whole_blocks
from streamhsmm.filter.layout import AGE, STATS, WEIGHT
from streamhsmm.smoothing import backward


class Segments(NamedTuple):
    """Possible segments of one state, as they were at their end."""

    state: int
    stats: Array
    lengths: Array
    weights: Array


class Departures(NamedTuple):
    """Filtered Gaussians of one state, at any step, and which state each led to at the next."""

    state: int
    ages: Array
    means: Array
    covariances: Array
    outcomes: Array
    """(Gaussians, states): the posterior probability of both."""


class Hidden(NamedTuple):
    """Beliefs about a hidden state over some steps, each a component as in `mixtures`."""

    smoothed: Array
    """(steps, regimes, words)."""
    filtered: Array
    departures: Sequence[Departures] = ()
    """If the model has switching and EM is counting."""


class Trellis:
    """Room for `steps` steps and the record before them. With `longest`, it keeps EM's counts."""

    def __init__(
        self, engine: Engine, steps: int, longest: int = 0, lists_segments: bool = True
    ) -> None:
        self.engine, self.steps, states = engine, steps, engine.model.chain.states
        self.prior, self.state = engine.new_state(), aligned_zeros(engine.state_words)
        count, slots = len(states), engine.blocks * WIDTH
        words = engine.state_words + whole_blocks(count)
        self.records = aligned_zeros((steps + 1) * words).reshape(steps + 1, words)
        self.posterior = aligned_zeros(count * slots).reshape(count, slots)
        self._pooled = np.zeros(count)
        numbered = np.arange(engine.state_words, dtype=float)
        self._first_row = np.array(
            [engine.blocks_of(numbered, s)[:, 0].ravel() for s in range(count)], np.int64
        )
        self.regime_probs, self.renewal_probs = np.empty((steps, count)), np.empty(steps)
        self.first, self.renewals = np.zeros(count), np.zeros((count, count))
        self.ended = np.zeros((count, longest))
        keeps_flows = longest > 0 and engine.model.switching is not None
        self.flows = np.zeros((steps * keeps_flows, count, count))
        self._stats = [np.size(state.emission.prior()) for state in states]
        room = steps * slots * (lists_segments and longest > 0 and any(self._stats))
        self._segments = np.empty((count, STATS + max(self._stats), room))
        self._listed = np.zeros(count, np.int64)

        self._pinned = pin = Pinned()
        shared = (
            "posterior",
            "regime_probs",
            "renewal_probs",
            "flows",
            "first",
            "renewals",
            "ended",
        )
        back: dict[str, float] = {name: pin(getattr(self, name)) for name in shared}
        back |= {
            "trellis": pin(self.records),
            "records": steps + 1,
            "record_words": words,
            "state_words": engine.state_words,
            "blocks": engine.blocks,
            "ending": pin(aligned_zeros(count * slots)),
            "ratios": pin(np.zeros(count)),
            "longest": longest,
            "keeps_flows": keeps_flows,
            "pooled": pin(self._pooled),
            "listed": pin(self._listed),
            "segments": pin(self._segments),
            "segment_rows": self._segments.shape[1],
            "room": room,
        }
        self._back = backward.BackwardPass.array([back])
        self.addresses = engine.plan, address_of(self._back)

    def restart(self) -> Array:
        """`state`, set to what it is before a sequence's first step."""
        self.state[:] = self.prior
        return self.state

    def filter(self, state: Array, inputs: tuple[int, int], n: int, first: int = -1) -> float:
        """Advance `state`, and record from record `first` on. Returns the log-likelihood."""
        self._back["log_likelihood"] = 0
        compile_kernel(backward.record)(*self.addresses, address_of(state), *inputs, first, n)
        callbacks.raise_failure()
        return float(self._back["log_likelihood"][0])

    def begin(self, state: Array, posterior: Array) -> None:
        """Set out from the last state, whose hypotheses have this posterior."""
        self.posterior[:] = posterior

    def pool_below(self, grain: float) -> None:
        """From here on, lighter segments are pooled, and listed as one of them."""
        self._back["grain"], self._pooled[:] = grain, 0

    def run_backward(self, last: int, n: int, at: int = 0) -> None:
        """Smooth the n steps up to record `last`. The first `at` rows of results are kept."""
        if not at:
            self._listed[:] = 0
        compile_kernel(backward.run_backward)(*self.addresses, last, n, at)

    def hidden(self, n: int) -> Hidden | None:
        """Over the first n rows of results, if the model has a hidden state."""
        return None

    def dynamics(self) -> tuple[Array, Array] | None:
        """For each regime, the scatters of the hidden state's moves and of its fresh starts."""
        return None

    def rows(self, state: Array, row: int) -> Array:
        """One row of every hypothesis, in the shape of `posterior`, for one state or several."""
        return state[..., row * WIDTH :].take(self._first_row, axis=-1)

    def segments(self) -> Iterator[Segments]:
        """Those that ended in the steps that the results hold."""
        for s in np.flatnonzero(self._listed).tolist():
            rows = self._segments[s, : STATS + self._stats[s], : self._listed[s]]
            yield Segments(s, rows[STATS:], rows[AGE], rows[WEIGHT])
