"""What a fit was learned from, kept so that it can later say how far to trust the result."""

from dataclasses import dataclass
from typing import Self

from streamhsmm.learning.em import Task
from streamhsmm.learning.expectation import Statistics, expect
from streamhsmm.learning.parameters import Constraints
from streamhsmm.learning.scale import Scale
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory


@dataclass(frozen=True, eq=False)
class Evidence:
    """The model as EM left it, and of its `Task` what can be pickled."""

    model: Model
    sequences: list[PreparedHistory]
    scale: Scale
    constraints: Constraints
    max_run_lengths: int
    catch_all: bool = False
    """Whether the fit's last regime is one."""

    @classmethod
    def of(cls, model: Model, task: Task, catch_all: bool) -> Self:
        constraints = Constraints.parse(model, task.fixed, task.tied)
        return cls(model, task.sequences, task.scale, constraints, task.max_run_lengths, catch_all)

    def expect(self, model: Model) -> Statistics:
        return expect(model, self.max_run_lengths, self.sequences)
