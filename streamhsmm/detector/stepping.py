"""Check one observation, filter it and make its `Step`, in one call from Python.

In Python, the checks and the `Step` would cost several times as much as the filter.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.compiled import objects
from streamhsmm.compiled.jit import address_of_kernel, inline, shared
from streamhsmm.compiled.objects import new_float, new_int, new_reference, slot_of, type_of
from streamhsmm.compiled.pointers import (
    WORD,
    Floats,
    Integers,
    Pinned,
    Struct,
    as_floats,
    as_integers,
    call_kernel,
    pointer_to,
    skip,
)
from streamhsmm.detector.results import Step
from streamhsmm.filter.layout import REPORT_WORDS, Report
from streamhsmm.model import Model

_INDEX, _REGIME, _PROBS, _RUN_LENGTH, _CHANGE, _SCORE, _MEAN, _VARIANCE, _SEVERITY, _NAMES = (
    slot_of(Step, name)
    for name in (
        "index",
        "regime",
        "regime_probs",
        "run_length",
        "change_prob",
        "log_predictive",
        "forecast_mean",
        "forecast_variance",
        "severity",
        "regime_names",
    )
)
_NEWS = tuple(slot_of(Step, name) for name in ("alarm", "incident", "resolved"))
# Exactly these types, since a subclass, such as a masked array, may mean something else.
_NUMBERS = float, np.float64, int, bool, np.int64, np.bool_, np.float32, np.int32
_VECTORS = list, tuple, np.ndarray
_BLOCK_FLOATS = 128

Stage = tuple[Callable[[int], int], NDArray[np.void]]
"""A kernel and its argument."""


class _Stepping(Struct):
    x: Floats
    channels: int  # 0 for a series of numbers
    low: float  # the open bounds of a value that needs no closer look
    high: float
    is_whole: int
    kernels: Integers  # for each stage, the address of its kernel and then of its argument
    stages: int
    report: Report
    means_start: int  # in the report
    severity: Floats
    labels: int
    makes_step: int
    calm: float  # the `change_prob` under which the forecast alone is wanted
    # Python's objects.
    number_types: Integers  # these two end in 0
    vector_types: Integers
    each_name: Integers
    names: int
    new_probs: int  # called, these two give an array with room
    new_moments: int
    step_type: int
    none: int


_as_stepping = pointer_to(_Stepping)


def take(own: int, x: int) -> int:
    stepping, news = _as_stepping(objects.floats_in(objects.lent_item_of(own, 0))), 0
    if not _read(stepping, x):
        objects.clear_error()
        return new_reference(stepping.none)
    for stage in range(stepping.stages):
        news += call_kernel(stepping.kernels[2 * stage], stepping.kernels[2 * stage + 1]) << stage
    if not news and stepping.report.change_prob < stepping.calm:
        return new_float(as_floats(stepping.report)[stepping.means_start])
    if news or not stepping.makes_step:
        return new_int(news)
    step = _new_step(stepping)
    if objects.error():
        objects.release(step)
        return 0
    return step


@inline
def _read(stepping: _Stepping, x: int) -> bool:
    """Put an observation in `stepping.x`. Returns whether it is a plain one, which is allowed."""
    if not stepping.channels:
        return _read_number(stepping, x, 0)
    is_plain = x == stepping.none or (
        _is_among(x, stepping.vector_types) and objects.length_of(x) == stepping.channels
    )
    for channel in range(stepping.channels if is_plain else 0):
        item = new_reference(x) if x == stepping.none else objects.item_of(x, channel)
        is_plain = item != 0 and _read_number(stepping, item, channel)
        objects.release(item)
        if not is_plain:
            break
    return is_plain


@inline
def _read_number(stepping: _Stepping, x: int, channel: int) -> bool:
    if x != stepping.none and not _is_among(x, stepping.number_types):
        return False
    stepping.x[channel] = value = math.nan if x == stepping.none else objects.float_of(x)
    if value == -1 and objects.error():
        return False
    is_allowed = stepping.low < value < stepping.high
    return (is_allowed and not (stepping.is_whole and value % 1)) or math.isnan(value)


@inline
def _is_among(x: int, kinds: Integers) -> bool:
    place = 0
    while kinds[place] and kinds[place] != type_of(x):
        place += 1
    return kinds[place] != 0


@inline
def _new_step(stepping: _Stepping) -> int:
    made = objects.new_instance(stepping.step_type, 0)
    if made:
        step, report = as_integers(made), stepping.report
        probs = skip(as_floats(report), REPORT_WORDS)
        means, channels = skip(as_floats(report), stepping.means_start), stepping.channels
        step[_INDEX], step[_RUN_LENGTH] = new_int(report.index), new_int(report.run_length)
        step[_REGIME] = new_reference(stepping.each_name[report.regime])
        step[_NAMES] = new_reference(stepping.names)
        step[_PROBS] = _new_array(stepping.new_probs, probs, stepping.labels)
        step[_CHANGE] = new_float(report.change_prob)
        step[_SCORE] = new_float(report.log_predictive)
        if channels:
            step[_MEAN] = _new_array(stepping.new_moments, means, channels)
            step[_VARIANCE] = _new_array(stepping.new_moments, skip(means, channels), channels)
        else:
            step[_MEAN], step[_VARIANCE] = new_float(means[0]), new_float(means[1])
        step[_SEVERITY] = new_float(stepping.severity[0])
        for slot in _NEWS:
            step[slot] = new_reference(stepping.none)
    return made


@shared
def _new_array(maker: int, values: Floats, count: int) -> int:
    array = objects.result_of(maker)
    for i in range(count if array else 0):
        objects.floats_in(array)[i] = values[i]
    return array


class Stepping:
    """Makes calls for one model, and keeps alive all that their kernel is given the address of."""

    def __init__(self, model: Model, x: Array, report: NDArray[np.void], severity: Array) -> None:
        self._pin = pin = Pinned()
        self._names, channels = model.names, math.prod(model.shape)
        self._makers = new_probs, new_moments = _rows_of(len(model.names)), _rows_of(channels)
        low, high = model.support.low, model.support.high
        if model.outcomes is not None:
            low, high = max(low, -1.0), min(high, model.outcomes)
        elif model.transform == "log_return":
            low = 0.0
        self._fields: dict[str, float] = {
            "x": pin(x),
            "channels": channels if model.shape else 0,
            "low": low,
            "high": high,
            "is_whole": model.outcomes is not None,
            "report": pin(report),
            "means_start": report.itemsize // WORD - 2 * channels,
            "severity": pin(severity),
            "labels": len(self._names),
            "number_types": pin(_addresses(_NUMBERS)),
            "vector_types": pin(_addresses(_VECTORS)),
            "each_name": pin(_addresses(self._names)),
            "names": id(self._names),
            "new_probs": id(new_probs),
            "new_moments": id(new_moments),
            "step_type": id(Step),
            "none": id(None),
        }

    def call(
        self, stages: Sequence[Stage], makes_step: bool = False, calm: float = 0.0
    ) -> Callable[[Any], Any]:
        """One that puts an observation in `x`, and runs these kernels on their arguments.

        It gives their news: the first kernel's count plus twice the second's. If there is none, it
        gives the forecast's mean while `change_prob` is under `calm`, or the `Step` if asked to.
        For what is not plain, it does nothing and gives None.
        """
        kernels = [(address_of_kernel(kernel), self._pin(argument)) for kernel, argument in stages]
        own = {"kernels": self._pin(np.array(kernels, np.int64)), "stages": len(stages)}
        fields = self._fields | own | {"makes_step": makes_step, "calm": calm}
        return objects.as_builtin(take, (_Stepping.array([fields]), self))


def _rows_of(length: int) -> Callable[[], Array]:
    """A row of a small block costs half as much as an array of its own."""
    blocks = map(np.empty, itertools.repeat((max(_BLOCK_FLOATS // length, 1), length)))
    return itertools.chain.from_iterable(blocks).__next__


def _addresses(things: Sequence[object]) -> NDArray[np.int64]:
    return np.array([*map(id, things), 0], np.int64)
