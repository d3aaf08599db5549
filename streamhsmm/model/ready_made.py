"""What the ready-made models are made of. docs/default-model.md explains the default one."""

from typing import Any

import numpy as np

from streamhsmm.checks import fields
from streamhsmm.durations import BetaGeometric
from streamhsmm.emissions import Emission
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.model.regime import Regime

# Each regime's trend, persistence and persistence variance.
_PRIORS = {"steady": (0, 0.2, 0.25), "trending": (1.5, 0.15, 0.005)}
DEFAULT_NAMES = tuple(_PRIORS)
# The hazard falls with age: a short series may change soon, and a long calm earns trust.
DEFAULT_DURATION = BetaGeometric(alpha=0.08, beta=50, minimum=5)

# Each regime's mean duration, and the deviations of a step in level and in slope, over the noise's.
_TREND_REGIMES = {"drifting": (200, (0.05, 0.002)), "jolting": (2, (5, 0.3))}
_FIRST_DEVIATIONS = 1000, 10


def default(channels: int | None = None) -> dict[str, Any]:
    """The fields of the model of `Detector()`."""
    return _with_emissions([Adaptive(*prior, channels) for prior in _PRIORS.values()])


def seasonal(period: int) -> dict[str, Any]:
    """The same, for a series with a cycle of `period` observations."""
    from streamhsmm.emissions.seasonal import Seasonal

    return _with_emissions([Seasonal(*prior, period=period) for prior in _PRIORS.values()])


def is_reviewed(regimes: tuple[Regime, ...]) -> bool:
    """Whether these are the default model's, with or without a period.

    Its renewals are only candidates for a change. Fitting and calibration both replace its
    durations, and under what they return each renewal is one.
    """
    return all(
        isinstance(regime.emission, Adaptive) and regime.duration == DEFAULT_DURATION
        for regime in regimes
    )


def local_trend(noise: float, level: float, trend: bool) -> dict[str, Any]:
    """The model file of a local level, with or without a local trend."""
    from streamhsmm.emissions.state_space import NEW_COMPONENTS

    with fields.within("noise"):
        noise = fields.positive(noise)
    size = 2 if trend else 1

    def covariance(deviations: tuple[float, float]) -> object:
        return np.diag(np.square(noise * np.array(deviations[:size])))

    shared = {
        "family": "state_space",
        "transition": np.triu(np.ones((size, size))),
        "observation": np.eye(1, size),
        "observation_noise": [[noise**2]],
        "initial_mean": [level, 0][:size],
        "initial_covariance": covariance(_FIRST_DEVIATIONS),
        "reset": False,
        "components": NEW_COMPONENTS,
    }
    regimes = [
        {
            "name": name,
            "emission": shared | {"transition_noise": covariance(steps)},
            "duration": {"family": "geometric", "mean": mean},
        }
        for name, (mean, steps) in _TREND_REGIMES.items()
    ]
    return {"regimes": regimes, "initial": [0.99, 0.01]}


def _with_emissions(emissions: list[Emission]) -> dict[str, Any]:
    named = zip(DEFAULT_NAMES, emissions, strict=True)
    regimes = tuple(Regime(name, emission, DEFAULT_DURATION) for name, emission in named)
    either = (0.5, 0.5)
    return {"regimes": regimes, "transitions": (either, either), "initial": either}
