"""Many series under one model."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, frames
from streamhsmm.detector import snapshot
from streamhsmm.detector.detector import check_channels, checked_model, wants_other_channels
from streamhsmm.detector.results import Step, Trace
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.handover import hand_over, same_layout
from streamhsmm.filter.pool import StatePool
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model, observations
from streamhsmm.model.default import default_model, is_default
from streamhsmm.model.observations import ObservationError


class KeyedDetector:
    """A `Detector` for each key, made when the key is first seen. The arguments are the same.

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
    ) -> None:
        model = default_model() if model is None else checked_model(model)
        self._engine = Engine(model, Settings(max_run_lengths, threshold, pruning))
        self._pool = StatePool(self._engine.state_words)
        self._addresses: dict[Hashable, int] = {}

    @property
    def model(self) -> Model:
        return self._engine.model

    def update(self, key: Hashable, x: Any) -> Step:
        try:
            return self.update_many([key], [x])[0]
        except ObservationError as error:
            raise ObservationError(error.problem) from None

    def update_many(self, keys: Iterable[Hashable], xs: Any) -> Trace:
        """Take in an interleaved batch, in order. If one observation is refused, none is taken."""
        if isinstance(keys, str | bytes):
            raise TypeError("expected a key for each observation, not one key")
        keys = keys.tolist() if hasattr(keys, "tolist") else list(keys)
        values = observations.as_array(xs)
        if len(keys) != len(values):
            raise ValueError(f"there are {len(keys)} keys for {len(values)} observations")
        model = self.model
        if wants_other_channels(model, values) and not self._has_seen():
            model = default_model(values.shape[1:])
        values = observations.for_model(values, model)
        if model is not self.model:
            self.set_model(model)
        try:
            addresses = self._look_up(keys)
        except KeyError:
            self._add([key for key in dict.fromkeys(keys) if key not in self._addresses])
            addresses = self._look_up(keys)
        return Trace(*self._engine.run(addresses, values), model.names, keys, frames.source_of(xs))

    def set_model(self, model: Model) -> None:
        """Switch every series to `model`, as `Detector.set_model` does."""
        check_channels(self.model, checked_model(model), self._has_seen())
        engine = Engine(model, self._engine.settings)
        if same_layout(self.model, model):
            for page in self._pool.pages:
                engine.refresh_hazards(page)
        else:
            pool, addresses = StatePool(engine.state_words), {}
            for key in self:
                belief = hand_over(
                    self._engine.read(self._state(key)), self.model, model, engine.settings.slots
                )
                addresses[key] = pool.take()
                engine.write(belief, pool[addresses[key]])
            self._pool, self._addresses = pool, addresses
        self._engine = engine

    def snapshot(self, key: Hashable) -> bytes:
        """One series' snapshot, which `restore` and `Detector.from_bytes` both open."""
        belief = self._engine.read(self._state(key))
        return snapshot.encode(self.model, self._engine.settings, belief)

    def restore(self, key: Hashable, data: bytes) -> None:
        """Resume a series from a snapshot made under this model. The settings stay this one's."""
        model, _, belief = snapshot.decode(data, self.model)
        if belief.filled > self._engine.settings.slots:
            problem = f"the snapshot holds {belief.filled} run lengths, more than max_run_lengths"
            raise snapshot.SnapshotError(problem)
        if model.shape != self.model.shape:  # the default model, with other channels
            if not np.isnan(belief.last).all():
                self.set_model(model)
            else:
                belief = hand_over(belief, model, self.model, self._engine.settings.slots)
        if key not in self:
            self._add([key])
        self._state(key)[:] = self._engine.new_state(belief)

    def __delitem__(self, key: Hashable) -> None:
        self._pool.release(self._addresses.pop(key))

    def __contains__(self, key: object) -> bool:
        return key in self._addresses

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._addresses)

    def __len__(self) -> int:
        return len(self._addresses)

    def __getstate__(self) -> tuple[Any, ...]:
        model = None if is_default(self.model) else self.model
        return model, self._engine.settings, {key: self.snapshot(key) for key in self}

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        model, settings, snapshots = state
        KeyedDetector.__init__(
            self, model, settings.max_run_lengths, settings.threshold, pruning=settings.pruning
        )
        for key, data in snapshots.items():
            self.restore(key, data)

    def _look_up(self, keys: list[Hashable]) -> np.ndarray[Any, np.dtype[np.int64]]:
        return np.fromiter(map(self._addresses.__getitem__, keys), np.int64, len(keys))

    def _add(self, keys: list[Hashable]) -> None:
        for key in keys:
            if isinstance(key, float) and key != key:  # NaN would be a new series every time
                raise ValueError(f"{fields.shown(key)} cannot be a key")
        fresh = self._engine.new_state()
        for key in keys:
            self._addresses[key] = self._pool.take()
            self._state(key)[:] = fresh

    def _state(self, key: Hashable) -> Array:
        return self._pool[self._addresses[key]]

    def _has_seen(self) -> bool:
        return any(self._engine.has_seen(self._state(key)) for key in self)
