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
from streamhsmm.model.default import takes_any_shape, with_shape

BOUNDARIES = ("known", "absent", "unknown")


@dataclass(frozen=True, eq=False)
class History(fields.Checked):
    """Observations with more known about them (Jarrad 2017). It goes wherever a series does.

    Parameters
    ----------
    values
        The series.
    regimes
        A name or an index for each step, and None where the regime is not known. In a new fit
        these labels name the regimes.
    start
        "known" if the first value starts the stream, and "absent" if the stream was joined later.
        With "unknown" or None, either is as likely as the model's `start` says.
    end
        "known" if the last value ends the stream, and "absent" if the stream went on. With
        "unknown" or None, nothing is assumed.

    Examples
    --------
    >>> import numpy as np
    >>> import streamhsmm as sh
    >>> xs = np.random.default_rng(0).normal(size=400) + 8 * (np.arange(400) // 100 % 2)
    >>> labels = ["idle"] * 10 + [None] * 380 + ["busy"] * 10
    >>> fitted = sh.fit(sh.History(xs, labels))
    >>> {regime.name: round(regime.level) for regime in fitted.regimes} == {"idle": 0, "busy": 8}
    True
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

    def weigh_end(self, model: Model, weights: Array, hazards: Array) -> tuple[Array, Array]:
        """`weights` times P(the end, known or absent): if the segment closes there, and if not.

        Each array has a row for each state.
        """
        final = model.chain.final[:, None]
        if self.end == "known":
            if_closed, if_open = 1.0 if model.final is None else final, 0.0
        else:
            if_closed, if_open = 1 - final, 1.0
        closed, still_open = weights * hazards * if_closed, weights * (1 - hazards) * if_open
        if not closed.any() and not still_open.any():
            raise ValueError(f"under this model the series' end cannot be {self.end}")
        return closed, still_open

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
    if not takes_any_shape(model):
        return model
    return with_shape(model, observations.as_array(xs).shape[1:])


def prepare(history: History, model: Model) -> PreparedHistory:
    values = observations.for_model(observations.as_array(history.values), model)
    known = labels.indices(history.regimes, model.names, len(values))
    if history.start == "absent" and any(
        state.emission.looks_ahead for state in model.chain.states
    ):
        raise ValueError("this model needs a segment's whole length, so the start cannot be absent")
    values = model.transformed(values).clip(-LARGEST, LARGEST)
    return PreparedHistory(np.ascontiguousarray(values), known, history.start, history.end)
