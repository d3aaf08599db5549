"""The expected complete log-likelihood of emissions and durations, which the M-step climbs."""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import ModelError
from streamhsmm.learning.expectation import Statistics
from streamhsmm.learning.parameters import (
    Group,
    Laws,
    Parameter,
    Unit,
    laws_of,
    unit_of,
    with_values,
)
from streamhsmm.model import Model
from streamhsmm.smoothing.posterior import add_padded


class Objective:
    """Judges changes to `laws`, given what was `found` under the model."""

    def __init__(self, model: Model, found: Statistics) -> None:
        self.states, self.found = model.chain.states, found
        self.before = self.laws = laws_of(model)
        self.members: dict[Unit, list[int]] = {unit: [] for unit in self.laws}
        for s, state in enumerate(self.states):
            for part in "emission", "duration":
                self.members[unit_of(state, part)].append(s)
        self.sums = {
            unit: reduce(add_padded, (getattr(found, f"{unit.part}s")[s] for s in members))
            for unit, members in self.members.items()
            if members
        }

    def weight(self, group: Group) -> float:
        """The expected steps under the group's laws."""
        return float(sum(self.found.steps[self.members[unit]].sum() for unit, _ in group))

    def at(
        self, values: dict[Parameter, Array], units: Iterable[Unit], sums: dict[Unit, Array]
    ) -> float:
        """The terms of these units, with these values. Impossible values give -inf."""
        try:
            laws = with_values(self.laws, values)
            score = self._ahead(laws)
        except ModelError:
            return -np.inf
        with np.errstate(all="ignore"):
            for unit in units:
                if (
                    unit in sums
                    and sums[unit].ndim
                    and not getattr(laws[unit], "looks_ahead", False)
                ):
                    score += self.before[unit].expected_log_likelihood(sums[unit], laws[unit])
        return score if np.isfinite(score) else -np.inf

    def _ahead(self, laws: Laws) -> float:
        """The terms of emissions that also depend on the next regime's."""
        score = 0.0
        for state, sums in zip(self.states, self.found.emissions, strict=True):
            if state.following is not None and state.emission.looks_ahead:
                following = laws[Unit("emission", state.following, None)]
                hazards = laws[unit_of(state, "duration")].hazards
                candidate = laws[unit_of(state, "emission")].towards(following, hazards)
                score += state.emission.expected_log_likelihood(sums, candidate)
        return score
