"""Follow the features of river's dictionaries, each as a series or together as channels."""

import math
import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.checks.fields import shown
from streamhsmm.detector.results import Step
from streamhsmm.model import Model
from streamhsmm.model.observations import ObservationError
from streamhsmm.river.estimator import Estimator, with_parameters
from streamhsmm.river.series import Series

Names = tuple[Hashable, ...]


class Reading(NamedTuple):
    """What a dictionary holds for one series, and the step that learning it would give."""

    names: Names
    series: Series
    value: Any
    step: Step


@with_parameters
class FeatureEstimator(Estimator):
    """What the estimators that take dictionaries share: `on`, and how they learn."""

    _: KW_ONLY
    on: str | int | Sequence[str | int] | None = None

    def _start(self) -> None:
        self._series: dict[Names, Series] = {}
        self._reconfigure(model_changed=False)

    def _reconfigure(self, model_changed: bool) -> None:
        self._options, self._names = self._checked_options(), _checked_names(self.on, self.model)
        followed: set[Names]
        if self._names is None:
            followed = {names for names in self._series if len(names) == 1}
        else:
            followed = {names for names, _ in self._values({})}
        self._series = {names: each for names, each in self._series.items() if names in followed}
        for series in self._series.values():
            series.reconfigure(self._options, model_changed)

    def _learn(self, x: Mapping[Hashable, Any]) -> None:
        # Every feature is read before any is learned, so that a refused one changes nothing.
        with self._lock:
            for names, series, value, _ in self._read(x):
                self._series.setdefault(names, series).update(value)

    def _read(self, x: Mapping[Hashable, Any]) -> list[Reading]:
        readings = []
        for names, value in self._values(x):
            series = self._series.get(names) or Series(self._options)
            try:
                readings.append(Reading(names, series, value, series.detector.peek(value)))
            except ObservationError as error:
                error.add_note(f"in the feature {', '.join(map(shown, names))}")
                raise
        return readings

    def _values(self, x: Mapping[Hashable, Any]) -> Iterator[tuple[Names, Any]]:
        if self._names is None:
            for name, value in x.items():
                # A None is a gap in a known series, but could be the first of a text feature.
                if isinstance(value, numbers.Number | np.bool_) or (name,) in self._series:
                    yield (name,), value
        elif self._options.model is not None and self._options.model.shape:
            yield self._names, [x.get(name) for name in self._names]
        else:
            for name in self._names:
                yield (name,), x.get(name)


def _checked_names(on: Any, model: Model | None) -> Names | None:
    names = None if on is None else (on,) if isinstance(on, str | int) else tuple(on)
    if names is not None and not 0 < len(set(names)) == len(names):
        raise ValueError(f"on must name at least one feature, and none twice, not {shown(on)}")
    if model is not None and model.shape and len(names or ()) != math.prod(model.shape):
        raise ValueError(
            f"on must list a feature for each of the model's {model.shape[0]} channels, "
            f"not {shown(on)}"
        )
    return names
