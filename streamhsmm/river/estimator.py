"""What the estimators share: parameters that can be changed as they run, a lock, and copying."""

import abc
import copy
import dataclasses
import threading
from collections.abc import Mapping
from typing import Any, Self, TypeVar, dataclass_transform

from river import base

from streamhsmm.detector import Detector
from streamhsmm.model import Model
from streamhsmm.river.series import Options, Series

Class = TypeVar("Class", bound=type)


class _Parameter:
    """Passes an assignment on to the estimator. With no `__get__`, reading stays quick."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, estimator: "Estimator", value: object) -> None:
        if "_lock" in vars(estimator):
            estimator._change({self._name: value})
        else:  # by the constructor
            vars(estimator)[self._name] = value


@dataclass_transform(eq_default=False)
def with_parameters(cls: Class) -> Class:
    """Give a class the constructor of a dataclass, and make each of its fields a `_Parameter`."""
    for field in dataclasses.fields(dataclasses.dataclass(eq=False, repr=False)(cls)):
        setattr(cls, field.name, _Parameter(field.name))
    return cls


@with_parameters
class Estimator(base.Estimator):
    """Each public method of a subclass holds `_lock`."""

    model: Model | None = None
    _: dataclasses.KW_ONLY
    refit_every: int | None = None
    window_size: int = 1000
    max_run_lengths: int = 16
    learn: bool = False
    max_regimes: int = 12

    def __post_init__(self) -> None:
        super().__init__()
        self._start()
        self._lock = threading.RLock()

    @abc.abstractmethod
    def _start(self) -> None:
        """Check the parameters, and begin with nothing learned."""

    @abc.abstractmethod
    def _reconfigure(self, model_changed: bool) -> None:
        """Check the parameters, and go on under them with what has been learned."""

    def _checked_options(self) -> Options:
        shared = self.model, self.refit_every, self.window_size, self.max_run_lengths
        return Options(*shared, learn=self.learn, max_regimes=self.max_regimes)

    @property
    def _mutable_attributes(self) -> set[str]:
        return self._parameter_names()

    def mutate(self, new_attrs: dict[str, Any]) -> None:
        """Change parameters, and keep what has been learned. If one is refused, none changes.

        Parameters
        ----------
        new_attrs
            New values by name. Assigning to a parameter does the same for one.
        """
        own = {name: new_attrs[name] for name in new_attrs.keys() & self._parameter_names()}
        super().mutate({name: value for name, value in new_attrs.items() if name not in own})
        self._change(own)

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """Make another estimator with the same parameters.

        Parameters
        ----------
        new_params
            Values, by name, for those that should differ.
        include_attributes
            Whether it also starts from what this one has learned.

        Returns
        -------
        The new estimator, which shares nothing with this one.
        """
        with self._lock:
            fresh = super().clone(new_params)  # which refuses a name that is not a parameter
            if not include_attributes:
                return fresh
            clone = copy.deepcopy(self)
        clone._change(new_params or {})
        return clone

    def __getstate__(self) -> dict[str, Any]:
        """Copies, since another thread may go on learning while they are pickled."""
        with self._lock:
            return {name: _detached(value) for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the parameters that were added since.
        vars(self).update({field.name: field.default for field in dataclasses.fields(self)})
        vars(self).update(state, _lock=threading.RLock())

    def _parameter_names(self) -> set[str]:
        return {field.name for field in dataclasses.fields(self)}

    def _change(self, changes: Mapping[str, Any]) -> None:
        with self._lock:
            model_changed = changes.get("model", self.model) != self.model
            # A copy goes first, so that a refusal finds this estimator untouched.
            for estimator in (copy.copy(self), self) if changes else ():
                vars(estimator).update(changes)
                estimator._reconfigure(model_changed)


def _detached(value: Any) -> Any:
    if type(value) is dict:
        return {key: _detached(entry) for key, entry in value.items()}
    return copy.copy(value) if isinstance(value, Series | Detector | list) else value
