"""A recorded sequence, and what is known about it."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, labels
from streamhsmm.checks.fields import LARGEST
from streamhsmm.compiled.pointers import address_of
from streamhsmm.model import Model, observations
from streamhsmm.model.default import default_model, is_default

BOUNDARIES = ("known", "absent", "unknown")


@dataclass(frozen=True, eq=False)
class History(fields.Checked):
    """Observations with more known about them (Jarrad 2017). It goes wherever a series does.

    `regimes` gives a name or an index for each step, and None where the regime is not known.
    `start` is "known" if the first value starts the stream, "absent" if the stream was joined
    later, and otherwise as likely as the model's `start` says. `end` is "known" if the last value
    ends the stream, "absent" if the stream went on, and otherwise says nothing.
    """

    values: Any
    regimes: Any = None
    start: str | None = None
    end: str | None = None

    def __post_init__(self) -> None:
        boundary = fields.optional(lambda value: fields.one_of(value, BOUNDARIES, "value"))
        self.check(start=boundary, end=boundary)


class PreparedHistory(NamedTuple):
    """A history, checked against a model and transformed by it."""

    values: Array
    labels: NDArray[np.int64] | None
    start: str | None
    end: str | None

    def addresses(self, first: int = 0) -> tuple[int, int]:
        """Of the values and the labels from a step on, for a kernel."""
        labelled = 0 if self.labels is None else address_of(self.labels[first:])
        return address_of(self.values[first:]), labelled

    def weighed_from(self, warm_up: int) -> int:
        """The first step after those that only fill the lags."""
        if not warm_up:
            return 0
        present = np.flatnonzero(~np.isnan(self.values).reshape(len(self.values), -1).all(axis=1))
        return int(present[warm_up]) if len(present) > warm_up else len(self.values)

    def start_prob(self, model: Model) -> float:
        return {"known": 1.0, "absent": 0.0}.get(self.start or "", model.start)

    def start_likelihood(self, model: Model) -> float:
        """P(what is known of the start). A model that is sure of starts learns nothing from one."""
        known = {"known": model.start, "absent": 1 - model.start}
        return known.get(self.start or "", 1.0) if 0 < model.start < 1 else 1.0

    def end_likelihoods(self, model: Model) -> tuple[Array, float]:
        """P(what is known of the end): for each state if its segment ends there, then if not."""
        final = model.chain.final
        if self.end == "known":
            return (np.ones_like(final) if model.final is None else final), 0.0
        return (1 - final if self.end == "absent" else np.zeros_like(final)), 1.0

    @property
    def end_is_open(self) -> bool:
        return self.end in (None, "unknown")


def as_history(xs: Any) -> History:
    """With values that can be read more than once."""
    history = xs if isinstance(xs, History) else History(xs)
    if isinstance(history.values, Iterator):
        return dataclasses.replace(history, values=list(history.values))
    return history


def with_channels_of(model: Model, xs: Any) -> Model:
    """The default model takes its channels from the data, as in a detector."""
    return default_model(observations.as_array(xs).shape[1:]) if is_default(model) else model


def prepare(history: History, model: Model) -> PreparedHistory:
    values = observations.for_model(observations.as_array(history.values), model)
    known = labels.indices(history.regimes, model.names, len(values))
    if history.start == "absent" and any(
        state.emission.looks_ahead for state in model.chain.states
    ):
        raise ValueError("this model needs a segment's whole length, so the start cannot be absent")
    values = model.transformed(values).clip(-LARGEST, LARGEST)
    return PreparedHistory(np.ascontiguousarray(values), known, history.start, history.end)
