"""The M-step for the chain: transitions, and the probabilities of starting and of ending.

A probability of 0 stays 0. The others keep to a floor, so a regime that the history never enters
can still be entered later.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.durations import Geometric
from streamhsmm.learning import logistic
from streamhsmm.learning.expectation import Statistics
from streamhsmm.learning.scale import with_floor
from streamhsmm.model import Model
from streamhsmm.model.switching import Logistic, OnGrid

FLOOR = 1e-3
_PRIOR_STAY = 0.98


def maximise_chain(
    model: Model, found: Statistics, free: Collection[str], idle: Collection[int]
) -> dict[str, Any]:
    """The model's fields that change. `idle` regimes were hardly seen, and keep their rows."""
    by_regime, changes = model.chain.membership.T, {}
    if "transitions" in free:
        transitions, counts = np.array(model.transitions), transition_counts(model, found)
        for row in np.ndindex(transitions.shape[:-1]):
            if row[-1] not in idle:
                transitions[row] = _updated(transitions[row], counts[row], FLOOR)
        changes["transitions"] = transitions.tolist()
    if "initial" in free:  # one sequence has one start, which must not rule out the others
        floor = 1 / (len(model.regimes) + found.sequences)
        changes["initial"] = _updated(
            np.array(model.initial), by_regime @ found.first, floor
        ).tolist()
    if "start" in free:
        started = min(found.first.sum(), found.sequences)
        changes["start"] = _updated_prob(model.start, started, found.sequences - started)
    if "final" in free and model.final is not None:
        ends = by_regime @ found.finished, by_regime @ found.continued
        changes["final"] = list(map(_updated_prob, model.final, *ends))
    if "switching" in free and isinstance(model.switching, OnGrid) and _learns_grid(model):
        counts = found.switches + _grid_prior(len(model.regimes))
        matrices = (counts / counts.sum(axis=-1, keepdims=True)).reshape(
            np.shape(model.switching.matrices)
        )
        changes["switching"] = dataclasses.replace(model.switching, matrices=matrices.tolist())
    if "switching" in free and isinstance(model.switching, Logistic):
        switches = found.renewals.sum(axis=1) - found.renewals.diagonal()
        changes["switching"] = logistic.maximise(model.switching, found.switches, switches)
    return changes


def log_prior(model: Model) -> float:
    """Of the switching grid, where EM learns one."""
    if not (isinstance(model.switching, OnGrid) and _learns_grid(model)):
        return 0.0
    return float(
        np.sum(_grid_prior(len(model.regimes)) * np.log(model.switching.by_node.clip(min=1e-300)))
    )


def uniform_switching(count: int) -> Geometric:
    """The duration under which staying is as likely as leaving for each other regime."""
    return Geometric(count / (count - 1))


def _learns_grid(model: Model) -> bool:
    """Only where the grid's matrices are the transitions themselves is there a closed form."""
    states, count = model.chain.states, len(model.regimes)
    if (
        count == 1
        or model.chain.hidden_size
        or not all(s.duration.hazards.constant for s in states)
    ):
        return False
    hazards = np.array([state.duration.hazards.limit for state in states])
    return np.allclose(
        hazards[:, None] * model.chain.transitions + np.diag(1 - hazards), 1 / count, atol=1e-5
    )


def _grid_prior(count: int) -> Array:
    """As if each node had seen one step from each regime, most likely a stay."""
    return _PRIOR_STAY * np.eye(count) + (1 - _PRIOR_STAY) / count


def transition_counts(model: Model, found: Statistics) -> Array:
    counts, states = np.zeros(np.shape(model.transitions)), model.chain.states
    order = counts.ndim - 1
    for s, state in enumerate(states):
        for to in np.flatnonzero(found.renewals[s]):
            counts[(*state.path[-order:], states[to].path[-1])] += found.renewals[s, to]
        if state.following is not None:  # the first segment has already drawn its successor
            counts[(state.regime,) * order + (state.following,)] += found.first[s]
    return counts


def _updated(probs: Array, counts: Array, floor: float) -> Array:
    if counts.sum() < 1e-3:
        return probs
    return with_floor(counts * (probs > 0), np.minimum(probs / probs.sum(), floor) * (1 - 1e-9))


def _updated_prob(prob: float, yes: float, no: float) -> float:
    if not 0 < prob < 1:
        return prob
    return float(_updated(np.array([prob, 1 - prob]), np.array([yes, no]), FLOOR)[0])
