"""The model of `Detector()`, which takes its channels from the data: get it, and recognise it."""

import functools
from dataclasses import replace

from streamhsmm.durations import Geometric
from streamhsmm.model import ready_made
from streamhsmm.model.model import Model
from streamhsmm.model.ready_made import DEFAULT_DURATION, DEFAULT_NAMES


def default_model(shape: tuple[int, ...] = ()) -> Model:
    return _with_channels(*shape)


def with_constant_hazard(model: Model, mean: float) -> Model:
    """The default and seasonal models with geometric durations. Any other is returned as it is."""
    if any(regime.duration != DEFAULT_DURATION for regime in model.regimes):
        return model
    duration = Geometric(mean, minimum=DEFAULT_DURATION.minimum)
    return replace(model, regimes=tuple(replace(r, duration=duration) for r in model.regimes))


def is_default(model: Model) -> bool:
    return model.names == DEFAULT_NAMES and model == default_model(model.shape)


@functools.cache
def _with_channels(channels: int | None = None) -> Model:
    return Model(**ready_made.default(channels))
