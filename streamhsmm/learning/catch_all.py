"""The regime "other", which takes over when no fitted regime explains the feed."""

import dataclasses

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import ModelError
from streamhsmm.durations import Geometric
from streamhsmm.emissions import Emission, emission_from_dict
from streamhsmm.emissions.adaptive import Adaptive
from streamhsmm.emissions.base import ANY_COUNT
from streamhsmm.learning.scale import Scale
from streamhsmm.learning.summary import RegimeSummary
from streamhsmm.model import Model
from streamhsmm.model.regime import Regime

NAME = "other"

_DURATION = Geometric(250)
_ENTRY = 1e-3  # of a fitted regime's renewals: the least that EM leaves any transition
_LEAST_HAZARD = 1e-6  # however regular a regime's segments were, the feed can break at any age
_WIDTH = 2.0  # times the widest regime's spread, which costs half a nat at each ordinary step


def has_catch_all(model: Model) -> bool:
    """A regime that a user merely called "other" is learned like the rest."""
    return any(regime.name == NAME and regime.duration == _DURATION for regime in model.regimes)


def obstacle(model: Model) -> str | None:
    """Why a catch-all cannot be added to this model, if it cannot."""
    emissions = [regime.emission for regime in model.regimes]
    obstacles = {
        f"needs the name {NAME!r}, which a regime already has": NAME in model.names,
        "is not needed by the adaptive and seasonal families, which follow any level": any(
            isinstance(emission, Adaptive) for emission in emissions
        ),
        "does not combine with a hidden state, or with switching": model.is_coupled,
        "does not combine with segments that depend on their neighbours": any(
            regime.variants or regime.emission.looks_ahead for regime in model.regimes
        ),
    }
    return next((problem for problem, applies in obstacles.items() if applies), None)


def check_allows_catch_all(model: Model) -> None:
    if problem := obstacle(model):
        raise ModelError(problem, "catch_all")


def with_catch_all(model: Model, regimes: list[RegimeSummary], scale: Scale) -> Model:
    """`regimes` and `scale` describe the history that the model was fitted to."""
    seen = [regime for regime in regimes if regime.share > 0]
    levels = np.array([regime.level for regime in seen])
    spreads = np.array([regime.spread for regime in seen])
    widest = np.fmax(np.fmax.reduce(spreads), np.sqrt(scale.floor).reshape(model.shape))
    emission = _emission(model, np.nanmean(levels, axis=0), _WIDTH * widest)
    fitted = [
        dataclasses.replace(r, duration=dataclasses.replace(r.duration, least_hazard=_LEAST_HAZARD))
        for r in model.regimes
    ]
    renews = 0.5 if np.size(emission.prior()) else 0.0
    return dataclasses.replace(
        model,
        regimes=(*fitted, Regime(NAME, emission, _DURATION)),
        transitions=_transitions(np.array(model.transitions), renews).tolist(),
        initial=_with_entry(np.array(model.initial)).tolist(),
        final=model.final and (*model.final, min(model.final)),
    )


def blank_if_unused(regime: RegimeSummary, steps: int) -> RegimeSummary:
    """It has no level of its own, and less than one step of the history cannot give it one."""
    if regime.name != NAME or regime.share * steps >= 1:
        return regime
    blank = np.full(np.shape(regime.level), np.nan).tolist()
    return dataclasses.replace(regime, level=blank, spread=blank)


def _emission(model: Model, level: Array, width: Array) -> Emission:
    if model.outcomes is None:
        entry = {"family": "catch_all", "mean": level.tolist(), "scale": width.tolist()}
    elif model.outcomes == ANY_COUNT:  # Jeffreys' shape, and a mean far above the history's rates
        entry = {"family": "gamma_poisson", "alpha": 0.5, "beta": 0.01 / (1 + level.item())}
    elif model.outcomes == 2:
        entry = {"family": "beta_bernoulli", "alpha": 0.5, "beta": 0.5}
    else:
        count = int(model.outcomes)
        entry = {"family": "categorical", "probabilities": [1 / count] * count}
    return emission_from_dict(entry)


def _transitions(fitted: Array, renews: float) -> Array:
    """A chain that remembers "other" among earlier regimes takes it for any of the fitted ones."""
    count, table = len(fitted), _with_entry(fitted)
    for axis in range(table.ndim - 1):
        table = np.concatenate([table, table.mean(axis, keepdims=True)], axis)
    table[..., count, :] = [*[(1 - renews) / count] * count, renews]
    return table


def _with_entry(probs: Array) -> Array:
    return np.concatenate([(1 - _ENTRY) * probs, np.full((*probs.shape[:-1], 1), _ENTRY)], -1)
