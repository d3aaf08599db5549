"""The model of `Detector()`, which takes its channels from the data: get it, and recognise it."""

import functools
from dataclasses import replace
from typing import Any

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


def takes_any_shape(model: Model) -> bool:
    """Whether this is the default model, with or without a period."""
    return is_default(model) or (
        model.names == DEFAULT_NAMES
        and all(r.emission.family == "seasonal" for r in model.regimes)
        and all(r.duration == DEFAULT_DURATION and not r.variants for r in model.regimes)
    )


def with_shape(model: Model, shape: tuple[int, ...]) -> Model:
    """Such a model, for observations of this shape. Any other is returned as it is."""
    if shape == model.shape or not takes_any_shape(model):
        return model
    if is_default(model):
        return default_model(shape)
    sized: dict[str, Any] = {"channels": shape[0] if shape else None}
    regimes = (replace(r, emission=replace(r.emission, **sized)) for r in model.regimes)
    return replace(model, regimes=tuple(regimes))


@functools.cache
def _with_channels(channels: int | None = None) -> Model:
    return Model(**ready_made.default(channels))
