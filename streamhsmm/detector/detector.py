"""The detector of one stream."""

import copy
import dataclasses
import math
import threading
from datetime import timedelta
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, frames
from streamhsmm.checks.channels import Names
from streamhsmm.compiled.pointers import address_of
from streamhsmm.detector import predictions, snapshot
from streamhsmm.detector.engine import DetectorEngine, Stepper
from streamhsmm.detector.live import LiveEngine, engine_for
from streamhsmm.detector.results import Step, Trace
from streamhsmm.filter.belief import Belief
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.settings import Settings
from streamhsmm.incidents.incident import Incident
from streamhsmm.model import Model, observations
from streamhsmm.model.default import default_model, is_default, takes_any_shape, with_shape
from streamhsmm.model.observations import ObservationError
from streamhsmm.regimes.summary import LearnedRegime

MAX_HORIZON = 1_000_000
_EXACT_HORIZON = 256  # steps ahead for which a forecast merges no hypotheses


class Detector:
    """Follows one stream: its regime, its changes, and what comes next.

    Any number of threads may share a detector. Their calls take effect one at a time.

    Parameters
    ----------
    model
        None is one that adapts to the stream's units, and to its channels.
    max_run_lengths
        The hypotheses kept for each regime, which bounds time and memory.
    threshold
        The `change_prob` at which an alarm is raised.
    pruning
        How to keep to `max_run_lengths`: "merge" neighbouring ages, or "drop" the lightest.
    min_change
        Tell only a change of at least this share of the level before it.
    direction
        Tell only a change that goes "up", or "down". None and "both" tell either.
    min_duration
        Tell a change only once its segment has lasted this many observations.
    incidents
        Report what the feed does not usually do, as `Incident`s.
    every
        The time between observations, such as "5min" or a `timedelta`. Time then passes by their
        timestamps, and daily and weekly cycles are learned.
    timezone
        The zone of those cycles, and of timestamps that name none. None is UTC.
    learn
        Find and name the regimes as the stream goes, starting from those of `model` if it is given.
    max_regimes
        The most that `learn` keeps. To make room, it forgets the least useful.

    Examples
    --------
    >>> values = np.random.default_rng(0).normal(size=400) + 5 * (np.arange(400) >= 300)
    >>> [alarm.changed_at for alarm in Detector().update_many(values).alarms]
    [300]
    """

    _channels: Names | None  # the names that fix the order of a vector's channels

    def __init__(
        self,
        model: Model | None = None,
        max_run_lengths: int = 16,
        threshold: float = 0.9,
        *,
        pruning: str = "merge",
        min_change: float = 0.0,
        direction: str | None = None,
        min_duration: int = 0,
        incidents: bool = False,
        every: str | float | timedelta | None = None,
        timezone: str | None = None,
        learn: bool = False,
        max_regimes: int = 12,
    ) -> None:
        model = default_model() if model is None else checked_model(model)
        policy, stages = (min_change, direction, min_duration), (incidents, every, timezone)
        settings = Settings(
            max_run_lengths, threshold, pruning, *policy, *stages, learn, max_regimes
        )
        engine = engine_for(model, settings)
        self._open(engine, engine.new_state(), None)

    @property
    def model(self) -> Model:
        """The model in use. With `learn` it is what has been learned so far."""
        with self._lock:
            return self._engine.model_in(self._state)

    @property
    def max_run_lengths(self) -> int:
        """The hypotheses kept for each regime."""
        return self._engine.settings.max_run_lengths

    @property
    def threshold(self) -> float:
        """The `change_prob` at which an alarm is raised."""
        return self._engine.settings.threshold

    @property
    def min_change(self) -> float:
        """The least change that is told, as a share of the level before it."""
        return self._engine.settings.min_change

    @property
    def direction(self) -> str | None:
        """The way that a change must go to be told: "up", "down", or None for both."""
        return self._engine.settings.direction

    @property
    def min_duration(self) -> int:
        """The observations that a segment must last for its change to be told."""
        return self._engine.settings.min_duration

    def update(self, x: Any, regime: str | int | None = None, *, time: Any = None) -> Step:
        """Take in an observation. A refused one raises `ObservationError`, and changes nothing.

        Parameters
        ----------
        x
            A number or a vector. None, NaN and masked values are gaps.
        regime
            The regime's name or index, if it is known. `log_predictive` is then of the value and
            the regime together. With `learn`, a new name is given to the present regime, or
            if that has one, to a new regime.
        time
            Its timestamp, which `every` needs and `incidents` uses: a date, ISO 8601 text or a
            count since 1970.

        Returns
        -------
        The `Step`: what is known after this observation.
        """
        # Most of this call's time is Python's, so a plain value avoids arrays altogether. `with`
        # would cost twice as much, and a lock taken before `try` could be left held by Ctrl-C.
        try:
            self._lock.acquire()
            if regime is None and (stepper := self._stepper or self._bind_stepper(x)):
                step = stepper.step  # as a method, it would be looked up slowly
                found = step(x) if time is None else stepper.step_at(x, time)
                if type(found) is Step:
                    return found
                if found is not None:
                    return stepper.told(found, None)
        finally:
            self._lock.release()
        try:
            regimes, times = (None if each is None else [each] for each in (regime, time))
            return self.update_many([x], regimes, times=times)[0]
        except ObservationError as error:
            raise ObservationError(error.problem) from None

    def update_many(self, xs: Any, regimes: Any = None, *, times: Any = None) -> Trace:
        """Take in a sequence of observations. If one is refused, none is taken.

        Parameters
        ----------
        xs
            A list, an array, or a pandas or Polars series or frame. Named channels are matched by
            name to the first that were given.
        regimes
            Each observation's regime as a name or an index, with None where it is not known.
        times
            Their timestamps, as `update` takes one. None looks for them in `xs`.

        Returns
        -------
        The `Trace`, which has a `Step` for each observation.
        """
        values, given = observations.with_names(xs)
        with self._lock:
            values, channels = observations.in_order(values, given, self._channels)
            model = self._engine.model
            if wants_other_channels(model, values) and not self._engine.has_seen(self._state):
                model = with_shape(model, values.shape[1:])
            values = observations.for_model(values, model)
            known = self._engine.read_labels(regimes, len(values), self._state)
            when = self._engine.read_times(times, xs, len(values))
            if model is not self._engine.model:
                self.set_model(model)
                known = self._engine.read_labels(regimes, len(values), self._state)
            outcome = self._engine.follow(self._address, values, known, when)
            self._channels = channels = naming(model, channels)
            return self._engine.trace(outcome, None, frames.source_of(xs, channels))

    def peek(self, x: Any, *, time: Any = None) -> Step:
        """Look at an observation without taking it in.

        Parameters
        ----------
        x
            A number or a vector. None, NaN and masked values are gaps.
        time
            Its timestamp.

        Returns
        -------
        The `Step` that `update` would return.
        """
        with self._lock:
            if not self._engine.has_seen(self._state):  # the first value may set the channels
                return copy.copy(self).update(x, time=time)
            before = self._state.copy(), self._channels
            try:
                return self.update(x, time=time)
            finally:
                self._state[:], self._channels = before

    def advance_to(self, time: Any) -> Incident | None:
        """Let time pass with no observation, so that a silence can be noticed.

        Parameters
        ----------
        time
            The time now, by the feed's own clock.

        Returns
        -------
        The "silent" `Incident`, if one begins.
        """
        with self._lock:
            return next(iter(self._engine.pass_time(self._address, [None], time)), None)

    def set_model(self, model: Model) -> None:
        """Switch models in mid-stream, and keep the belief. Another thread may be updating.

        Parameters
        ----------
        model
            It must have the stream's channels. Its regimes are matched to the old ones by name.
            With `learn`, it replaces what was learned.
        """
        with self._lock:
            self._switch(checked_model(model), self._engine.settings)

    def summary(self) -> list[LearnedRegime]:
        """Describe the regimes that `learn` has found.

        Returns
        -------
        A `LearnedRegime` for each, in a list that prints as a table.
        """
        with self._lock:
            if not isinstance(self._engine, LiveEngine):
                raise ValueError("only a detector with learn=True has regimes to describe")
            return self._engine.summary(self._state)

    def run_length_posterior(self) -> predictions.RunLengths:
        """The posterior over the current segment's age.

        Returns
        -------
        `run_lengths` in increasing order, and their `probs`. A merged age stands for its
        neighbours.
        """
        with self._lock:
            return self._engine.run_lengths(self._state)

    def expected_time_left(self) -> float:
        """How much longer the current segment is expected to last.

        Returns
        -------
        A number of observations. It is infinite if durations have a heavy tail.
        """
        return predictions.expected_time_left(*self._ordinary())

    def estimates(self) -> dict[str, Any]:
        """What the current segment drew for itself.

        Returns
        -------
        Posterior means by name, such as "level" and "variance", as the family has them.
        """
        return predictions.estimates(*self._ordinary())

    def forecast(self, steps: int = 1) -> predictions.Forecast:
        """Forecast the next observations, over every regime and run length.

        Parameters
        ----------
        steps
            How many.

        Returns
        -------
        `mean` and `variance`, each with a row for each step ahead.
        """
        with fields.within("steps"):
            steps = fields.whole(1, MAX_HORIZON)(steps)
        with self._lock:
            engine, state = self._looking_ahead(steps)
            first = self._engine.forecast(self._state)
            later = engine.run(np.array([address_of(state)]), self._gaps(steps - 1)).reports
            heights = self._engine.heights_ahead(self._state, steps)
        return predictions.Forecast(
            np.concatenate([first[:1], later["forecast_mean"]]) + heights,
            np.concatenate([first[1:], later["forecast_variance"]]),
        )

    def forecast_quantiles(self, levels: ArrayLike, steps_ahead: int = 1) -> Array:
        """Quantiles of a coming observation.

        Parameters
        ----------
        levels
            Probabilities, strictly between 0 and 1.
        steps_ahead
            Which observation: 1 is the next.

        Returns
        -------
        An entry for each level, and then for each channel.
        """
        levels = np.asarray(levels, dtype=float)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"levels must lie strictly between 0 and 1: {fields.shown(levels)}")
        with fields.within("steps_ahead"):
            steps_ahead = fields.whole(1, MAX_HORIZON)(steps_ahead)
        with self._lock:
            engine, state = self._looking_ahead(steps_ahead)
            engine.run(np.array([address_of(state)]), self._gaps(steps_ahead - 1))
            height: Array = self._engine.heights_ahead(self._state, steps_ahead)[-1]
            return predictions.quantiles(engine, state, levels) + height

    def to_bytes(self) -> bytes:
        """Save the belief, the settings and the channels' names.

        Returns
        -------
        A snapshot for `from_bytes`. It names the model, but holds it only with `learn`.
        """
        with self._lock:
            return snapshot.encode(
                self._engine.model, self._engine.settings, self._belief(), self._channels
            )

    @classmethod
    def from_bytes(cls, data: bytes, model: Model | None = None) -> Self:
        """Resume from a snapshot. One that cannot be used raises `SnapshotError`.

        Parameters
        ----------
        data
            From `to_bytes` or `KeyedDetector.snapshot`.
        model
            The model that it was made with. Leave it out if that was the default, or with `learn`.

        Returns
        -------
        A detector that goes on as the saved one would have.
        """
        saved = snapshot.decode(data, None if model is None else checked_model(model))
        engine = engine_for(saved.model, saved.settings, saved.belief.lags)
        detector = cls.__new__(cls)
        detector._open(engine, snapshot.tried_state(saved.belief, engine), saved.channels)
        return detector

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            is_needed = not (is_default(self._engine.model) or self._engine.settings.learn)
            return type(self).from_bytes, (self.to_bytes(), self.model if is_needed else None)

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self.model.names))
        return f"<Detector of {names} at index {self._belief().index}>"

    def _open(self, engine: DetectorEngine, state: Array, channels: Names | None) -> None:
        # Kernels run without the GIL, in the engine's working space and at the state's address.
        # So whatever touches either, or replaces them, holds this lock.
        self._lock = threading.RLock()
        self._channels = channels
        self._bind(engine, state)

    def _switch(self, model: Model, settings: Settings) -> None:
        """Go on from the same belief with another model, other settings or both."""
        with self._lock:
            check_channels(self._engine.model, model, self._engine.has_seen(self._state))
            engine = engine_for(model, settings)
            self._bind(engine, engine.new_state(engine.take_over(self._state, self._engine)))
            self._channels = naming(model, self._channels)

    def _bind(self, engine: DetectorEngine, state: Array) -> None:
        self._engine, self._state, self._address = engine, state, np.array([address_of(state)])
        self._stepper: Stepper | None = None

    def _bind_stepper(self, x: Any) -> Stepper | None:
        """Not for a first vector, which may yet change the model."""
        if self._engine.model.shape or not hasattr(x, "__len__"):
            self._stepper = self._engine.stepper(self._address)
        return self._stepper

    def _belief(self) -> Belief:
        with self._lock:
            return self._engine.read(self._state)

    def _ordinary(self) -> tuple[Model, Belief]:
        with self._lock:
            return self._engine.as_ordinary(self._state)

    def _looking_ahead(self, steps: int) -> tuple[Engine, Array]:
        """A copy of the state, with room for the hypotheses that `steps` gaps would add."""
        engine: Engine = self._engine
        model, belief = self._engine.as_ordinary(self._state, with_lags=True)
        if steps > 1 or engine.settings.learn:
            slots = min(engine.settings.slots + min(steps, _EXACT_HORIZON), 1 << 20)
            engine = Engine(model, dataclasses.replace(engine.settings, max_run_lengths=slots))
        return engine, engine.new_state(belief)

    def _gaps(self, count: int) -> Array:
        return np.full((count, *self._engine.model.shape), np.nan)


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
    return values.shape[1:] != model.shape and takes_any_shape(model) and not np.isnan(values).all()


def naming(model: Model, channels: Names | None) -> Names | None:
    """The names, if there is one for each of the model's channels."""
    return channels if channels and model.shape == (len(channels),) else None
