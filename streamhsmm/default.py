"""The model of `Detector()`. docs/default-model.md explains it."""

import functools

from streamhsmm.durations import BetaGeometric
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.model import Model
from streamhsmm.regime import Regime


def default_model(shape: tuple[int, ...] = ()) -> Model:
    return _with_channels(*shape)


def is_default(model: Model) -> bool:
    return model.names == ("steady", "trending") and model == default_model(model.shape)


@functools.cache
def _with_channels(channels: int | None = None) -> Model:
    # The hazard falls with age: a short series may change soon, and a long calm earns trust.
    duration = BetaGeometric(alpha=0.25, beta=35, minimum=5)
    steady = Regime("steady", Adaptive(0, 0.25, 0.18, channels), duration)
    trending = Regime("trending", Adaptive(0.7, 0.4, 0.05, channels), duration)
    either = (0.5, 0.5)
    return Model((steady, trending), (either, either), either)
