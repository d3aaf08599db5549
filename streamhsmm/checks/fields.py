"""Checked fields: what emissions and durations share as parts of a model file."""

import dataclasses
import difflib
import numbers
import reprlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

Value = TypeVar("Value")
Vector = tuple[float, ...]
Matrix = tuple[Vector, ...]

LARGEST = 1e150
"""The largest magnitude that kernels compute with, so that its square is finite."""

MAX_CHANNELS = 256
MAX_ITEMS = 1 << 22


class ModelError(ValueError):
    """A model, or an argument that is checked like one of its fields, is invalid.

    Parameters
    ----------
    problem
        What is wrong.
    place
        Which field it is, as in "regimes[1].emission.variance".

    Examples
    --------
    >>> import streamhsmm as sh
    >>> try:
    ...     sh.Model.local_trend(noise=-1)
    ... except sh.ModelError as error:
    ...     error.place, error.problem
    ('noise', 'must be positive, not -1')
    """

    def __init__(self, problem: str, place: str = "") -> None:
        super().__init__(problem, place)
        self.problem, self.place = problem, place

    def __str__(self) -> str:
        return f"{self.place}: {self.problem}" if self.place else self.problem


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place` in front of the place of any `ModelError` raised inside."""
    try:
        yield
    except ModelError as error:
        dot = "." if error.place and not error.place.startswith("[") else ""
        raise ModelError(error.problem, f"{place}{dot}{error.place}") from None


def shown(value: object) -> str:
    """A short one-line form of a user's value, for a message."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, int) and value.bit_length() > 1000:
        return "a huge integer"
    return reprlib.repr(value)


def real(value: object) -> float:
    """Check that a field is a finite number.

    Parameters
    ----------
    value
        What a model file gave. A `ModelError` says why it will not do.

    Returns
    -------
    It, as a float.

    Examples
    --------
    >>> real(-2)
    -2.0
    """
    if type(value) is float and -LARGEST <= value <= LARGEST:  # EM checks thousands an iteration
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"must be a number, not {shown(value)}")
    if not -LARGEST <= (value if isinstance(value, int) else float(value)) <= LARGEST:
        raise ModelError(f"must be finite and within ±{LARGEST:g}, not {shown(value)}")
    return float(value)


def positive(value: object) -> float:
    """Check that a field is a finite number above 0.

    Parameters
    ----------
    value
        What a model file gave. A `ModelError` says why it will not do.

    Returns
    -------
    It, as a float.

    Examples
    --------
    >>> positive(2)
    2.0
    """
    number = real(value)
    if number <= 0:
        raise ModelError(f"must be positive, not {shown(value)}")
    if number < 1 / LARGEST:
        raise ModelError(f"must be at least {1 / LARGEST:g}, not {shown(value)}")
    return number


def between(low: float, high: float) -> Callable[[object], float]:
    """Make a check that a field is a number in an interval.

    Parameters
    ----------
    low, high
        The ends of the interval, which belong to it.

    Returns
    -------
    A function that gives the field as a float, or raises a `ModelError`.

    Examples
    --------
    >>> between(0, 1)(1)
    1.0
    """

    def check(value: object) -> float:
        if not low <= real(value) <= high:
            raise ModelError(f"must be between {low:g} and {high:g}, not {shown(value)}")
        return real(value)

    return check


def whole(low: int, high: int) -> Callable[[object], int]:
    def check(value: object) -> int:
        if not (low <= real(value) <= high and real(value).is_integer()):
            raise ModelError(f"must be a whole number from {low} to {high}, not {shown(value)}")
        return int(real(value))

    return check


def optional(check: Callable[[object], Value]) -> Callable[[object], Value | None]:
    return lambda value: None if value is None else check(value)


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def list_of(
    check: Callable[[Any], Value], longest: int = MAX_ITEMS
) -> Callable[[Any], tuple[Value, ...]]:
    def check_list(values: Any) -> tuple[Value, ...]:
        if not is_list(values):
            raise ModelError(f"must be a list, not {shown(values)}")
        if not 1 <= len(values) <= longest:
            raise ModelError(f"must have from 1 to {longest} entries, not {len(values)}")
        checked: list[Value] = []
        try:
            for value in values:
                checked.append(check(value))
        except ModelError:
            with within(f"[{len(checked)}]"):
                raise
        return tuple(checked)

    return check_list


def per_channel(check: Callable[[object], float]) -> Callable[[object], float | Vector]:
    """One number, or a list with one for each channel."""
    return lambda value: list_of(check, MAX_CHANNELS)(value) if is_list(value) else check(value)


def distribution(values: object) -> Vector:
    """Probabilities that sum to 1. They are kept as written, so that a file survives a re-save."""
    probabilities = list_of(between(0, 1))(values)
    if abs(sum(probabilities) - 1) > 1e-5:
        raise ModelError(f"must sum to 1, not {sum(probabilities):.6g}")
    return probabilities


def truth(value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"must be true or false, not {shown(value)}")
    return bool(value)


def table(value: Any, depth: int = 8) -> tuple[Any, ...]:
    """Numbers in nested lists, with no ragged edge."""
    nested = depth > 1 and is_list(value) and len(value) > 0 and is_list(value[0])
    rows: tuple[Any, ...] = list_of((lambda row: table(row, depth - 1)) if nested else real)(value)
    if nested and len({np.shape(row) for row in rows}) > 1:
        raise ModelError("must have rows of equal length")
    return rows


def covariance(rows: object, singular: bool = False) -> Matrix:
    matrix = list_of(list_of(real, MAX_CHANNELS), MAX_CHANNELS)(rows)
    if any(len(row) != len(matrix) for row in matrix):
        raise ModelError("must be a square matrix")
    array = np.array(matrix)
    deviations = np.sqrt(np.abs(array.diagonal())).clip(min=1e-75)
    correlation = array / np.outer(deviations, deviations)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-9):
        raise ModelError("must be symmetric")
    if np.linalg.eigvalsh(correlation).min() < (-1e-9 if singular else 1e-13):
        raise ModelError(f"must be positive {'semi' * singular}definite")
    return matrix


def semidefinite(rows: object) -> Matrix:
    return covariance(rows, singular=True)


def one_of(name: object, known: Collection[str], what: str, advice: str = "") -> str:
    if isinstance(name, str) and name in known:
        return name
    close = difflib.get_close_matches(name[:100], known, n=1) if isinstance(name, str) else []
    hint = f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(known)}"
    raise ModelError(f"unknown {what} {shown(name)}; {hint}{advice}")


def keys_of(entry: object, required: Collection[str], others: Collection[str]) -> dict[str, Any]:
    """A copy of a JSON object, once its keys are known to be the right ones."""
    if not isinstance(entry, Mapping):
        raise ModelError(f"must be an object, not {shown(entry)}")
    for key in entry:
        one_of(key, [*required, *others], "key")
    for key in required:
        if key not in entry:
            raise ModelError("is missing", key)
    return dict(entry)


def family_of(entry: object, known: Collection[str], advice: str = "") -> str:
    if not isinstance(entry, Mapping):
        raise ModelError(f"must be an object, not {shown(entry)}")
    with within("family"):
        if "family" not in entry:
            raise ModelError("is missing")
        return one_of(entry["family"], known, "family", advice)


def as_lists(value: Any) -> Any:
    """Tuples as the lists that JSON would give back."""
    return [as_lists(item) for item in value] if isinstance(value, tuple) else value


@dataclasses.dataclass(frozen=True)
class Checked:
    """An immutable record whose `__post_init__` checks its fields."""

    def check(self, **checks: Callable[[Any], object]) -> None:
        """Pass each named field through its check, and keep what the check returns."""
        for name, check in checks.items():
            with within(name):
                object.__setattr__(self, name, check(getattr(self, name)))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields, and not the tables cached beside them."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


@dataclasses.dataclass(frozen=True)
class Family(Checked):
    """An entry of a model file: a `family` name, and one key for each field."""

    family: ClassVar[str]

    @classmethod
    def from_dict(cls, entry: object) -> Self:
        fields = [field for field in dataclasses.fields(cls) if field.init]
        required = [field.name for field in fields if field.default is dataclasses.MISSING]
        others = [field.name for field in fields if field.name not in required]
        values = keys_of(entry, ["family", *required], others)
        del values["family"]
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """Fields at their defaults are left out, so a new optional field changes no old model."""
        fields = sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True)
        return {"family": self.family} | {
            field.name: as_lists(getattr(self, field.name))
            for field in fields
            if field.init and getattr(self, field.name) != field.default
        }
