"""The detector of one stream."""

import copy
import dataclasses
import functools
import math
import struct
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, frames, labels
from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.pointers import address_of
from streamhsmm.detector import predictions, snapshot
from streamhsmm.detector.results import Step, Trace
from streamhsmm.filter import forward
from streamhsmm.filter.belief import Belief
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.handover import hand_over
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model, observations
from streamhsmm.model.default import default_model, is_default
from streamhsmm.model.observations import ObservationError

MAX_HORIZON = 1_000_000
_EXACT_HORIZON = 256  # steps ahead for which a forecast merges no hypotheses
_SCALARS = frozenset({float, int, bool, np.float64, np.int64})


class Detector:
    """Follows one stream: its regime, its changes, and what comes next.

    With no model it uses one that adapts to the stream's units, and to its channels.
    `max_run_lengths` bounds the hypotheses kept for each regime, and so time and memory. `pruning`
    keeps to that bound by "merge" or by "drop". An alarm is raised when `change_prob` reaches
    `threshold`. A detector is for one thread at a time.

    >>> values = np.random.default_rng(0).normal(size=400) + 5 * (np.arange(400) >= 300)
    >>> [alarm.changed_at for alarm in Detector().update_many(values).alarms]
    [300]
    """

    def __init__(
        self,
        model: Model | None = None,
        max_run_lengths: int = 16,
        threshold: float = 0.9,
        *,
        pruning: str = "merge",
    ) -> None:
        model = default_model() if model is None else checked_model(model)
        self._start(model, Settings(max_run_lengths, threshold, pruning), None)

    @property
    def model(self) -> Model:
        return self._engine.model

    @property
    def max_run_lengths(self) -> int:
        return self._engine.settings.max_run_lengths

    @property
    def threshold(self) -> float:
        return self._engine.settings.threshold

    def update(self, x: Any, regime: str | int | None = None) -> Step:
        """Take in a number or a vector. None and NaN are gaps. A refused value changes nothing.

        Give `regime` if it is known. `log_predictive` is then of the value and the regime together.
        """
        # Most of this call's time is Python's, so a plain number avoids arrays altogether.
        kinds, low, high, whole = self._scalar_limits
        if regime is not None or type(x) not in kinds or not low < x < high or (whole and x % 1):
            try:
                return self.update_many([x], None if regime is None else [regime])[0]
            except ObservationError as error:
                raise ObservationError(error.problem) from None
        self._x[0] = x
        if self._step():
            return Trace(*self._results, self._names)[0]
        index, best, run_length, change_prob, score, mean, variance = self._unpack()
        name, probs = self._names[best], self._copy_probs()
        return Step(index, name, probs, run_length, change_prob, score, mean, variance, None)

    def update_many(self, xs: Any, regimes: Any = None) -> Trace:
        """Take in a sequence of observations. If one is refused, none is taken."""
        values = observations.as_array(xs)
        model = self.model
        if wants_other_channels(model, values) and not self._engine.has_seen(self._state):
            model = default_model(values.shape[1:])
        values = observations.for_model(values, model)
        known = labels.indices(regimes, model.names, len(values))
        if model is not self.model:
            self.set_model(model)
        results = self._engine.run(self._address, values, known)
        return Trace(*results, self._names, source=frames.source_of(xs))

    def peek(self, x: Any) -> Step:
        """What `update` would return, without taking the observation in."""
        if not self._engine.has_seen(self._state):  # the first value may set the channels
            return copy.copy(self).update(x)
        before = self._state.copy()
        try:
            return self.update(x)
        finally:
            self._state[:] = before

    def set_model(self, model: Model) -> None:
        """Switch models in mid-stream, and keep the belief. Regimes are matched by name."""
        check_channels(self.model, checked_model(model), self._engine.has_seen(self._state))
        settings = self._engine.settings
        self._start(model, settings, hand_over(self._belief(), self.model, model, settings.slots))

    def run_length_posterior(self) -> predictions.RunLengths:
        """The posterior over the current segment's age. A merged age stands for its neighbours."""
        return predictions.run_length_posterior(self._belief())

    def expected_time_left(self) -> float:
        """How many more observations the current segment is expected to have. May be infinite."""
        return predictions.expected_time_left(self.model, self._belief())

    def estimates(self) -> dict[str, Any]:
        """Posterior means of what the current segment drew for itself, such as its "variance"."""
        return predictions.estimates(self.model, self._belief())

    def forecast(self, steps: int = 1) -> predictions.Forecast:
        """The mean and variance of each of the next `steps` observations."""
        with fields.within("steps"):
            steps = fields.whole(1, MAX_HORIZON)(steps)
        engine, state = self._looking_ahead(steps)
        first = engine.forecast(state)
        later = engine.run(np.array([address_of(state)]), self._gaps(steps - 1)).reports
        return predictions.Forecast(
            np.concatenate([first[:1], later["forecast_mean"]]),
            np.concatenate([first[1:], later["forecast_variance"]]),
        )

    def forecast_quantiles(self, levels: ArrayLike, steps_ahead: int = 1) -> Array:
        """Quantiles of a coming observation: an entry for each level, then for each channel."""
        levels = np.asarray(levels, dtype=float)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"levels must lie strictly between 0 and 1: {fields.shown(levels)}")
        with fields.within("steps_ahead"):
            steps_ahead = fields.whole(1, MAX_HORIZON)(steps_ahead)
        engine, state = self._looking_ahead(steps_ahead)
        engine.run(np.array([address_of(state)]), self._gaps(steps_ahead - 1))
        return predictions.quantiles(engine, state, levels)

    def to_bytes(self) -> bytes:
        """A snapshot of the belief and the settings. It names the model, but does not hold it."""
        return snapshot.encode(self.model, self._engine.settings, self._belief())

    @classmethod
    def from_bytes(cls, data: bytes, model: Model | None = None) -> Self:
        """Resume from a snapshot. Leave `model` out if the detector had the default one."""
        detector = cls.__new__(cls)
        detector._start(*snapshot.decode(data, None if model is None else checked_model(model)))
        return detector

    def __reduce__(self) -> tuple[Any, ...]:
        model = None if is_default(self.model) else self.model
        return type(self).from_bytes, (self.to_bytes(), model)

    def __repr__(self) -> str:
        return f"<Detector of {', '.join(map(repr, self._names))} at index {self._belief().index}>"

    def _start(self, model: Model, settings: Settings, belief: Belief | None) -> None:
        engine = Engine(model, settings)
        self._engine, self._state, self._names = engine, engine.new_state(belief), model.names
        self._address = np.array([address_of(self._state)])

        # What `update` needs for a plain number, bound ahead of time.
        x = np.zeros(1)
        self._batch, self._results = engine.batch(self._address, x)
        self._x: Any = x.data
        run, batch_at = compile_kernel(forward.run), address_of(self._batch)
        # Not a partial, through which river's count of memory would walk into numba.
        self._step: Callable[[], int] = lambda: run(batch_at)
        report, layout = self._results.reports, struct.Struct(f"3q2d{8 * len(model.names)}x2d")
        self._unpack = functools.partial(layout.unpack_from, report.view(np.uint8).data)
        self._copy_probs = report["regime_probs"][0].copy
        self._scalar_limits = _scalar_limits(engine)

    def _belief(self) -> Belief:
        return self._engine.read(self._state)

    def _looking_ahead(self, steps: int) -> tuple[Engine, Array]:
        """A copy of the state, with room for the hypotheses that `steps` gaps would add."""
        engine = self._engine
        if steps > 1:
            slots = min(engine.settings.slots + min(steps, _EXACT_HORIZON), 1 << 20)
            engine = Engine(self.model, dataclasses.replace(engine.settings, max_run_lengths=slots))
        return engine, engine.new_state(self._belief())

    def _gaps(self, count: int) -> Array:
        return np.full((count, *self.model.shape), np.nan)


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"expected a Model, from Model.load or Model.from_dict, not {fields.shown(model)}"
        )
    return model


def check_channels(old: Model, new: Model, has_seen: bool) -> None:
    if has_seen and math.prod(old.shape) != math.prod(new.shape):
        raise ValueError(
            f"the new model has {math.prod(new.shape)} channels, "
            f"and the stream has {math.prod(old.shape)}"
        )


def wants_other_channels(model: Model, values: Array) -> bool:
    """Whether a default model that has seen nothing should take the shape of these values."""
    return values.shape[1:] != model.shape and is_default(model) and not np.isnan(values).all()


def _scalar_limits(engine: Engine) -> tuple[frozenset[type], float, float, bool]:
    """What needs no further checks: its types, its open bounds, and whether it must be whole."""
    model = engine.model
    kinds = frozenset() if model.shape or engine.calls_python else _SCALARS
    low, high = max(model.support.low, -1e308), min(model.support.high, 1e308)
    if model.outcomes is not None:
        return kinds, max(low, -1.0), min(high, model.outcomes), True
    return kinds, 0.0 if model.transform == "log_return" else low, high, False
