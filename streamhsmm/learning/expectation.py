"""The E-step: sufficient statistics that add up over sequences."""

import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.learning import logistic
from streamhsmm.model import Model
from streamhsmm.model.switching import Logistic, OnGrid
from streamhsmm.smoothing import bounded, markov, posterior
from streamhsmm.smoothing.bundles import bundled
from streamhsmm.smoothing.hidden_trellis import Method, origin_of, scatter_of
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.posterior import Counts, Stretch, add_padded
from streamhsmm.smoothing.trellis import Segments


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
    switches: Array
    """Steps (from, to) at each node of a switching grid, or each state's `logistic.statistics`."""

    def __add__(self, other: Self) -> Self:
        def add(a: object, b: object) -> object:
            if isinstance(a, list) and isinstance(b, list):
                return list(map(add_padded, a, b))
            return a + b  # type: ignore[operator]

        return type(self)(*map(add, vars(self).values(), vars(other).values()))  # type: ignore[arg-type]


def expect(
    model: Model,
    max_run_lengths: int,
    sequences: Iterable[PreparedHistory],
    share_out: Callable[..., Iterable[Any]] = map,
) -> Statistics:
    bundles = bundled(model, sequences, max_run_lengths)
    each = share_out(functools.partial(_expect_bundle, model, max_run_lengths), bundles)
    total: Statistics = functools.reduce(operator.add, each)
    return total


def _expect_bundle(model: Model, max_run_lengths: int, series: PreparedHistory) -> Statistics:
    chain, values = model.chain, series.values
    count, warm_up = len(chain.states), chain.warm_up
    emissions: list[Array] = [np.array(0.0)] * count
    steps, claimed = np.zeros(count), np.zeros(count)
    switches = np.array(0.0)
    memoryless = [s for s, state in enumerate(chain.states) if not np.size(state.emission.prior())]
    warming_up = series.warming_up(warm_up)

    def add_segments(found: Iterable[Segments]) -> None:
        for s, *segments in found:
            if s not in memoryless:
                emissions[s] = emissions[s] + chain.states[s].emission.segment_statistics(*segments)

    def accumulate(stretch: Stretch) -> None:
        nonlocal steps, claimed, switches
        begin, probs = max(stretch.first - warm_up, 0), np.array(stretch.state_probs.T, order="C")
        steps += probs.sum(axis=1)
        claimed += chain.membership @ np.count_nonzero(chain.membership.T @ probs > 0.5, axis=1)
        probs[:, np.flatnonzero(warming_up[stretch.first :][: probs.shape[1]])] = 0
        if begin < stretch.first:  # the lags of the stretch's first values
            probs = np.pad(probs, ((0, 0), (stretch.first - begin, 0)))
        seen = values[begin : begin + probs.shape[1]]
        for s in memoryless:
            emissions[s] = emissions[s] + chain.states[s].emission.step_statistics(seen, probs[s])
        if stretch.hidden is not None:
            own = values[stretch.first :][: len(stretch.state_probs)].reshape(
                len(stretch.state_probs), -1
            )
            for s in range(count):
                origin = origin_of(chain.states[s].emission)
                emissions[s] = emissions[s] + scatter_of(stretch.hidden.smoothed[:, s], own, origin)
            if isinstance(model.switching, Logistic):
                each = [logistic.statistics(model, d) for d in stretch.hidden.departures]
                switches = switches + np.array(each)
            return
        if isinstance(model.switching, OnGrid):
            switches = switches + _switches(model.switching, series, stretch)
        add_segments(stretch.segments)

    counts = _counts(model, series, max_run_lengths, accumulate)
    if counts is None:
        each = (_expect_bundle(model, max_run_lengths, alone) for alone in series.apart())
        return functools.reduce(operator.add, each)
    if counts.dynamics is None:
        add_segments(counts.last_segments)
    else:
        emissions = list(map(_stacked, counts.dynamics[0], emissions, counts.dynamics[1]))
    finished = counts.closed * (series.end == "known")
    continued = counts.renewals.sum(axis=1) + counts.closed - finished
    return Statistics(
        counts.log_likelihood,
        len(series.cuts) + 1,
        counts.first,
        counts.renewals,
        finished,
        continued,
        steps,
        claimed,
        emissions,
        counts.durations,
        switches,
    )


def _counts(
    model: Model, series: PreparedHistory, max_run_lengths: int, visit: Callable[[Stretch], None]
) -> Counts | None:
    """By the quickest way that applies. None if a bundle's sequences must each find their own."""
    if markov.applies(model, series):
        return markov.forward_backward(model, series, visit)
    if bounded.applies(model, series):
        found = bounded.forward_backward(model, series, visit)
        if found or series.cuts:
            return found
    return posterior.forward_backward(model, series, max_run_lengths, visit, True, Method())


def _stacked(*scatters: Array) -> Array:
    side = max(map(len, scatters))
    return np.array([np.pad(scatter, (0, side - len(scatter))) for scatter in scatters])


def _switches(switching: OnGrid, series: PreparedHistory, stretch: Stretch) -> Array:
    """Each step's matrix is a mixture over nodes, so the node is one more hidden variable."""
    assert stretch.flows is not None
    steps = stretch.first + np.arange(len(stretch.flows))
    places = series.values.reshape(len(series.values), -1)[steps - 1]
    known = ~np.isin(steps, series.edges) & ~np.isnan(places).any(axis=1)
    flows, shares = stretch.flows[known], switching.grid.basis(places[known])
    stays = (stretch.state_probs[known] - flows.sum(axis=1)).clip(min=0)
    moves = flows + stays[:, :, None] * np.eye(stays.shape[1])
    probs = np.tensordot(shares, switching.by_node, 1)
    return np.asarray(switching.by_node * np.tensordot(shares.T, moves / probs.clip(min=1e-100), 1))
