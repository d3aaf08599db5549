"""The model of `Detector()`. docs/default-model.md explains it."""

import functools
from dataclasses import replace

from streamhsmm.durations import BetaGeometric, Geometric
from streamhsmm.emissions import Emission
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.model import Model
from streamhsmm.regime import Regime

# Each regime's trend, persistence and persistence variance.
_PRIORS = {"steady": (0, 0.2, 0.25), "trending": (1.5, 0.15, 0.005)}
# The hazard falls with age: a short series may change soon, and a long calm earns trust.
_DURATION = BetaGeometric(alpha=0.08, beta=50, minimum=5)


def default_model(shape: tuple[int, ...] = ()) -> Model:
    return _with_channels(*shape)


def seasonal_model(period: int) -> Model:
    """The default model, for a series with a cycle of `period` observations."""
    from streamhsmm.emissions.seasonal import Seasonal

    return _model([Seasonal(*prior, period=period) for prior in _PRIORS.values()])


def with_constant_hazard(model: Model, mean: float) -> Model:
    """The default and seasonal models with geometric durations. Any other is returned as it is."""
    if any(regime.duration != _DURATION for regime in model.regimes):
        return model
    duration = Geometric(mean, minimum=_DURATION.minimum)
    return replace(model, regimes=tuple(replace(r, duration=duration) for r in model.regimes))


def is_default(model: Model) -> bool:
    return model.names == tuple(_PRIORS) and model == default_model(model.shape)


@functools.cache
def _with_channels(channels: int | None = None) -> Model:
    return _model([Adaptive(*prior, channels) for prior in _PRIORS.values()])


def _model(emissions: list[Emission]) -> Model:
    regimes = tuple(Regime(*pair, _DURATION) for pair in zip(_PRIORS, emissions, strict=True))
    either = (0.5, 0.5)
    return Model(regimes, (either, either), either)
