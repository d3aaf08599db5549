"""The posterior of one series: what smoothing reports, and what EM counts.

The trellis holds one stretch of the series. A first pass keeps only the state before each stretch,
and each is filtered again on the way back. So memory grows as the root of the length at worst.
The short sequences of a bundle lie side by side in the trellis, and are visited together.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import WORD
from streamhsmm.filter.engine import MAX_STATE_BYTES, Engine
from streamhsmm.filter.layout import AGE, HAZARD, STATS, WEIGHT
from streamhsmm.model import Model
from streamhsmm.smoothing.engines import offline_engine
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
    last_segments: Sequence[Segments] = ()
    """Those that hold a sequence's last value, which no `Stretch` lists."""


def add_padded(a: Array, b: Array) -> Array:
    """Add sums whose last axis, of ages, may differ in length."""
    if a.ndim and b.ndim and a.shape != b.shape:
        shorter, longer = (a, b.copy()) if a.shape[-1] < b.shape[-1] else (b, a.copy())
        longer[:, : shorter.shape[-1]] += shorter
        return longer
    return a + b


def visit_all(visit: Callable[[Stretch], None], state_probs: Array, renewal_probs: Array) -> None:
    """Visit a posterior that is held whole, in stretches that stay in the processor's cache."""
    for first in range(0, len(state_probs), _STRETCH):
        steps = slice(first, first + _STRETCH)
        visit(Stretch(first, state_probs[steps], renewal_probs[steps]))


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
    """A sequence filtered to its end. `closed` and `still_open` share out the last posterior.

    Its records start at `at`, which must be 0 unless the trellis has room for all of them.
    """

    def __init__(self, trellis: Trellis, series: PreparedHistory, at: int = 0) -> None:
        self.trellis, self.series, self.at = trellis, series, at
        state, n, steps = trellis.restart(), len(series.values), trellis.steps
        self._stretches: list[tuple[int, int, Array]] = []
        self.log_likelihood = 0.0
        for first in range(0, n, steps):
            length, is_last = min(steps, n - first), first + steps >= n
            self._stretches.append((first, length, state.copy()))
            inputs = series.addresses(first)
            self.log_likelihood += trellis.filter(state, inputs, length, at + 1 if is_last else -1)
        closed, still_open = end_weights(trellis, state, series)
        mass = (closed + still_open).sum()
        self.log_likelihood += math.log(mass) + series.start_log_likelihood(trellis.engine.model)
        self.closed, self.still_open, self.last = closed / mass, still_open / mass, state.copy()

    def backwards(self) -> Iterator[tuple[int, int]]:
        """Put each stretch in the trellis, last first, and give its first step and its length."""
        trellis, state = self.trellis, self.trellis.state
        for first, length, checkpoint in reversed(self._stretches):
            state[:] = trellis.records[self.at, : len(state)] = checkpoint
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
    """Visit the stretches, in no set order. Without `counts`, only the likelihood is filled in."""
    engine = offline_engine(model, series, max_run_lengths)
    oldest = max(
        int(rows[AGE].max(initial=0)) for rows in engine.read(engine.new_state()).hypotheses
    )
    longest = series.longest + oldest + 2 if counts else 0
    trellis = trellis_for(engine, stretch_length(engine, len(series.values)), longest, method)

    def report(first: int, length: int) -> None:
        hidden = trellis.hidden(length)
        if hidden is not None:
            _refuse_overflow(hidden, first, series)
        probs = trellis.regime_probs[:length], trellis.renewal_probs[:length]
        visit(Stretch(first, *probs, list(trellis.segments()), trellis.flows[:length], hidden))

    passes, durations = [], [np.zeros((2, 0))] * len(model.chain.states)
    for forward in _smooth_each(trellis, series, report):
        passes.append(forward)
        if counts and engine.start < 1:  # each one's sums are clipped on their own
            durations = list(map(add_padded, durations, _durations(trellis, [forward], series)))
    log_likelihood = sum(each.log_likelihood for each in passes)
    closed = np.sum([each.closed for each in passes], axis=(0, 2))
    if counts and engine.start == 1:
        durations = _durations(trellis, passes, series)
    return Counts(
        log_likelihood,
        trellis.first,
        trellis.renewals,
        closed,
        durations,
        trellis.dynamics(),
        _last_segments(engine, passes, series) if counts else [],
    )


def _smooth_each(
    trellis: Trellis, series: PreparedHistory, report: Callable[[int, int], None]
) -> Iterator[ForwardPass]:
    """Give each sequence's pass once the trellis has run back to its start.

    `report` is given the first step and the number of steps that the trellis holds results for,
    before those are overwritten.
    """
    done, held = 0, 0
    slots, count = trellis.engine.settings.slots, len(trellis.posterior)
    for sequence in series.apart():
        n = len(sequence.values)
        if held and held + n > trellis.steps:
            report(done - held, held)
            held = 0
        forward = ForwardPass(trellis, sequence, held)
        trellis.begin(trellis.state, forward.closed + forward.still_open)
        trellis.pool_below(_GRAIN if slots < n and n * slots * count > _MOST_UNPOOLED else 0.0)
        for first, length in forward.backwards():
            trellis.run_backward(held + length, length, held)
            if length < n:
                report(done + first, length)
            else:
                held += n
        yield forward
        done += n
    if held:
        report(done - held, held)


def _refuse_overflow(hidden: Hidden, first: int, series: PreparedHistory) -> None:
    weights = hidden.smoothed[..., :1]
    lost = ~(np.isfinite(hidden.smoothed) | (weights == 0)).all(axis=(1, 2))
    if lost.any():
        step = first + lost.nonzero()[0][-1]
        step -= series.edges[series.edges <= step][-1]
        raise ValueError(
            f"the hidden state overflows when smoothed, near step {step}: "
            "values there lie too far from the model, so pass them as gaps"
        )


def _ends_of(passes: list[ForwardPass]) -> list[Array]:
    """Their `last`, `closed` and `still_open`, each with an entry for each sequence."""
    return list(
        map(np.array, zip(*((p.last, p.closed, p.still_open) for p in passes), strict=True))
    )


def _last_segments(
    engine: Engine, passes: list[ForwardPass], series: PreparedHistory
) -> list[Segments]:
    found, (lasts, closed, still_open) = [], _ends_of(passes)
    for s, state in enumerate(engine.model.chain.states):
        sequence, slot = np.nonzero(closed[:, s] + still_open[:, s])
        rows = engine.blocks_of(lasts, s)[sequence, slot // WIDTH, :, slot % WIDTH].T
        ends, goes_on = closed[sequence, s, slot], still_open[sequence, s, slot]
        stats, lengths, weights = rows[STATS:], rows[AGE], ends + goes_on
        if state.emission.looks_ahead:
            probs = state.emission.length_posterior(stats, beyond=not series.end_is_open)
            joint = goes_on[:, None] * probs
            joint[np.arange(len(slot)), lengths.astype(int) - 1] += ends
            which, length = np.nonzero(joint)
            stats, lengths, weights = stats[:, which], length + 1.0, joint[which, length]
        found.append(Segments(s, stats, lengths, weights))
    return found


def _durations(trellis: Trellis, passes: list[ForwardPass], series: PreparedHistory) -> list[Array]:
    """Of the sequences since the last call. One that may be joined midway must be the only one."""
    engine, found, (lasts, closed, still_open) = trellis.engine, [], _ends_of(passes)
    first_ages, last_ages = trellis.rows(trellis.prior, AGE), trellis.rows(lasts, AGE)
    joined = trellis.posterior * (trellis.rows(trellis.prior, WEIGHT) > 0)
    ahead = [state.emission.looks_ahead for state in engine.model.chain.states]
    segments = _last_segments(engine, passes, series) if any(ahead) else []
    for s, looks_ahead in enumerate(ahead):
        ended: tuple[Array, Array] = last_ages[:, s].ravel(), closed[:, s].ravel()
        reached: tuple[Array, Array] = ended[0] + (not series.end_is_open), still_open[:, s].ravel()
        if looks_ahead:  # the last segment's length is a hidden variable
            ended, reached = (segments[s].lengths, segments[s].weights), (np.empty(0), np.empty(0))
        found.append(_duration_sums(trellis.ended[s], ended, reached, (first_ages[s], joined[s])))
    trellis.ended[:] = 0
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
    ended = np.append(ended[:size], np.zeros(max(size - len(ended), 0))) + last_closed
    at_risk = (ended + last_seen - first_seen)[::-1].cumsum()[::-1]
    return np.array([ended[1:-1], at_risk[2:].clip(min=0)])
