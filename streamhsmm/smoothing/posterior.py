"""The posterior of one series: what smoothing reports, and what EM counts.

The trellis holds one stretch of the series. A first pass keeps only the state before each stretch,
and each is filtered again on the way back. So memory grows as the root of the length at worst.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.pointers import WORD
from streamhsmm.filter.engine import MAX_STATE_BYTES, Engine
from streamhsmm.filter.layout import AGE, HAZARD, STATS, WEIGHT
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model
from streamhsmm.smoothing.hidden_trellis import Method, trellis_for
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.trellis import Hidden, Segments, Trellis

_TRELLIS_BYTES = 4 << 20  # stays in the processor's cache
_MOST_UNPOOLED = 100_000  # hypotheses over a whole series
_GRAIN = 1e-3
_STRETCH = 16_384


class Stretch(NamedTuple):
    """The posterior of some consecutive steps. Its arrays are reused for the next stretch."""

    first: int
    state_probs: Array
    renewal_probs: Array
    segments: Sequence[Segments] = ()
    flows: Array | None = None
    """P(a renewal from, to) at each step, if the model has switching and EM is counting."""
    hidden: Hidden | None = None


class Counts(NamedTuple):
    """Expected counts over a series, by state."""

    log_likelihood: float
    first: Array
    """Segments that start the stream."""
    renewals: Array
    """(from, to)."""
    closed: Array
    """Segments that end with the series' last value."""
    durations: list[Array]
    """The `sums` of `Duration.expected_log_likelihood`."""
    dynamics: tuple[Array, Array] | None = None


def visit_all(visit: Callable[[Stretch], None], state_probs: Array, renewal_probs: Array) -> None:
    """Visit a posterior that is held whole, in stretches that stay in the processor's cache."""
    for first in range(0, len(state_probs), _STRETCH):
        steps = slice(first, first + _STRETCH)
        visit(Stretch(first, state_probs[steps], renewal_probs[steps]))


def engine_for(model: Model, series: PreparedHistory, max_run_lengths: int) -> Engine:
    """The series is already transformed, and never needs more slots than it has steps."""
    slots, start = Settings(max_run_lengths).slots, series.start_prob(model)
    settings = Settings(min(slots, len(series.values) + 1) if start == 1 else slots)
    untransformed = dataclasses.replace(model, transform=None) if model.transform else model
    return Engine(untransformed, settings, start, reviews=False)


def end_weights(trellis: Trellis, state: Array, series: PreparedHistory) -> tuple[Array, Array]:
    """Each last hypothesis' weight times P(what is known of the end): if it closes, and if not."""
    weights = trellis.rows(state, WEIGHT)
    if series.end_is_open:
        return np.zeros_like(weights), weights
    if trellis.engine.model.switching:
        trellis.engine.forecast(state)  # which brings the hazards up to date
    hazards = np.where(weights > 0, trellis.rows(state, HAZARD), 0)
    return series.weigh_end(trellis.engine.model, weights, hazards)


def stretch_length(engine: Engine, n: int) -> int:
    """How many of a series' n steps a trellis should hold."""
    size = engine.state_words * WORD
    steps = min(max(_TRELLIS_BYTES // size, math.isqrt(n), 1), n)
    if steps * size > 4 * MAX_STATE_BYTES:
        slots = engine.settings.max_run_lengths
        raise ValueError(f"max_run_lengths={slots} needs too much memory for {n} steps")
    return steps


class ForwardPass:
    """A series filtered to its end. `closed` and `still_open` share out the last posterior."""

    def __init__(self, trellis: Trellis, series: PreparedHistory) -> None:
        self.trellis, self.series = trellis, series
        self.state = state = trellis.engine.new_state()
        n, steps = len(series.values), len(trellis.records) - 1
        self._stretches: list[tuple[int, int, Array]] = []
        self.log_likelihood = 0.0
        for first in range(0, n, steps):
            length, is_last = min(steps, n - first), first + steps >= n
            self._stretches.append((first, length, state.copy()))
            inputs = series.addresses(first)
            self.log_likelihood += trellis.filter(state, inputs, length, 1 if is_last else -1)
        closed, still_open = end_weights(trellis, state, series)
        mass = (closed + still_open).sum()
        self.log_likelihood += math.log(mass * series.start_likelihood(trellis.engine.model))
        self.closed, self.still_open = closed / mass, still_open / mass

    def backwards(self) -> Iterator[tuple[int, int]]:
        """Put each stretch in the trellis, last first, and give its first step and its length."""
        trellis, state = self.trellis, self.state
        for first, length, checkpoint in reversed(self._stretches):
            state[:] = trellis.records[0, : len(state)] = checkpoint
            if first + length < len(self.series.values):
                trellis.filter(state, self.series.addresses(first), length, 1)
            yield first, length


def forward_backward(
    model: Model,
    series: PreparedHistory,
    max_run_lengths: int,
    visit: Callable[[Stretch], None],
    counts: bool,
    method: Method,
) -> Counts:
    """Visit the stretches, last first. Without `counts`, only the likelihood is filled in."""
    engine, n = engine_for(model, series, max_run_lengths), len(series.values)
    steps, prior, slots = stretch_length(engine, n), engine.new_state(), engine.settings.slots
    oldest = max(int(rows[AGE].max(initial=0)) for rows in engine.read(prior).hypotheses)
    grain = _GRAIN if slots < n and n * slots * len(model.chain.states) > _MOST_UNPOOLED else 0.0
    trellis = trellis_for(engine, steps, n + oldest + 2 if counts else 0, grain, method)

    forward = ForwardPass(trellis, series)
    state, closed, still_open = forward.state, forward.closed, forward.still_open
    trellis.begin(state, closed + still_open)
    last_ages = trellis.rows(state, AGE)
    segments = _last_segments(engine, state, closed, still_open, series) if counts else []

    for first, length in forward.backwards():
        trellis.run_backward(length, length)
        hidden = trellis.hidden(length)
        if hidden is not None:
            _refuse_overflow(hidden, first)
        found = [*trellis.segments(), *(segments if first + length == n else [])]
        probs = trellis.regime_probs[:length], trellis.renewal_probs[:length]
        visit(Stretch(first, *probs, found, trellis.flows[:length], hidden))

    durations = []
    joined = trellis.posterior * (trellis.rows(prior, WEIGHT) > 0)
    first_ages = trellis.rows(prior, AGE)
    for s, chain_state in enumerate(model.chain.states if counts else ()):
        ended = last_ages[s], closed[s]
        reached = last_ages[s] + (not series.end_is_open), still_open[s]
        if chain_state.emission.looks_ahead:  # the last segment's length is a hidden variable
            ended, reached = (segments[s].lengths, segments[s].weights), (np.empty(0), np.empty(0))
        durations.append(
            _duration_sums(trellis.ended[s], ended, reached, (first_ages[s], joined[s]))
        )
    closing = closed.sum(axis=1)
    return Counts(
        forward.log_likelihood,
        trellis.first,
        trellis.renewals,
        closing,
        durations,
        trellis.dynamics(),
    )


def _refuse_overflow(hidden: Hidden, first: int) -> None:
    weights = hidden.smoothed[..., :1]
    lost = ~(np.isfinite(hidden.smoothed) | (weights == 0)).all(axis=(1, 2))
    if lost.any():
        raise ValueError(
            f"the hidden state overflows when smoothed, near step {first + lost.nonzero()[0][-1]}: "
            "values there lie too far from the model, so pass them as gaps"
        )


def _last_segments(
    engine: Engine, state: Array, closed: Array, still_open: Array, series: PreparedHistory
) -> list[Segments]:
    found = []
    for s, rows in enumerate(engine.read(state).hypotheses):
        emission = engine.model.chain.states[s].emission
        held = np.flatnonzero(closed[s] + still_open[s])
        stats, lengths, weights = (
            rows[STATS:, held],
            rows[AGE, held],
            (closed + still_open)[s, held],
        )
        if emission.looks_ahead:
            probs = emission.length_posterior(stats, beyond=not series.end_is_open)
            joint = still_open[s, held, None] * probs
            joint[np.arange(len(held)), lengths.astype(int) - 1] += closed[s, held]
            which, length = np.nonzero(joint)
            stats, lengths, weights = stats[:, which], length + 1.0, joint[which, length]
        found.append(Segments(s, stats, lengths, weights))
    return found


def _duration_sums(
    ended: Array,
    closed: tuple[Array, Array],
    reached: tuple[Array, Array],
    joined: tuple[Array, Array],
) -> Array:
    """From counts by age: of segments that ended, that were last seen, and that were first seen."""
    size = 2 + int(
        max(
            np.flatnonzero(ended).max(initial=0),
            *(a.max(initial=0) for a, _ in (closed, reached, joined)),
        )
    )
    last_closed, last_seen, first_seen = (
        np.bincount(ages.astype(int), weights, size) for ages, weights in (closed, reached, joined)
    )
    ended = np.pad(ended[:size], (0, max(size - len(ended), 0))) + last_closed
    at_risk = (ended + last_seen - first_seen)[::-1].cumsum()[::-1]
    return np.array([ended[1:-1], at_risk[2:].clip(min=0)])
