"""A recorded sequence, and what is known about it."""

import dataclasses
import itertools
import math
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
        if self.start is not None or self.end is not None:
            boundary = fields.optional(lambda value: fields.one_of(value, BOUNDARIES, "value"))
            self.check(start=boundary, end=boundary)


class PreparedHistory(NamedTuple):
    """A history, checked against a model and transformed by it, or a bundle of them end to end."""

    values: Array
    labels: NDArray[np.int64] | None
    start: str | None
    end: str | None
    cuts: tuple[int, ...] = ()
    """In a bundle, the first step of each sequence but the first."""

    @property
    def edges(self) -> NDArray[np.int64]:
        """Each sequence's first step, and then the number of steps."""
        return np.array([0, *self.cuts, len(self.values)], np.int64)

    @property
    def longest(self) -> int:
        return int(np.diff(self.edges).max())

    def apart(self) -> Iterator["PreparedHistory"]:
        """Each sequence on its own."""
        for first, stop in itertools.pairwise(self.edges.tolist()):
            known = None if self.labels is None else self.labels[first:stop]
            yield PreparedHistory(self.values[first:stop], known, self.start, self.end)

    def addresses(self, first: int = 0) -> tuple[int, int]:
        """Of the values and the labels from a step on, for a kernel."""
        labelled = 0 if self.labels is None else address_of(self.labels[first:])
        return address_of(self.values[first:]), labelled

    def warming_up(self, warm_up: int) -> NDArray[np.bool_]:
        """Whether each step is among those that only fill its sequence's lags."""
        n, edges = len(self.values), self.edges
        if not warm_up:
            return np.zeros(n, bool)
        present = np.flatnonzero(~np.isnan(self.values).reshape(n, -1).all(axis=1))
        weighed = np.append(present, n).take(
            present.searchsorted(edges[:-1]) + warm_up, mode="clip"
        )
        stops = np.column_stack([np.minimum(weighed, edges[1:]), edges[1:]])
        return np.tile([True, False], len(stops)).repeat(np.diff(stops.ravel(), prepend=0))

    def start_prob(self, model: Model) -> float:
        return {"known": 1.0, "absent": 0.0}.get(self.start or "", model.start)

    def start_log_likelihood(self, model: Model) -> float:
        """Of what is known of the starts, which tells nothing to a model that is sure of them."""
        if not 0 < model.start < 1:
            return 0.0
        known = {"known": model.start, "absent": 1 - model.start}
        return (len(self.cuts) + 1) * math.log(known.get(self.start or "", 1.0))

    def weigh_end(self, model: Model, weights: Array, hazards: Array) -> tuple[Array, Array]:
        """`weights` times P(the end, known or absent): if the segment closes there, and if not.

        Each array is (states, slots), or that for each sequence.
        """
        final = model.chain.final[:, None]
        if self.end == "known":
            if_closed, if_open = 1.0 if model.final is None else final, 0.0
        else:
            if_closed, if_open = 1 - final, 1.0
        closed, still_open = weights * hazards * if_closed, weights * (1 - hazards) * if_open
        if not (closed + still_open).any(axis=(-2, -1)).all():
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
