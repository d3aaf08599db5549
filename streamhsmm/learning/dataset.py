"""The histories that a fit learns from, checked once."""

import dataclasses
import math
import operator
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, labels
from streamhsmm.emissions.support import Support
from streamhsmm.learning.scale import Scale
from streamhsmm.learning.wild import wild_values
from streamhsmm.model import Model, observations, transforms
from streamhsmm.model.model import MAX_REGIMES
from streamhsmm.model.observations import ObservationError
from streamhsmm.smoothing.history import History, PreparedHistory, as_history, prepare

_VALUES_PER_REGIME = 5
_FARTHEST = 1e70  # EM sums fourth powers, so it counts a larger magnitude as this


@dataclass(frozen=True, eq=False)
class Dataset:
    histories: list[History]
    """With arrays for values, and regime indices for labels."""
    transform: str | None
    named: list[str]
    """The regimes that labels name or number."""
    wild: list[NDArray[np.bool_]] | None = None
    """For each history, the transformed values that count as gaps."""

    @classmethod
    def of(
        cls,
        xs: Any,
        sequences: Iterable[Any] | None,
        transform: str | None,
        names: tuple[str, ...] | None,
    ) -> Self:
        if (xs is None) == (sequences is None):
            raise TypeError("give fit either one series, or several as sequences=")
        if isinstance(xs, list | tuple) and xs and _is_longer(xs[0], len(xs)):
            raise ValueError(
                "this looks like several series: give them as sequences=, or vectors as an array"
            )
        if transform is not None:
            with fields.within("transform"):
                fields.one_of(transform, transforms.TRANSFORMS, "transform")
        given = [as_history(each) for each in ([xs] if sequences is None else sequences)]
        listed = [None if h.regimes is None else labels.as_list(h.regimes) for h in given]
        names = names or _names_in([label for each in listed for label in each or []])
        histories, channels = [], None
        for number, (history, regimes) in enumerate(zip(given, listed, strict=True)):
            with _in_sequence(None if sequences is None else number):
                values, named = observations.with_names(history.values)
                values, channels = observations.in_order(values, named, channels)
                values = _checked(values, transform)
            known = labels.indices(regimes, names, len(values))
            histories.append(History(values, known, history.start, history.end))
        if len({history.values.shape[1:] for history in histories if len(history.values)}) > 1:
            raise ValueError("the sequences have different numbers of channels")
        data = cls(histories, transform, list(names))
        if not any(len(h.values) for h in histories) or np.isnan(data.values).all(axis=0).any():
            raise ValueError("too little data: there is no value to fit, at least in one channel")
        return data

    @cached_property
    def all_values(self) -> Array:
        """All the sequences end to end, transformed."""
        return np.concatenate(
            [transforms.apply(self.transform, h.values) for h in self.histories if len(h.values)]
        )

    @cached_property
    def values(self) -> Array:
        """The same, without the wild ones."""
        if self.wild is None:
            return self.all_values
        return np.where(np.concatenate(self.wild), np.nan, self.all_values)

    @property
    def set_aside(self) -> int:
        return sum(int(mask.sum()) for mask in self.wild or [])

    @cached_property
    def labels(self) -> NDArray[np.int64]:
        return np.concatenate(
            [np.full(len(h.values), -1) if h.regimes is None else h.regimes for h in self.histories]
        )

    @property
    def labelled(self) -> bool:
        return bool((self.labels >= 0).any())

    @cached_property
    def observed(self) -> int:
        return int((~np.isnan(self.values).reshape(len(self.values), -1).all(axis=1)).sum())

    @cached_property
    def scale(self) -> Scale:
        return Scale.of(self.values)

    def names(self, count: int) -> list[str]:
        spare = (name for r in range(2 * count) if (name := f"regime_{r}") not in self.named)
        return [*self.named, *spare][:count]

    def without_wild(self, start: Model | None) -> Self:
        """A value whose regime is labelled is never wild."""
        wild = (wild_values(self.all_values, start).T & (self.labels < 0)).T
        ends = np.cumsum([len(history.values) for history in self.histories])
        return dataclasses.replace(self, wild=np.split(wild, ends[:-1])) if wild.any() else self

    def head(self, share: float) -> Self:
        """The first part of every sequence."""

        def cut(history: History) -> History:
            n = math.ceil(share * len(history.values))
            known = None if history.regimes is None else history.regimes[:n]
            return History(history.values[:n], known, history.start)

        wild = self.wild and [mask[: math.ceil(share * len(mask))] for mask in self.wild]
        return dataclasses.replace(self, histories=list(map(cut, self.histories)), wild=wild)

    def require(self, model: Model, warm: bool) -> None:
        count = len(model.regimes)
        each = max(_VALUES_PER_REGIME, model.regimes[0].duration.minimum)
        needed = model.chain.warm_up + (_VALUES_PER_REGIME if warm else each * count)
        if self.observed < needed:
            found = f"{self.observed} value{'s' * (self.observed != 1)}"
            wanted = f"{count} regimes need" if count > 1 else "1 regime needs"
            raise ValueError(f"too little data: {found}, and {wanted} at least {needed}")

    def check_support(self, support: Support) -> None:
        for number, history in enumerate(self.histories):
            with _in_sequence(number if len(self.histories) > 1 else None):
                observations.check_support(history.values, support)

    def with_boundaries(self, model: Model) -> Model:
        """Give a new model the `start` and `final` that these histories can teach."""
        doubted = any(h.start in ("absent", "unknown") for h in self.histories)
        ends = any(h.end == "known" for h in self.histories)
        final = (0.1,) * len(model.regimes) if ends else None
        return dataclasses.replace(model, start=0.5 if doubted else 1.0, final=final)

    def series_for(self, model: Model) -> list[PreparedHistory]:
        prepared = []
        for number, history in enumerate(self.histories):
            with _in_sequence(number if len(self.histories) > 1 else None):
                series = prepare(dataclasses.replace(history, regimes=None), model)
            if self.wild:
                wild = self.wild[number].reshape(series.values.shape)
                series = series._replace(values=np.where(wild, np.nan, series.values))
            prepared.append(series._replace(labels=history.regimes))
        return [series for series in prepared if len(series.values)]


@contextmanager
def _in_sequence(number: int | None) -> Iterator[None]:
    try:
        yield
    except ObservationError as error:
        raise ObservationError(error.problem, error.position, number) from None


def _is_longer(first: Any, count: int) -> bool:
    """Whether a list's first item is more like a series than like one of `count` vectors."""
    return isinstance(first, History) or operator.length_hint(first) > max(count, 10)


def _checked(values: Array, transform: str | None) -> Array:
    observations.check_values(values, transform)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    return values.clip(-_FARTHEST, _FARTHEST)


def _names_in(given: list[Any]) -> tuple[str, ...]:
    known = [label for label in dict.fromkeys(given) if not labels.is_unknown(label)]
    if all(isinstance(label, str) for label in known):
        return tuple(known)
    with fields.within("regimes"):
        return tuple(
            f"regime_{r}" for r in range(1 + max(map(fields.whole(0, MAX_REGIMES - 1), known)))
        )
