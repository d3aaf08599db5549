"""The most probable path: the forward pass with maxima in place of sums (extended Viterbi)."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.checks import fields, frames
from streamhsmm.compiled import callbacks
from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.lanes import WIDTH, broadcast, largest, maximum
from streamhsmm.compiled.pointers import (
    Integers,
    address_of,
    as_floats,
    as_integers,
    call,
    skip,
)
from streamhsmm.compiled.special import tag_of, tagged
from streamhsmm.detector import predictions
from streamhsmm.detector.detector import checked_model
from streamhsmm.filter.binding import WEIGH
from streamhsmm.filter.forward import renew, weigh
from streamhsmm.filter.intake import NO_LABEL, admit, label_at, observe
from streamhsmm.filter.layout import (
    AGE,
    HAZARD,
    STATS,
    WEIGHT,
    Plan,
    Stream,
    as_plan,
    as_stream,
    block_of,
    blocks_in_use,
    value_of,
)
from streamhsmm.filter.pruning import prune
from streamhsmm.filter.renewal import ROUTE, couple, is_new
from streamhsmm.model import Model
from streamhsmm.model.ready_made import is_reviewed
from streamhsmm.smoothing.engines import reused_trellis
from streamhsmm.smoothing.history import PreparedHistory, as_history, prepare, with_channels_of
from streamhsmm.smoothing.intervals import Intervals, intervals_of
from streamhsmm.smoothing.posterior import end_weights
from streamhsmm.smoothing.sampling import Path, draw_paths

_NO_SOURCE = -1
_MOST_SAMPLED = 2 * 10**8  # steps over all the paths, at 8 bytes each


@dataclass(frozen=True)
class Segment:
    """One segment of a `Segmentation`.

    Attributes
    ----------
    start
        Its first step.
    stop
        The step after its last, so that `xs[start:stop]` holds its values.
    regime
        The name of its regime.
    estimates
        What it drew for itself, as `Detector.estimates` would give at its end.

    Examples
    --------
    >>> import streamhsmm as sh
    >>> found = sh.segment(sh.Model.local_trend(), [0.0] * 20 + [30.0] * 20)
    >>> first = found.segments[0]
    >>> first.start, first.stop, first.regime
    (0, 20, 'drifting')
    """

    start: int
    stop: int
    regime: str
    estimates: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Segmentation:
    """A path through a series: the most probable from `segment`, or one from `sample_paths`.

    Attributes
    ----------
    regimes
        Each step's regime, as an index into `regime_names`.
    changepoints
        The first step of every segment but the first.
    regime_names
        In the model's order.

    Examples
    --------
    >>> import streamhsmm as sh
    >>> found = sh.segment(sh.Model.local_trend(), [0.0] * 20 + [30.0] * 20)
    >>> int(found.changepoints[0]), found.regime_names[found.regimes[20]]
    (20, 'jolting')
    """

    regimes: NDArray[np.int64]
    changepoints: NDArray[np.int64]
    regime_names: tuple[str, ...]
    _model: Model = field(repr=False)
    _series: PreparedHistory = field(repr=False)
    _states: list[int] = field(repr=False)
    _source: frames.Source = field(repr=False)

    @cached_property
    def segments(self) -> list[Segment]:
        """Each `Segment` in order. The first use filters the series again, for their estimates."""
        edges = [0, *self.changepoints.tolist(), len(self.regimes)]
        found = _estimates(self._model, self._series, self._states, edges)
        return [
            Segment(start, stop, self.regime_names[self.regimes[start]], estimates)
            for start, stop, estimates in zip(edges, edges[1:], found, strict=False)
        ]

    def intervals(
        self, level: float = 0.9, n: int = 1000, seed: int | None = 0, max_run_lengths: int = 16
    ) -> Intervals:
        """Say how sure each changepoint is, from where paths drawn from the posterior put it.

        Parameters
        ----------
        level
            The probability that an interval holds its change, if there is one.
        n, seed, max_run_lengths
            As for `sample_paths`.

        Returns
        -------
        `Intervals`, with an entry for each of `changepoints`.
        """
        with fields.within("level"):
            level = fields.between(0, 1)(level)
        drawn = draw_paths(self._model, self._series, n, seed, max_run_lengths)
        own = Path(np.array(self._states), np.append(0, self.changepoints))
        return intervals_of(own, drawn, self._model.chain, level)

    def to_frame(self) -> Any:
        """Tabulate the name of each step's `regime`, and the number of its `segment`.

        Returns
        -------
        A pandas or Polars frame like the input, with its timestamps and a row for each step.
        """
        names = np.array(self.regime_names, dtype=object)[self.regimes]
        number = np.searchsorted(self.changepoints, np.arange(len(self.regimes)), side="right")
        return self._source.frame({"regime": names, "segment": number})


def segment(model: Model, xs: Any, max_run_lengths: int = 16) -> Segmentation:
    """Cut a series into its most probable segments.

    The result is always a path that the model allows, and the best of all if nothing is pruned.
    The default models are the exception: they cut where a `Detector`'s alarms date a change.

    Parameters
    ----------
    model
        The model. The default one takes its channels from `xs`.
    xs
        A series or a `History`. None and NaN are gaps.
    max_run_lengths
        The hypotheses kept for each regime.

    Returns
    -------
    A `Segmentation`.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=400) + 8 * (np.arange(400) // 100 % 2)
    >>> model = sh.fit(xs, n_regimes=2).model
    >>> sh.segment(model, xs).changepoints.tolist()
    [100, 200, 300]
    """
    history = as_history(xs)
    model = with_channels_of(checked_model(model), history.values)
    series = prepare(history, model)
    find = _changes if is_reviewed(model.regimes) else best_path
    states, starts = find(model, series, max_run_lengths)
    return _segmentation(model, series, frames.source_of(history.values), states, starts)


def sample_paths(
    model: Model, xs: Any, n: int = 100, seed: int | None = 0, max_run_lengths: int = 16
) -> list[Segmentation]:
    """Draw whole paths from the posterior, given the series.

    They answer what `smooth` cannot, such as how many changes there were. The draws are exact if
    nothing is pruned and no hidden state carries over.

    Parameters
    ----------
    model
        The model. The default one takes its channels from `xs`.
    xs
        A series or a `History`. None and NaN are gaps.
    n
        How many paths to draw.
    seed
        None gives other paths each time.
    max_run_lengths
        The hypotheses kept for each regime.

    Returns
    -------
    A `Segmentation` for each path.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=400) + 3 * (np.arange(400) // 100 % 2)
    >>> paths = sh.sample_paths(sh.fit(xs, n_regimes=2).model, xs, n=100)
    >>> time_high = [path.regimes.sum() for path in paths]
    >>> bool(195 < min(time_high) < max(time_high) < 205)
    True
    """
    history = as_history(xs)
    model = with_channels_of(checked_model(model), history.values)
    series, source = prepare(history, model), frames.source_of(history.values)
    with fields.within("n"):
        n = fields.whole(1, max(_MOST_SAMPLED // max(len(series.values), 1), 1))(n)
    return [
        _segmentation(model, series, source, path.states.tolist(), path.starts.tolist())
        for path in draw_paths(model, series, n, seed, max_run_lengths)
    ]


def _segmentation(
    model: Model,
    series: PreparedHistory,
    source: frames.Source,
    states: list[int],
    starts: list[int],
) -> Segmentation:
    edges = np.array([*starts, len(series.values)], np.int64)
    entered = np.array([model.chain.states[s].regime for s in states], np.int64)
    regimes = entered.repeat(edges[1:] - edges[:-1])
    return Segmentation(regimes, edges[1:-1], model.names, model, series, states, source)


def _changes(
    model: Model, series: PreparedHistory, max_run_lengths: int
) -> tuple[list[int], list[int]]:
    """As `best_path`, cut where a detector's alarms date a change."""
    if not len(series.values):
        return [], []
    trellis = reused_trellis(model, series._replace(start=None), max_run_lengths, reviews=True)
    state = np.array([address_of(trellis.restart())])
    reports, alarms = trellis.engine.run(state, series.values, series.labels)
    starts = np.union1d(0, alarms["changed_at"])
    regimes = np.add.reduceat(reports["regime_probs"], starts).argmax(axis=1)
    labels = [state.regime for state in model.chain.states]
    return [labels.index(regime) for regime in regimes], starts.tolist()


def best_path(
    model: Model, series: PreparedHistory, max_run_lengths: int
) -> tuple[list[int], list[int]]:
    """Each segment's state and first step."""
    trellis, n = reused_trellis(model, series, max_run_lengths), len(series.values)
    if not n:
        return [], []
    engine, state = trellis.engine, trellis.restart()
    sources = np.empty((n, len(model.chain.states), 2), np.int64)
    compile_kernel(_forward)(
        engine.plan, address_of(state), *series.addresses(), address_of(sources), n
    )
    callbacks.raise_failure()
    weights = np.add(*end_weights(trellis, state, series))
    s, slot = divmod(int(weights.argmax()), weights.shape[1])

    states, starts = [s], [n - int(trellis.rows(state, AGE)[s, slot])]
    while starts[-1] > 0 and sources[starts[-1], states[-1], 0] != _NO_SOURCE:
        source, length = sources[starts[-1], states[-1]].tolist()
        states.append(source)
        starts.append(starts[-1] - length)
    starts[-1] = 0
    return states[::-1], starts[::-1]


def _forward(
    plan_at: int, stream_at: int, xs_at: int, labels_at: int, sources_at: int, n: int
) -> None:
    plan, stream = as_plan(plan_at), as_stream(stream_at)
    for i in range(n):
        admit(plan, stream, skip(as_floats(xs_at), i * plan.channels), label_at(labels_at, i))
        couple(plan, stream, ROUTE, 0)
        _route_best(plan, stream, skip(as_integers(sources_at), 2 * i * plan.count))
        renew(plan, stream)
        prune(plan, stream, False)
        weigh(plan, stream)
        observe(plan, stream)


@inline
def _route_best(plan: Plan, stream: Stream, sources: Integers) -> None:
    """Give each newborn its best parent's weight, and note that parent's regime and age."""
    for r in range(plan.count):
        regime = plan.regimes[r]
        regime.entering, regime.origin = regime.initial if is_new(stream) else 0.0, r
        sources[2 * r] = _NO_SOURCE
    for source in range(plan.count if stream.filled else 0):
        parent, flows = plan.regimes[source], broadcast(0.0)
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, parent, b)
            flows = maximum(tagged(block[WEIGHT] * block[HAZARD], b * WIDTH), flows)
        slot = tag_of(largest(flows))
        leaving = value_of(stream, parent, WEIGHT, slot) * value_of(stream, parent, HAZARD, slot)
        for r in range(plan.count):
            regime = plan.regimes[r]
            if leaving * regime.arrivals[source] > regime.entering:
                regime.entering = leaving * regime.arrivals[source]
                sources[2 * r], sources[2 * r + 1] = (
                    source,
                    int(value_of(stream, parent, AGE, slot)),
                )


def _estimates(
    model: Model, series: PreparedHistory, states: list[int], edges: list[int]
) -> list[dict[str, Any]]:
    """Filter the series again, with one hypothesis that starts afresh at each edge."""
    trellis, found = reused_trellis(model, series._replace(start="known"), 2), []
    engine, state = trellis.engine, trellis.restart()
    for s, start, stop in zip(states, edges, edges[1:], strict=False):
        values = series.addresses(start)[0]
        compile_kernel(_follow)(engine.plan, address_of(state), s, values, stop - start)
        belief, emission = engine.read(state), model.chain.states[s].emission
        estimates = predictions.estimates_of(
            emission, belief.contexts[s], belief.hypotheses[s][STATS:]
        )
        found.append(
            {name: predictions.as_result(value[..., 0]) for name, value in estimates.items()}
        )
    return found


def _follow(plan_at: int, stream_at: int, r: int, xs_at: int, n: int) -> None:
    plan, stream = as_plan(plan_at), as_stream(stream_at)
    regime = plan.regimes[r]
    for row in range(regime.rows):
        block_of(stream, regime, 0)[row] = regime.newborn[row]
    for i in range(n):
        admit(plan, stream, skip(as_floats(xs_at), i * plan.channels), NO_LABEL)
        stream.filled = 1
        call(regime.callback, WEIGH, regime, stream, plan.x if plan.weighed else plan.gap)
        observe(plan, stream)
