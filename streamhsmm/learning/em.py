"""One run of expectation-maximisation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhsmm.learning import transitions
from streamhsmm.learning.expectation import Statistics, expect
from streamhsmm.learning.maximisation import maximise
from streamhsmm.learning.parameters import Constraints, Parameter, laws_of, with_laws, with_values
from streamhsmm.learning.scale import Scale
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory


@dataclass(frozen=True)
class Task:
    """What all the runs of one fit share."""

    sequences: list[PreparedHistory]
    scale: Scale
    fixed: Iterable[str]
    tied: Iterable[str]
    max_run_lengths: int
    least_gain: float
    map: Callable[..., Iterable[Any]]
    tick: Callable[[], object]
    """Called after each iteration."""

    def expect(self, model: Model) -> Statistics:
        return expect(model, self.max_run_lengths, self.sequences, self.map)


class Run:
    """`found` is always the expectation under `model`."""

    def __init__(self, task: Task, start: Model, warm: bool) -> None:
        self.task = task
        self.constraints = Constraints.parse(start, task.fixed, task.tied)
        self.model = _with_ties_met(start, self.constraints)
        self.start = self.model if warm else None
        self.found = task.expect(self.model)
        self.log_likelihoods: list[float] = []
        self.converged = False

    @property
    def objective(self) -> float:
        """What EM climbs: the log-likelihood, plus the log prior of any field on a grid."""
        priors = sum(law.log_prior() for law in laws_of(self.model).values())
        return float(self.found.log_likelihood + priors + transitions.log_prior(self.model))

    def iterate(self, until: int) -> "Run":
        """Go on until there have been this many iterations in all, or the gain is too small."""
        task = self.task
        while len(self.log_likelihoods) < until and not self.converged:
            before, last = self.objective, (self.model, self.found)
            self.model = maximise(self.model, self.found, self.constraints, task.scale, self.start)
            self.found = task.expect(self.model)
            self.converged = task.least_gain > 0 and self.objective - before < task.least_gain
            if self.converged and self.objective < before:  # which pruning makes possible
                self.model, self.found = last
            self.log_likelihoods.append(self.found.log_likelihood)
            task.tick()
        return self


def _with_ties_met(model: Model, constraints: Constraints) -> Model:
    laws = laws_of(model)
    values: dict[Parameter, Any] = {}
    for group in constraints.groups:
        held = [getattr(laws[unit], name) for unit, name in group]
        if len(set(held)) > 1:
            values |= dict.fromkeys(group, np.mean(held, axis=0))
    return with_laws(model, with_values(laws, values)) if values else model
