"""Turn what users pass as observations into checked arrays."""

import decimal
import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.checks import channels, frames
from streamhsmm.checks.channels import Names
from streamhsmm.checks.fields import MAX_CHANNELS, shown
from streamhsmm.emissions.support import Support, extremes, is_bounded
from streamhsmm.model.model import Model

_NOT_A_SERIES = (str, bytes, Mapping, Set)
_PLAIN = {float, int, bool, type(None), np.float64, np.ndarray}


class ObservationError(ValueError):
    """An observation cannot be used. Nothing of the call that raised this was taken in.

    Parameters
    ----------
    problem
        What is wrong with it.
    position
        Its place in the batch, if there was one.
    sequence
        The place of that batch, if there were several.

    Examples
    --------
    >>> from streamhsmm import Detector
    >>> try:
    ...     Detector().update_many([1.0, "two"])
    ... except ObservationError as error:
    ...     print(error.position, error.problem)
    1 is 'two', not a number
    """

    def __init__(
        self, problem: str, position: int | None = None, sequence: int | None = None
    ) -> None:
        super().__init__(problem, position, sequence)
        self.problem, self.position, self.sequence = problem, position, sequence

    def __str__(self) -> str:
        where = "the observation" if self.position is None else f"observation {self.position}"
        within = "" if self.sequence is None else f"sequence {self.sequence}: "
        return f"{within}{where} {self.problem}"


def as_array(xs: Any) -> Array:
    """A series as floats, (n,) or (n, channels), with NaN for gaps. It may share `xs`'s memory."""
    return with_names(xs)[0]


def with_names(xs: Any) -> tuple[Array, Names | None]:
    """`as_array`, and the names of the channels if a frame or the rows give them."""
    xs, names = frames.values_of(xs)
    if isinstance(xs, _NOT_A_SERIES) or not isinstance(xs, Iterable):
        raise TypeError(f"expected a sequence of observations, not {shown(xs)}")
    if isinstance(xs, np.ma.MaskedArray):
        return _as_floats(np.ma.filled(xs.astype(float), np.nan)), None
    if hasattr(xs, "__array__"):
        return _as_floats(xs), names
    xs = xs if isinstance(xs, list | tuple) else list(xs)
    kinds = set(map(type, xs))
    if kinds <= _PLAIN:
        return _as_floats(xs), None
    # numpy would drop the masks and the labels of rows.
    values = _one_by_one(xs) if _holds_masks(xs, kinds) else _as_floats(xs)
    labelled = set(filter(frames.is_labelled, kinds))
    for position, x in enumerate(xs if labelled else ()):
        if type(x) in labelled:
            row, given = slice(position, position + 1), channels.names_from(x.index)
            values[row], names = in_order(values[row], given, names, position)
    return values, names


def in_order(
    values: Array, given: Names | None, known: Names | None, position: int = 0
) -> tuple[Array, Names | None]:
    """`channels.in_order`, for observations from `position` on."""
    try:
        return channels.in_order(values, given, known)
    except ValueError as error:
        raise ObservationError(str(error), position) from None


def for_model(xs: Array, model: Model) -> Array:
    """Check a series against a model, and give it the model's shape."""
    shape = len(xs), *model.shape
    if len(xs) and xs.size != math.prod(shape):
        present = np.flatnonzero(~np.isnan(xs).reshape(len(xs), -1).all(axis=1))
        if len(present):
            found, expected = _channels(xs.shape[1:]), _channels(model.shape)
            raise ObservationError(f"has {found}, but the model has {expected}", int(present[0]))
        return np.full(shape, np.nan)
    xs = xs.reshape(shape)
    check_values(xs, model.transform)
    check_support(xs, model.support)
    if model.outcomes is not None:
        wrong = (xs < 0) | (xs >= model.outcomes) | (xs > np.floor(xs))
        top = (
            f" to {model.outcomes - 1:.0f}"
            if model.outcomes < 2**53 or (xs >= 2**53).any()
            else " up"
        )
        _refuse(wrong, xs, f"a whole number from 0{top} under this model")
    return xs


def check_values(xs: Array, transform: str | None) -> None:
    _refuse(np.isinf(xs), xs, "a finite number, or NaN or None for a gap")
    if transform == "log_return":
        _refuse(xs <= 0, xs, "positive, since the model takes log returns")


def check_support(xs: Array, support: Support) -> None:
    if is_bounded(support):
        least, greatest = extremes(support)
        _refuse((xs < least) | (xs > greatest), xs, f"in {support} under this model")


def _holds_masks(xs: Iterable[Any], kinds: set[type]) -> bool:
    if list in kinds or tuple in kinds:  # a listed row may hold numpy's `masked`
        rows = xs if kinds <= {list, tuple} else [x for x in xs if isinstance(x, list | tuple)]
        kinds = kinds.union(map(type, itertools.chain.from_iterable(rows)))
    return any(issubclass(kind, np.ma.MaskedArray) for kind in kinds)


def _as_floats(xs: Any) -> Array:
    try:
        array = np.asarray(xs)
    except ValueError:  # ragged: vectors with None for a whole gap, or a mistake
        return _one_by_one(xs)
    if array.ndim == 0:
        raise TypeError(f"expected a sequence of observations, not {shown(xs)}")
    if array.dtype.kind in "mM" and array.size:
        raise ObservationError("is a date or a time, not a number", 0)
    if array.dtype.kind not in "biuf":
        return _one_by_one(xs if isinstance(xs, list | tuple) else array)
    if array.ndim > 2:
        raise ObservationError(f"must be a number or a vector, not of shape {array.shape[1:]}", 0)
    if array.ndim == 2 and not 1 <= array.shape[1] <= MAX_CHANNELS:
        raise ObservationError(f"must have 1 to {MAX_CHANNELS} channels, not {array.shape[1]}", 0)
    return np.ascontiguousarray(array, dtype=np.float64)


def _channels(shape: tuple[int, ...]) -> str:
    return "1 channel" if math.prod(shape) == 1 else f"{shape[0]} channels"


def _refuse(wrong: NDArray[np.bool_], xs: Array, expected: str) -> None:
    if wrong.any():
        place = np.unravel_index(wrong.argmax(), wrong.shape)
        channel = f" in channel {place[1]}" if len(place) > 1 else ""
        raise ObservationError(f"is {xs[place]:g}{channel}, but must be {expected}", int(place[0]))


def _one_by_one(xs: Iterable[Any]) -> Array:
    rows = [_observation(x, position) for position, x in enumerate(xs)]
    width = next((len(row) for row in rows if isinstance(row, list)), None)
    if width is None:
        return np.array(rows, dtype=np.float64)
    for position, row in enumerate(rows):
        if isinstance(row, float) and math.isnan(row):
            rows[position] = [math.nan] * width
        elif isinstance(row, float) or len(row) != width:
            raise ObservationError(f"must have {width} channels, like the others", position)
    return _as_floats(rows)


def _observation(x: Any, position: int) -> float | list[float]:
    if isinstance(x, np.ma.MaskedArray) or (isinstance(x, np.ndarray) and x.ndim == 0):
        x = x.tolist()  # with None for what is masked
    if isinstance(x, Iterable) and not isinstance(x, _NOT_A_SERIES):
        return [_number(value, position) for value in x]
    return _number(x, position)


def _number(value: Any, position: int) -> float:
    if value is None or value is np.ma.masked:
        return math.nan
    if type(value).__name__ == "NAType":  # pandas' NA, without importing pandas
        return math.nan
    if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        raise ObservationError(f"is {shown(value)}, not a number", position)
    try:
        return float(value)
    except OverflowError:
        raise ObservationError("is too large for a float", position) from None
