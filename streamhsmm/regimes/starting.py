"""Start learning from a model: each regime becomes the moments that its law would have left."""

import math
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import ModelError
from streamhsmm.durations.hazards import Hazards
from streamhsmm.filter.layout import WEIGHT
from streamhsmm.model import Model, ready_made
from streamhsmm.regimes import habits, renewal
from streamhsmm.regimes.laws import TAIL_NARROWS
from streamhsmm.regimes.layout import LAGS, MAX_WINDOW, NAMED, NOBODY, Sizes
from streamhsmm.regimes.names import identity_of
from streamhsmm.regimes.state import Learned, pack

FAMILIES = "gaussian", "student_t", "autoregressive"

COUNT = 50.0  # what a given law is worth, in values for each entry of a window
SEGMENTS = 5.0  # and a given duration law or row of transitions, in segments


def regimes_in(model: Model) -> list[int]:
    """The regimes that learning starts from. A `ModelError` says why a model cannot be adapted.

    The default model has none. A catch-all regime is left out, since new regimes take its place.
    """
    families = [regime.emission.family for regime in model.regimes]
    if ready_made.is_reviewed(model.regimes) and set(families) == {"adaptive"}:
        return []
    for r, family in enumerate(families):
        if family not in (*FAMILIES, "catch_all"):
            raise ModelError(
                f"learn=True adapts the families {', '.join(FAMILIES)}, and not {family}. Leave "
                "the model out to learn from nothing, or refit it with fit(start=model)",
                f"regimes[{r}].emission",
            )
    if (
        model.switching
        or model.final
        or len(model.chain.states) != len(model.regimes)
        or any(regime.variants for regime in model.regimes)
    ):
        raise ModelError("learn=True does not adapt switching, final, variants or higher orders")
    return [r for r, family in enumerate(families) if family != "catch_all"]


def lags_for(model: Model) -> int:
    return max([LAGS, *(model.regimes[r].emission.warm_up for r in regimes_in(model))])


def start_from(model: Model, sizes: Sizes, earlier: Learned | None = None) -> Learned:
    """No number that a stream gave out `earlier` is given to a new regime."""
    first_number = earlier.head["next_number"] if earlier else 0
    learned, kept = Learned.new(sizes), regimes_in(model)
    if len(kept) > sizes.capacity:
        raise ModelError(f"is {sizes.capacity}, and the model has {len(kept)}", "max_regimes")
    if sizes.window > MAX_WINDOW:
        most = MAX_WINDOW // sizes.group - 1
        raise ModelError(f"learn=True adapts up to {most} lags of these channels, not {sizes.lags}")
    if not kept:
        learned.entries["identity"][0], learned.head["next_number"] = first_number, first_number + 1
        return learned
    emissions = [model.regimes[r].emission for r in kept]
    tail = min(float(np.mean([1 / getattr(e, "dof", math.inf) for e in emissions])), 1 / 3)
    learned.habits["tail"] = max(tail, 0.005)
    learned.habits["error_size"] = habits.NORMAL_SIZE - tail / habits.TAIL
    transitions = np.array(model.transitions)
    for slot, r in enumerate(kept):
        mean, covariance = _window(emissions[slot], sizes.lags, tail)
        for group in range(sizes.groups):
            own = np.flatnonzero(np.arange(len(mean)) % sizes.channels // sizes.group == group)
            rows = pack(COUNT * len(own), mean[own], covariance[np.ix_(own, own)])
            for bank in "settled", "current":
                learned.moments(slot, bank)[group, : len(rows)] = rows
        entry = learned.entries[slot]
        entry["identity"], entry["given"], entry["visits"] = identity_of(model.names[r]), 1, 0
        _set_duration(learned, slot, model.regimes[r].duration.hazards, transitions[r, r])
        onward = transitions[r, kept] * (np.array(kept) != r)
        learned.transitions[slot, : len(kept)] = SEGMENTS * len(kept) * onward / (onward.sum() or 1)

    initial = np.array(model.initial if model.start == 1 else model.chain.occupancy)[kept] + 1e-9
    learned.parts["hypotheses"][: len(kept), 0, WEIGHT, 0] = initial / initial.sum()
    head, first, identities = learned.head, initial.argmax(), learned.entries["identity"]
    head["slot"], head["announced"], head["births"] = first, NOBODY, len(kept)
    head["next_number"] = identities[identities < NAMED].max(initial=first_number - 1) + 1
    learned.entries["visits"][first] = 1
    mean, covariance = _window(emissions[first], sizes.lags, tail)
    learned.habits["forecast_mean"] = learned.parts["values"][:] = mean[-sizes.channels :]
    learned.habits["forecast_variance"] = covariance.diagonal()[-sizes.channels :]
    return learned


def start_again(model: Model, sizes: Sizes, earlier: Learned) -> Learned:
    """From the model that `earlier` has learned, in a state of other sizes."""
    learned = start_from(model, sizes, earlier)
    for slot in learned.slots:
        (same,) = earlier.entries[earlier.entries["identity"] == learned.entries["identity"][slot]]
        for name in "given", "visits", "steps", "last_seen":
            learned.entries[name][slot] = same[name]
    return learned


def _window(emission: Any, lags: int, tail: float) -> tuple[Array, Array]:
    """The mean and the covariance of all channels at these lags and now, oldest first."""
    size = math.prod(emission.shape)
    slopes = np.zeros((size, size * lags))
    if emission.family == "autoregressive":
        given = np.reshape(emission.coefficients, (-1, size, size))
        slopes[:, size * (lags - len(given)) :] = np.hstack(list(given[::-1]))
        intercept, noise = np.ravel(emission.intercept), np.atleast_2d(emission.variance)
    elif emission.family == "student_t":
        squares = np.array(emission.scale) if emission.shape else np.array([[emission.scale**2]])
        intercept, noise = np.ravel(emission.mean), squares / (1 - TAIL_NARROWS * tail)
    else:
        intercept, noise = np.ravel(emission.mean), emission.covariance

    # The lags' steady law. One that would wander off or explode is held back, only for this.
    step = np.vstack([np.eye(size * lags)[size:], slopes])
    step /= max(np.abs(np.linalg.eigvals(step)).max() / 0.999, 1)
    lagged = np.zeros_like(step)
    lagged[-size:, -size:] = noise
    for _ in range(12):
        lagged, step = lagged + step @ lagged @ step.T, step @ step
    pull = np.eye(size) - slopes.reshape(size, lags, size).sum(axis=1)
    level = np.tile(np.linalg.lstsq(pull, intercept, rcond=None)[0], lags)
    cross = slopes @ lagged
    covariance = np.block([[lagged, cross.T], [cross, cross @ slopes.T + noise]])
    return np.append(level, intercept + slopes @ level), covariance


def _set_duration(learned: Learned, slot: int, hazards: Hazards, renews: float) -> None:
    """`renews` is the chance that a segment is followed by another of the same regime."""
    if not (hazards.mean < 1e12 and renews < 1):
        return
    variation = 1.0
    if not hazards.constant and hazards.mean < 1e5:
        pmf = hazards.pmf(1 << 20)
        variation = float(pmf @ (np.arange(1, len(pmf) + 1) / hazards.mean - 1) ** 2)
    mean, variation = hazards.mean / (1 - renews), variation * (1 - renews) + renews
    entry = learned.entries[slot]
    entry["ended"], entry["lengths"] = SEGMENTS, SEGMENTS * mean
    entry["squares"] = SEGMENTS * mean * mean * (1 + variation)
    law = renewal.gamma_law(entry["ended"], entry["lengths"], entry["squares"])
    renewal.tabulate(learned.parts["hazards"][slot], SEGMENTS, *law)
