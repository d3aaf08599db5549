"""The posterior at each step, given a whole series or a fixed number of later steps."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, frames, labels
from streamhsmm.checks.channels import Names
from streamhsmm.compiled.pointers import address_of
from streamhsmm.detector.detector import checked_model, naming
from streamhsmm.filter.engine import MAX_STATE_BYTES, Engine
from streamhsmm.filter.layout import WEIGHT
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model, observations
from streamhsmm.model.observations import ObservationError
from streamhsmm.smoothing import markov, posterior
from streamhsmm.smoothing.hidden_trellis import Method, collapsed, trellis_for
from streamhsmm.smoothing.history import PreparedHistory, as_history, prepare, with_channels_of
from streamhsmm.smoothing.posterior import Counts, Stretch

MAX_LAG = 100_000


class Gaussians(NamedTuple):
    """With a row for each step."""

    mean: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Smoothed:
    """The posterior at each step given the whole series, from `smooth`.

    Attributes
    ----------
    regime_probs
        (steps, regimes), in the model's order.
    renewal_probs
        P(a segment starts at each step).
    log_likelihood
        Of the whole series.
    regime_names
        The name of each column of `regime_probs`.
    states
        The `mean` and `covariance` of the hidden state at each step, if every regime is a
        state_space of one size. Otherwise None.
    filtered_states
        The same, given only the observations up to each step.

    Examples
    --------
    >>> import streamhsmm as sh
    >>> smoothed = sh.smooth(sh.Model.local_trend(), [10.0, 10.5, 9.5, 10.0])
    >>> smoothed.regime_probs.shape, round(smoothed.states.mean[1, 0])
    ((4, 2), 10)
    """

    regime_probs: Array
    renewal_probs: Array
    log_likelihood: float
    regime_names: tuple[str, ...]
    _source: frames.Source = field(repr=False)
    states: Gaussians | None = None
    filtered_states: Gaussians | None = None

    def to_frame(self) -> Any:
        """Tabulate the regime probabilities, `renewal_prob`, and any hidden state's mean.

        Returns
        -------
        A pandas or Polars frame like the input, with its timestamps and a row for each step.
        """
        columns = frames.by_regime(self.regime_probs, self.regime_names)
        columns["renewal_prob"] = self.renewal_probs
        if self.states is not None:
            columns |= {f"state_{i}": column for i, column in enumerate(self.states.mean.T)}
        return self._source.frame(columns)


def smooth(
    model: Model,
    xs: Any,
    max_run_lengths: int = 16,
    *,
    method: str = "expectation_correction",
    components: int | None = None,
    samples: int = 0,
) -> Smoothed:
    """Find the posterior of each step's regime, given the whole series.

    Parameters
    ----------
    model
        The model. The default one takes its channels from `xs`.
    xs
        A series or a `History`. None and NaN are gaps.
    max_run_lengths
        The hypotheses kept for each regime.
    method
        How to smooth a hidden state that carries over between segments: "expectation_correction"
        (Barber 2006) or "kim". This and the next two matter to no other model.
    components
        The Gaussians in each smoothed mixture. None keeps as many as the filter does.
    samples
        If it is not 0, Expectation Correction averages over this many draws, in place of its mean
        approximation.

    Returns
    -------
    A `Smoothed`.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=400) + 8 * (np.arange(400) // 100 % 2)
    >>> model = sh.fit(xs, n_regimes=2).model
    >>> sh.smooth(model, xs).regime_probs[[99, 100]].round().tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """
    history, how = as_history(xs), Method(method, components, samples)
    model = with_channels_of(checked_model(model), history.values)
    series = prepare(history, model)
    n, size = len(series.values), model.chain.hidden_size
    regime_probs, renewal_probs = np.empty((n, len(model.regimes))), np.empty(n)
    states = [
        Gaussians(np.empty((n, size)), np.empty((n, size, size))) for _ in range(2 * bool(size))
    ]

    def keep(stretch: Stretch) -> None:
        steps = slice(stretch.first, stretch.first + len(stretch.renewal_probs))
        regime_probs[steps] = np.minimum(stretch.state_probs @ model.chain.membership, 1)
        renewal_probs[steps] = np.minimum(stretch.renewal_probs, 1)
        if stretch.hidden is not None:
            mixtures = stretch.hidden.smoothed, stretch.hidden.filtered[:, None]
            for kept, mixture in zip(states, mixtures, strict=True):
                kept.mean[steps], kept.covariance[steps] = collapsed(mixture)

    log_likelihood = (
        forward_backward(model, series, max_run_lengths, keep, method=how).log_likelihood
        if n
        else 0.0
    )
    source = frames.source_of(history.values)
    return Smoothed(regime_probs, renewal_probs, log_likelihood, model.names, source, *states)


def forward_backward(
    model: Model,
    series: PreparedHistory,
    max_run_lengths: int,
    visit: Callable[[Stretch], None],
    method: Method | None = None,
) -> Counts:
    """`posterior.forward_backward`, or a quicker way that prunes nothing."""
    slots = Settings(max_run_lengths).slots
    if markov.applies(model, series):
        return markov.forward_backward(model, series, visit)
    return posterior.forward_backward(model, series, slots, visit, False, method or Method())


@dataclass(frozen=True, eq=False)
class Lagged:
    """The posterior of an earlier step given everything since, from a `FixedLagSmoother`.

    Attributes
    ----------
    index
        Which step it is, counted from 0.
    regime
        The name of the most probable regime.
    regime_probs
        Each regime's probability, in the model's order.
    renewal_prob
        P(a segment starts at this step).

    Examples
    --------
    >>> import streamhsmm as sh
    >>> smoother = sh.FixedLagSmoother(sh.Model.local_trend(), lag=2)
    >>> lagged = [smoother.update(x) for x in (10.0, 10.5, 9.5)][-1]
    >>> lagged.index, lagged.regime
    (0, 'drifting')
    """

    index: int
    regime: str
    regime_probs: Array
    renewal_prob: float


class FixedLagSmoother:
    """Smoothing for live use: each observation settles the one `lag` steps before it.

    Parameters
    ----------
    model
        The model.
    lag
        How many later observations to wait for. Time for each observation, and memory, are
        proportional to it.
    max_run_lengths
        The hypotheses kept for each regime.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=400) + 8 * (np.arange(400) // 100 % 2)
    >>> model = sh.fit(xs, n_regimes=2).model
    >>> smoother = sh.FixedLagSmoother(model, lag=3)
    >>> settled = [smoother.update(x) for x in xs[:104]]
    >>> settled[2], settled[-1].index, settled[-1].regime
    (None, 100, 'regime_1')
    >>> [lagged.index for lagged in smoother.pending()]
    [101, 102, 103]
    """

    def __init__(self, model: Model, lag: int, max_run_lengths: int = 16) -> None:
        with fields.within("lag"):
            self._lag = fields.whole(0, MAX_LAG)(lag)
        self._engine = Engine(checked_model(model), Settings(max_run_lengths), reviews=False)
        self._state, self._count = self._engine.new_state(), 0
        if self._lag * self._state.nbytes > MAX_STATE_BYTES:
            raise ValueError(
                f"lag={lag} needs more than {MAX_STATE_BYTES >> 20} MB with this model"
            )
        self._trellis = trellis_for(self._engine, self._lag + 1, 0, Method())
        self._trellis.records[0, : len(self._state)] = self._state
        self._channels: Names | None = None
        self._lock = threading.RLock()

    def update(self, x: Any, regime: str | int | None = None) -> Lagged | None:
        """Take in an observation. A refused one changes nothing.

        Parameters
        ----------
        x
            A number or a vector. None and NaN are gaps.
        regime
            The regime's name or index, if it is known.

        Returns
        -------
        The `Lagged` posterior of the step `lag` back, or None from the first `lag` calls.
        """
        model = self._engine.model
        label = labels.indices([regime], model.names, 1)
        assert label is not None
        with self._lock:
            try:
                value, channels = observations.in_order(
                    *observations.with_names([x]), self._channels
                )
                value = observations.for_model(value, model)
            except ObservationError as error:
                raise ObservationError(error.problem) from None
            self._count, self._channels = self._count + 1, naming(model, channels)
            inputs = address_of(value), address_of(label)
            self._trellis.filter(self._state, inputs, 1, self._count)
            return self._look_back(self._lag + 1, 1)[0] if self._count > self._lag else None

    def pending(self) -> list[Lagged]:
        """Look at the steps that `update` has not yet settled, as at the end of a stream.

        Returns
        -------
        A `Lagged` for each of them, oldest first, given the observations so far.
        """
        with self._lock:
            steps = min(self._lag, self._count)
            return self._look_back(steps, steps)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self._engine.model, self._lag, self._engine.settings.max_run_lengths
        with self._lock:
            state = self._count, self._state.copy(), self._trellis.records.copy(), self._channels
        return type(self), arguments, state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._count, self._state[:], self._trellis.records[:] = state[:3]
        self._channels = state[3] if len(state) > 3 else None  # release 0.1.0 kept no names

    def _look_back(self, steps: int, wanted: int) -> list[Lagged]:
        trellis, model = self._trellis, self._engine.model
        trellis.begin(self._state, trellis.rows(self._state, WEIGHT))
        trellis.run_backward(self._count, steps)
        probs = np.minimum(trellis.regime_probs[:wanted] @ model.chain.membership, 1)
        return [
            Lagged(self._count - steps + i, model.names[row.argmax()], row, min(renewal, 1.0))
            for i, (row, renewal) in enumerate(
                zip(probs, trellis.renewal_probs[:wanted].tolist(), strict=True)
            )
        ]
