"""Many series under one model."""

import threading
from collections.abc import Hashable, Iterable, Iterator
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, frames
from streamhsmm.checks.channels import Names
from streamhsmm.detector import snapshot
from streamhsmm.detector.detector import check_channels, checked_model, naming, wants_other_channels
from streamhsmm.detector.engine import Stepper
from streamhsmm.detector.live import engine_for
from streamhsmm.detector.results import Step, Trace
from streamhsmm.filter.handover import same_layout
from streamhsmm.filter.pool import StatePool
from streamhsmm.filter.settings import Settings
from streamhsmm.incidents.incident import Incident
from streamhsmm.model import Model, observations
from streamhsmm.model.default import default_model, is_default, with_shape
from streamhsmm.model.observations import ObservationError


class KeyedDetector:
    """A `Detector` for each key, made when the key is first seen.

    It has `len`, `in`, `del` and iteration over its keys. Any number of threads may share it.
    Their calls take effect one at a time, even on different keys.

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
    >>> fleet = KeyedDetector()
    >>> fleet.update_many(["pump", "fan", "pump"], [1.0, 20.0, 1.1]).index.tolist()
    [0, 0, 1]
    >>> list(fleet)
    ['pump', 'fan']
    """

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
        self._engine = engine_for(model, settings)
        self._pool = StatePool(self._engine.state_words)
        self._addresses: dict[Hashable, int] = {}
        self._channels: Names | None = None
        self._address = np.zeros(1, np.int64)  # of the series that `update` is given
        self._stepper: Stepper | None = None
        self._lock = threading.RLock()  # one for all keys, which share the engine's working space

    @property
    def model(self) -> Model:
        """The model of every series, or with `learn`, that from which each starts."""
        return self._engine.model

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

    def update(self, key: Hashable, x: Any, *, time: Any = None) -> Step:
        """Take in an observation. A refused one raises `ObservationError`, and changes nothing.

        Parameters
        ----------
        key
            The series: any hashable value but NaN.
        x
            A number or a vector. None, NaN and masked values are gaps.
        time
            Its timestamp, which `every` needs and `incidents` uses: a date, ISO 8601 text or a
            count since 1970.

        Returns
        -------
        The `Step`: what is known of that series after this observation.
        """
        with self._lock:
            if key in self._addresses:
                stepper = self._stepper = self._stepper or self._engine.stepper(self._address)
                self._address[0] = self._addresses[key]
                found = stepper.step(x) if time is None else stepper.step_at(x, time)
                if found is not None:
                    return found if type(found) is Step else stepper.told(found, key)
        try:
            return self.update_many([key], [x], times=None if time is None else [time])[0]
        except ObservationError as error:
            raise ObservationError(error.problem) from None

    def update_many(self, keys: Iterable[Hashable], xs: Any, times: Any = None) -> Trace:
        """Take in an interleaved batch, in order. If one observation is refused, none is taken.

        Parameters
        ----------
        keys
            Each observation's series.
        xs
            A list, an array, or a pandas or Polars series or frame. Named channels are matched by
            name to the first that were given, for any key.
        times
            Their timestamps, as `update` takes one. None looks for them in `xs`.

        Returns
        -------
        The `Trace`, which has a `Step` for each observation.
        """
        if isinstance(keys, str | bytes):
            raise TypeError("expected a key for each observation, not one key")
        distinct, places = _distinct(keys)
        values, given = observations.with_names(xs)
        each: Any = distinct if places is None else np.array(keys)
        if len(each) != len(values):
            raise ValueError(f"there are {len(each)} keys for {len(values)} observations")
        with self._lock:
            values, channels = observations.in_order(values, given, self._channels)
            model = self.model
            if wants_other_channels(model, values) and not self._has_seen():
                model = with_shape(model, values.shape[1:])
            values = observations.for_model(values, model)
            when = self._engine.read_times(times, xs, len(values))
            if model is not self.model:
                self.set_model(model)
            try:
                addresses = self._look_up(distinct)
            except KeyError:
                in_order = dict.fromkeys(distinct if places is None else each.tolist())
                self._add([key for key in in_order if key not in self._addresses])
                addresses = self._look_up(distinct)
            addresses = addresses if places is None else addresses[places]
            outcome = self._engine.follow(addresses, values, None, when)
            self._channels = channels = naming(model, channels)
            return self._engine.trace(outcome, each, frames.source_of(xs, channels))

    def advance_to(self, time: Any, keys: Iterable[Hashable] | None = None) -> list[Incident]:
        """Let time pass with no observation, so that silences can be noticed.

        Parameters
        ----------
        time
            The time now, by the feeds' own clock.
        keys
            The series. None is all, and an unknown one raises `KeyError`.

        Returns
        -------
        The "silent" `Incident`s that begin. Only their series have changed.
        """
        with self._lock:
            keys = list(self._addresses if keys is None else keys)
            return self._engine.pass_time(self._look_up(keys), keys, time)

    def open_incidents(self, key: Hashable) -> list[Incident]:
        """What is wrong with one series now.

        Parameters
        ----------
        key
            The series. An unknown one raises `KeyError`.

        Returns
        -------
        The `Incident`s that have begun and not ended: at most a "silent" one and another.
        """
        with self._lock:
            return self._engine.open_incidents(self._state(key), key)

    def set_model(self, model: Model) -> None:
        """Switch every series to another model, as `Detector.set_model` does.

        Parameters
        ----------
        model
            It must have the series' channels. Its regimes are matched to the old ones by name.
            With `learn`, it replaces what each series has learned.
        """
        with self._lock:
            check_channels(self.model, checked_model(model), self._has_seen())
            engine = engine_for(model, self._engine.settings)
            if same_layout(self.model, model) and not engine.settings.learn:
                for page in self._pool.pages:
                    engine.refresh_hazards(page)
            else:
                pool, addresses = StatePool(engine.state_words), {}
                for key in self._addresses:
                    belief = engine.take_over(self._state(key), self._engine)
                    addresses[key] = pool.take()
                    engine.write(belief, pool[addresses[key]])
                self._pool, self._addresses = pool, addresses
            self._engine, self._channels = engine, naming(model, self._channels)
            self._stepper = None

    def snapshot(self, key: Hashable) -> bytes:
        """Save one series.

        Parameters
        ----------
        key
            The series. An unknown one raises `KeyError`.

        Returns
        -------
        A snapshot, which `restore` and `Detector.from_bytes` both open.
        """
        with self._lock:
            belief = self._engine.read(self._state(key))
            return snapshot.encode(self.model, self._engine.settings, belief, self._channels)

    def restore(self, key: Hashable, data: bytes) -> None:
        """Add or replace a series. A snapshot that cannot be used raises `SnapshotError`.

        Parameters
        ----------
        key
            The series: any hashable value but NaN.
        data
            A snapshot made under this model. The settings stay this detector's.
        """
        with self._lock:
            engine = self._engine
            model, settings, belief, channels = snapshot.decode(data, self.model)
            if belief.filled > engine.settings.slots:
                raise snapshot.SnapshotError(
                    f"the snapshot holds {belief.filled} run lengths, more than max_run_lengths"
                )
            if channels and self._channels and channels != self._channels:
                raise snapshot.SnapshotError(
                    f"the snapshot has the channels {fields.shown(channels)}, "
                    f"but the other series have {fields.shown(self._channels)}"
                )
            if model.shape != self.model.shape and not np.isnan(belief.last).all():
                engine = engine_for(model, engine.settings)  # the default, with other channels
            if not engine.holds(model, settings, belief):
                old = engine_for(model, settings, belief.lags)
                belief = engine.take_over(snapshot.tried_state(belief, old), old)
            state = snapshot.tried_state(belief, engine)
            if engine is not self._engine:
                self.set_model(model)
            if key not in self._addresses:
                self._add([key], state)
            else:
                self._state(key)[:] = state
            self._channels = naming(self.model, channels) or self._channels

    def __delitem__(self, key: Hashable) -> None:
        with self._lock:
            self._pool.release(self._addresses.pop(key))

    def __contains__(self, key: object) -> bool:
        return key in self._addresses

    def __iter__(self) -> Iterator[Hashable]:
        with self._lock:
            return iter(list(self._addresses))

    def __len__(self) -> int:
        return len(self._addresses)

    def __getstate__(self) -> tuple[Any, ...]:
        with self._lock:
            model = None if is_default(self.model) else self.model
            snapshots = {key: self.snapshot(key) for key in self._addresses}
            return model, self._engine.settings, snapshots, self._channels

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        model, settings, snapshots = state[:3]
        channels = state[3] if len(state) > 3 else None  # release 0.1.0 kept no names
        if model is None and channels:
            model = default_model((len(channels),))
        KeyedDetector.__init__(self, model, **settings.to_dict())
        self._channels = channels
        for key, data in snapshots.items():
            self.restore(key, data)

    def _look_up(self, keys: list[Hashable]) -> np.ndarray[Any, np.dtype[np.int64]]:
        return np.fromiter(map(self._addresses.__getitem__, keys), np.int64, len(keys))

    def _add(self, keys: list[Hashable], state: Array | None = None) -> None:
        for key in keys:
            if isinstance(key, float) and key != key:  # NaN would be a new series every time
                raise ValueError(f"{fields.shown(key)} cannot be a key")
        state = self._engine.new_state() if state is None else state
        for key in keys:
            self._addresses[key] = self._pool.take()
            self._state(key)[:] = state

    def _state(self, key: Hashable) -> Array:
        return self._pool[self._addresses[key]]

    def _has_seen(self) -> bool:
        return any(self._engine.has_seen(self._state(key)) for key in self._addresses)


def _distinct(keys: Any) -> tuple[list[Any], NDArray[np.intp] | None]:
    """The keys to look up, and each observation's place among them if that is not its own.

    Looking up takes one core, so an array of small numbers is first reduced to those that occur.
    """
    is_numbered = type(keys) is np.ndarray and keys.dtype.kind == "i" and keys.ndim == 1
    if is_numbered and len(keys) and 0 <= keys.min() <= keys.max() < len(keys):
        occurs = np.bincount(keys) > 0
        return np.flatnonzero(occurs).tolist(), (occurs.cumsum() - 1)[keys]
    return keys.tolist() if hasattr(keys, "tolist") else list(keys), None
