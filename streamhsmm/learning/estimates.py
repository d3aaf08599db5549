"""The fields that a fit estimated: their names, their bounds, and the ways that they can move."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.checks.learnable import Domain
from streamhsmm.learning import transitions
from streamhsmm.learning.evidence import Evidence
from streamhsmm.learning.parameters import Group, Parameter, laws_of, unit_of
from streamhsmm.learning.scale import Scale
from streamhsmm.model import Model
from streamhsmm.model.switching import Logistic

TRANSITIONS, WEIGHTS = "transitions", "switching.weights"

_CLOSE = 1e-3  # a field within this share of a bound has run to it


class Estimate(NamedTuple):
    """A field, or several that are tied."""

    names: list[str]
    group: Group
    """Empty for the transitions and the switching weights."""
    value: Array
    bounded: NDArray[np.bool_]
    """Which entries ran to a bound."""
    moves: Array
    """A row for each way that the other entries can move, of about the value's own size."""


def estimates_of(evidence: Evidence) -> Iterator[Estimate]:
    model = evidence.model
    laws, states, free = laws_of(model), model.chain.states, evidence.constraints.chain
    used = {unit_of(state, part) for state in states for part in ("emission", "duration")}
    if len(states) == 1 and not np.size(states[0].emission.prior()):  # a renewal changes nothing
        used.remove(unit_of(states[0], "duration"))
    for group in evidence.constraints.groups:
        if used.intersection(unit for unit, _ in group):
            unit, field = group[0]
            value = np.array(getattr(laws[unit], field), dtype=float)
            freedom = _freedom(value, laws[unit].learned[field], evidence.scale)
            yield Estimate([_name(model, parameter) for parameter in group], group, value, *freedom)
    probs = np.array(model.transitions)
    if "transitions" in free and (np.count_nonzero(probs, axis=-1) > 1).any():
        yield Estimate([TRANSITIONS], [], probs, *_of_probabilities(probs, transitions.FLOOR))
    if "switching" in free and isinstance(model.switching, Logistic):
        weights = np.array(model.switching.weights)
        onward = ~np.eye(len(weights), dtype=bool).repeat(weights.shape[-1])
        moves = np.eye(weights.size)[onward] / evidence.scale.move.max()
        yield Estimate([WEIGHTS], [], weights, np.zeros(weights.shape, bool), moves)


def at_bounds(evidence: Evidence) -> list[str]:
    """The fields that ran to a bound whole. A floor under one probability of many is routine."""
    return [name for e in estimates_of(evidence) if e.bounded.all() for name in e.names]


def _name(model: Model, parameter: Parameter) -> str:
    unit, field = parameter
    variant = "" if unit.variant is None else f".variants[{unit.variant}]"
    return f"{model.names[unit.regime]}{variant}.{unit.part}.{field}"


def _freedom(value: Array, domain: Domain, scale: Scale) -> tuple[NDArray[np.bool_], Array]:
    if domain.kind == "simplex":
        return _of_probabilities(value, domain.low / len(value))
    if domain.kind == "positive" and value.ndim == 2:
        return _of_covariance(value, domain, scale)
    low, high = scale.bounds(domain, value.shape)
    bounded = (value <= low + _CLOSE * np.abs(low)) | (value >= high - _CLOSE * np.abs(high))
    sizes = value if domain.kind == "positive" else scale.unit(domain, value.shape)
    return bounded, np.diag(np.ravel(sizes))[~np.ravel(bounded)]


def _of_probabilities(probs: Array, floor: float) -> tuple[NDArray[np.bool_], Array]:
    """Each moves at the cost of the largest in its row. A 0 stays 0."""
    rows, free = probs.reshape(-1, probs.shape[-1]), probs > floor * (1 + _CLOSE)
    moves = []
    for row, entry in np.argwhere(free.reshape(rows.shape)):
        if entry != (largest := rows[row].argmax()):
            moves.append(np.zeros(rows.shape))
            moves[-1][row, [entry, largest]] = rows[row, entry], -rows[row, entry]
    return ~free & (probs > 0), np.reshape(moves, (len(moves), probs.size))


def _of_covariance(matrix: Array, domain: Domain, scale: Scale) -> tuple[NDArray[np.bool_], Array]:
    """It is at its bound if it cannot shrink in every direction."""
    smaller = matrix * (1 - 2 * _CLOSE)
    sign, log_volume = np.linalg.slogdet(smaller)
    if sign <= 0 or abs(np.linalg.slogdet(scale.confine(smaller, domain))[1] - log_volume) > _CLOSE:
        return np.ones(matrix.shape, bool), np.empty((0, matrix.size))
    root = np.linalg.cholesky(matrix).T
    halves = [np.outer(root[i], root[j]) for i in range(len(root)) for j in range(i + 1)]
    return np.zeros(matrix.shape, bool), np.array([(half + half.T).ravel() for half in halves])
