"""The M-step for emissions and durations.

A change is kept only if it raises the expected complete log-likelihood. So floors, ties and priors
can steer EM, but cannot make it lower the likelihood.
"""

import itertools
import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.learnable import Domain
from streamhsmm.durations.hazards import Hazards
from streamhsmm.learning.ascent import ascend
from streamhsmm.learning.expectation import Statistics
from streamhsmm.learning.objective import Objective
from streamhsmm.learning.parameters import (
    Constraints,
    Group,
    Parameter,
    Unit,
    laws_of,
    with_laws,
    with_values,
)
from streamhsmm.learning.scale import Scale
from streamhsmm.learning.transitions import maximise_chain
from streamhsmm.model import Model
from streamhsmm.smoothing.posterior import add_padded

_LEAST_STEPS = 1.0  # a law with fewer expected steps keeps its parameters
_LEAST_CLAIMED = 5  # and in a warm start, a regime that clearly holds at fewer
_PRIOR_SEGMENTS = 0.1  # at half and at twice the law's mean length


def maximise(
    model: Model,
    found: Statistics,
    constraints: Constraints,
    scale: Scale,
    start: Model | None,
) -> Model:
    """`start` is the user's model in a warm start. It centres the priors, if there is one."""
    step = _Step(model, found, scale, start or model)
    states = model.chain.states
    idle = {
        state.regime
        for state, n in zip(states, found.claimed, strict=True)
        if start and n < _LEAST_CLAIMED
    }
    groups = [
        group
        for group in constraints.groups
        if step.weight(group) >= _LEAST_STEPS and not all(unit.regime in idle for unit, _ in group)
    ]
    alone = [group[0] for group in groups if len(group) == 1]
    for unit in dict.fromkeys(unit for unit, _ in alone):
        step.improve([[parameter] for parameter in alone if parameter[0] == unit])
    if tied := [group for group in groups if len(group) > 1]:
        step.improve(tied, polish=True)
    return with_laws(model, step.laws, **maximise_chain(model, found, constraints.chain, idle))


class _Step(Objective):
    """The laws found so far."""

    def __init__(self, model: Model, found: Statistics, scale: Scale, start: Model) -> None:
        super().__init__(model, found)
        self.scale = scale
        self.with_priors = self.sums | {
            unit: add_padded(self.sums[unit], _prior_sums(law.hazards, self.weight([(unit, "")])))
            for unit, law in laws_of(start).items()
            if unit.part == "duration" and unit in self.sums
        }

    def improve(self, groups: list[Group], polish: bool = False) -> None:
        """Try the closed forms, and climb what has none. For a tie they are only a first try."""
        units = list(dict.fromkeys(unit for group in groups for unit, _ in group))
        best = {
            unit: self._closed_form(unit, groups) for unit in units if self.weight([(unit, "")]) > 0
        }
        values: dict[Parameter, Array] = {}
        climbed = []
        for group in groups:
            known = [p for p in group if p[1] in best.get(p[0], {})]
            if known:
                weights = [self.weight([parameter]) for parameter in known]
                mean = np.average([best[unit][name] for unit, name in known], 0, weights)
                values |= dict.fromkeys(group, self.scale.confine(mean, self._domain(group)))
            if (polish or not known) and self._can_climb(group):
                climbed.append(group)
        if not self._accept(values, units):
            climbed = [group for group in groups if self._can_climb(group)]
        if climbed:
            self._accept(self._climb(climbed, units), units)

    def _closed_form(self, unit: Unit, groups: list[Group]) -> dict[str, Array]:
        law = self.before[unit]
        free = {name for group in groups for owner, name in group if owner == unit}
        with np.errstate(all="ignore"):
            best = law.maximise(self.with_priors[unit], law.learned.keys() - free)
        return {name: value for name, value in best.items() if np.isfinite(value).all()}

    def _accept(self, values: dict[Parameter, Array], units: list[Unit]) -> bool:
        better = not values or self.at(values, units, self.sums) >= self.at({}, units, self.sums)
        if better:
            self.laws = with_values(self.laws, values)
        return better

    def _domain(self, group: Group) -> Domain:
        unit, name = group[0]
        domain: Domain = self.laws[unit].learned[name]
        return domain

    def _value(self, group: Group) -> Array:
        unit, name = group[0]
        return np.asarray(getattr(self.laws[unit], name), dtype=float)

    def _can_climb(self, group: Group) -> bool:
        return self._domain(group).kind != "simplex" and self._value(group).ndim < 2

    def _climb(self, groups: list[Group], units: list[Unit]) -> dict[Parameter, Array]:
        """In coordinates that are logarithms, or else multiples of the data's scale."""
        start = np.concatenate([self._value(group).ravel() for group in groups])
        shapes = [self._value(group).shape for group in groups]
        described = [
            (self._domain(group), shape) for group, shape in zip(groups, shapes, strict=True)
        ]
        logarithmic = np.concatenate(
            [np.full(shape, d.kind == "positive").ravel() for d, shape in described]
        )
        unit = np.concatenate([self.scale.unit(*pair).ravel() for pair in described])
        low, high = (
            np.concatenate([self.scale.bounds(*pair)[end].ravel() for pair in described])
            for end in (0, 1)
        )
        edges = itertools.accumulate(map(math.prod, shapes), initial=0)
        places = list(itertools.starmap(slice, itertools.pairwise(edges)))

        def to_point(values: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.where(logarithmic, np.log(values / start), (values - start) / unit)

        def to_values(point: Array) -> dict[Parameter, Array]:
            flat = np.where(logarithmic, start * np.exp(point * logarithmic), start + point * unit)
            flat, pieces = flat.clip(low, high), zip(groups, places, shapes, strict=True)
            return {p: flat[place].reshape(shape) for group, place, shape in pieces for p in group}

        def score(point: Array) -> float:
            return self.at(to_values(point) if point.any() else {}, units, self.with_priors)

        with np.errstate(invalid="ignore"):
            bounds = to_point(low), to_point(high)
            origin = np.zeros(len(start)).clip(*bounds)
            return to_values(ascend(score, origin, *bounds, np.where(logarithmic, 1.5, np.inf)))


def _prior_sums(hazards: Hazards, steps: float) -> Array:
    """A weak prior, as if parts of two segments had been seen, one short and one long."""
    mean = min(hazards.mean, max(steps, 1), 1e5)
    lengths = np.array([max(round(mean / 2), hazards.minimum), round(2 * mean)])
    lengths = np.minimum(lengths, len(hazards.survival(int(lengths.max()))))
    ended = np.bincount(lengths - 1) * _PRIOR_SEGMENTS
    return np.array([ended, ended.sum() - ended.cumsum()])
