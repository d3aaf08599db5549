"""Standard errors, from the observed information.

The log-likelihood has the same slope as the expected complete log-likelihood (Fisher's identity).
So one E-step gives the whole score, and the differences between scores give the information. That
takes two E-steps for each parameter, and pruning disturbs the score far less than the likelihood.

The steps are taken along axes in which the complete information is the identity. Units then play
no part, and each eigenvalue is the share of that information which the history really holds.
"""

import dataclasses

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.learning import logistic
from streamhsmm.learning.ascent import derivatives
from streamhsmm.learning.estimates import TRANSITIONS, Estimate, estimates_of
from streamhsmm.learning.evidence import Evidence
from streamhsmm.learning.objective import Objective
from streamhsmm.learning.parameters import Parameter, laws_of, with_laws, with_values
from streamhsmm.learning.transitions import transition_counts
from streamhsmm.model import Model
from streamhsmm.model.switching import Logistic

MAX_PARAMETERS = 500  # the time grows as the square

_STEP = 0.3  # between scores, in the standard errors that known regimes would give
_NUDGE = 1e-3  # likewise, for a slope
_WHITENINGS = 3  # each mends up to six digits of ill conditioning
_LEAST_SHARE = 1e-4  # of the complete information; less cannot be told from none
_MOST_FLAT = 0.1  # an entry is undetermined if flat axes add more than this to its variance


class _Likelihood:
    """The expected complete log-likelihood, under the posterior of one model."""

    def __init__(self, model: Model, evidence: Evidence) -> None:
        self.model, self.found = model, evidence.expect(model)
        self.objective = Objective(model, self.found)
        self.counts = transition_counts(model, self.found)

    def at(self, estimates: list[Estimate], values: list[Array]) -> float:
        """The terms that these estimates bear on. Impossible values give -inf."""
        if estimates[0].group:
            changes = _changes(estimates, values)
            units = dict.fromkeys(unit for unit, _ in changes)
            return self.objective.at(changes, units, self.objective.sums)
        if isinstance(self.model.switching, Logistic):
            candidate = Logistic(values[0].tolist())
            return logistic.expected_log_likelihood(
                self.model.switching, self.found.switches, candidate
            )
        seen = self.counts > 0
        if values[0].min() < 0:
            return -np.inf
        return float(self.counts[seen] @ np.log(values[0][seen]))


class _Block:
    """Estimates whose complete information is whitened together, since they share a law."""

    def __init__(self, estimates: list[Estimate], likelihood: _Likelihood) -> None:
        from scipy.linalg import block_diag

        self.estimates = estimates
        self.centre = np.concatenate([estimate.value.ravel() for estimate in estimates])
        self.axes: Array = block_diag(*(estimate.moves for estimate in estimates))
        for _ in range(_WHITENINGS):
            self._whiten(likelihood)
        for axis in self.axes:  # a parameter with little evidence may lie near an impossible value
            while not np.isfinite([self._at(likelihood, k * _STEP * axis) for k in (3, -3)]).all():
                axis /= 2

    def split(self, entries: Array) -> list[Array]:
        ends = np.cumsum([estimate.value.size for estimate in self.estimates])[:-1]
        pieces = zip(np.split(entries, ends), self.estimates, strict=True)
        return [piece.reshape(estimate.value.shape) for piece, estimate in pieces]

    def moved(self, model: Model, shift: Array) -> Model:
        values, name = self.split(self.centre + shift), self.estimates[0].names[0]
        if self.estimates[0].group:
            return with_laws(model, with_values(laws_of(model), _changes(self.estimates, values)))
        if name == TRANSITIONS:
            return dataclasses.replace(model, transitions=values[0].tolist())
        return dataclasses.replace(model, switching=Logistic(values[0].tolist()))

    def score(self, likelihood: _Likelihood, shift: Array) -> Array:
        """One-sided, since its error is the same in both scores of a difference."""
        nudged = [self._at(likelihood, shift + _NUDGE * axis) for axis in self.axes]
        slopes: Array = (np.array(nudged) - self._at(likelihood, shift)) / _NUDGE
        return slopes

    def _at(self, likelihood: _Likelihood, shift: Array) -> float:
        return likelihood.at(self.estimates, self.split(self.centre + shift))

    def _whiten(self, likelihood: _Likelihood) -> None:
        origin = np.zeros(len(self.axes))
        curvature = derivatives(lambda point: self._at(likelihood, point @ self.axes), origin)[1]
        if np.isfinite(curvature).all():
            values, vectors = np.linalg.eigh(curvature)
            values = np.abs(values).clip(min=1e-6 * max(np.abs(values).max(), 1))
            self.axes = (vectors / np.sqrt(values)).T @ self.axes


def standard_errors(evidence: Evidence) -> dict[str, tuple[Array, Array]]:
    """Each estimated field's value and error: NaN at a bound, and infinite if undetermined."""
    likelihood = _Likelihood(evidence.model, evidence)
    estimates = [e for e in estimates_of(evidence) if _was_learned(e, likelihood)]
    if (count := sum(len(estimate.moves) for estimate in estimates)) > MAX_PARAMETERS:
        raise ValueError(
            f"standard errors take at most {MAX_PARAMETERS} free parameters, and this fit has "
            f"{count:,}: hold some with fixed="
        )
    together: dict[object, list[Estimate]] = {}
    for estimate in filter(lambda estimate: len(estimate.moves), estimates):
        units = {unit for unit, _ in estimate.group}
        key = "tied" if len(units) > 1 else units.pop() if units else estimate.names[0]
        together.setdefault(key, []).append(estimate)
    with np.errstate(all="ignore"):
        blocks = [_Block(members, likelihood) for members in together.values()]
        errors = _errors(blocks, _curvature(evidence, blocks)) if blocks else {}
    found: dict[str, tuple[Array, Array]] = {}
    for estimate in estimates:
        error = np.where(estimate.bounded, np.nan, errors.get(estimate.names[0], 0.0))
        found |= dict.fromkeys(estimate.names, (estimate.value, error))
    return found


def _was_learned(estimate: Estimate, likelihood: _Likelihood) -> bool:
    """Not a law that the history never met, nor a state space's start from too few starts."""
    if not estimate.group:
        return True
    if likelihood.objective.weight(estimate.group) < 1:
        return False
    if not len(estimate.moves):
        return True
    nudged = estimate.value + _NUDGE * estimate.moves.sum(axis=0).reshape(estimate.value.shape)
    return likelihood.at([estimate], [nudged]) != likelihood.at([estimate], [estimate.value])


def _changes(estimates: list[Estimate], values: list[Array]) -> dict[Parameter, Array]:
    return {p: value for e, value in zip(estimates, values, strict=True) for p in e.group}


def _curvature(evidence: Evidence, blocks: list[_Block]) -> Array:
    """Of the log-likelihood: a row for how the score changes along each axis."""

    def score(block: _Block, shift: Array) -> Array:
        likelihood = _Likelihood(block.moved(evidence.model, shift), evidence)
        return np.concatenate(
            [b.score(likelihood, shift if b is block else 0 * b.centre) for b in blocks]
        )

    steps = [(block, _STEP * axis) for block in blocks for axis in block.axes]
    return np.array([score(b, step) - score(b, -step) for b, step in steps]) / (2 * _STEP)


def _errors(blocks: list[_Block], curvature: Array) -> dict[str, Array]:
    """An axis is flat if its information is within the error that the asymmetry shows."""
    curvature = np.nan_to_num(curvature, nan=0, posinf=0, neginf=0)
    shares, vectors = np.linalg.eigh(-(curvature + curvature.T) / 2)
    noise = np.linalg.norm((curvature - curvature.T) / 2 @ vectors, axis=0) + _LEAST_SHARE
    flat, deviations = shares < noise, vectors / np.sqrt(np.maximum(shares, noise))
    ends = np.cumsum([len(block.axes) for block in blocks])[:-1]
    errors: dict[str, Array] = {}
    for block, own in zip(blocks, np.split(deviations, ends), strict=True):
        squares = (block.axes.T @ own) ** 2
        known, unknown = squares[:, ~flat].sum(axis=1), squares[:, flat].sum(axis=1)
        pieces = block.split(np.where(unknown > _MOST_FLAT * known, np.inf, np.sqrt(known)))
        errors |= {e.names[0]: piece for e, piece in zip(block.estimates, pieces, strict=True)}
    return errors
