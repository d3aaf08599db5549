"""EM for the weights of logistic switching.

The filter takes a switch's odds from its belief about the hidden state. So this is a logistic
regression of the smoothed switches on the filtered beliefs. It has no closed form, and each
iteration takes one step of Fisher scoring.
"""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.emissions.helpers.likelihoods import least_squares
from streamhsmm.model import Model
from streamhsmm.model.switching import Logistic
from streamhsmm.smoothing.trellis import Departures

_FLATTENING = math.pi / 8  # MacKay's, as in `filter.coupling`


def statistics(model: Model, departures: Departures) -> Array:
    """For the weights from one regime, the log-likelihood's slope above its information."""
    assert isinstance(model.switching, Logistic)
    source, ages, means, covariances, outcomes = departures
    weights = np.array(model.switching.weights[source])
    weights -= weights[source].copy()
    pulls = np.einsum("nij,rj->nri", covariances, weights)
    flat = 1 / np.sqrt(1 + _FLATTENING * np.einsum("nri,ri->nr", pulls, weights).clip(min=0))
    scores = means @ weights.T * flat
    slopes = flat[..., None] * (means[:, None] - _FLATTENING * (scores * flat)[..., None] * pulls)
    slopes[:, source] = 0  # only differences matter, so its own weights stay

    hazards = model.chain.states[source].duration.hazards.at(ages)
    probs = np.outer(hazards, model.chain.transitions[source])
    probs[:, source] += 1 - hazards
    probs *= np.exp(scores.clip(-30, 30))
    probs /= probs.sum(axis=1, keepdims=True)

    cases = outcomes.sum(axis=1, keepdims=True)
    slope = np.einsum("nr,nri->ri", outcomes - cases * probs, slopes)
    expected = (probs[..., None] * slopes).reshape(len(cases), weights.size)
    information = -(cases * expected).T @ expected
    for r, own in enumerate(np.split(np.arange(weights.size), len(weights))):
        information[np.ix_(own, own)] += (cases * expected[:, own]).T @ slopes[:, r]
    return np.vstack([slope.ravel(), information])


def expected_log_likelihood(present: Logistic, sums: Array, candidate: Logistic) -> float:
    """As a parabola about the present weights."""
    steps = np.subtract(candidate.weights, present.weights).reshape(len(sums), -1)
    curvature = np.einsum("ri,rij,rj->", steps, sums[:, 1:], steps)
    return float(np.sum(sums[:, 0] * steps) - 0.5 * curvature)


def maximise(present: Logistic, sums: Array, switches: Array) -> Logistic:
    """`switches` is how many left each regime. A regime that was never left keeps its weights."""
    weights = np.array(present.weights)
    for source in np.flatnonzero((switches >= 1) & np.isfinite(sums).all(axis=(1, 2))):
        slope, information = sums[source, 0], sums[source, 1:]
        free, step = information.diagonal() > 0, np.zeros(len(slope))
        step[free] = least_squares(information[np.ix_(free, free)], slope[free, None])[:, 0]
        # The parabola holds while the log odds of a typical switch move by less than 1.
        moved = math.sqrt(max(step @ slope, 0) / switches[source])
        weights[source] += step.reshape(len(weights), -1) / max(moved, 1)
    return Logistic(weights.tolist())
