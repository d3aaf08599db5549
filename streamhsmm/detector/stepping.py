"""Filter one plain number and make its `Step`, in one call from Python.

In Python, making the `Step` would cost several times as much as the filter.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.compiled import objects
from streamhsmm.compiled.jit import address_of_kernel, compile_with_gil
from streamhsmm.compiled.objects import new_float, new_int, new_reference, slot_of
from streamhsmm.compiled.pointers import (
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
_ROWS = 64


class _Stepping(Struct):
    x: Floats
    kernels: Integers  # for each stage, the address of its kernel and then of its argument
    stages: int
    report: Report
    severity: Floats
    labels: int  # 0 if the regimes are not known ahead
    # Python's objects.
    each_name: Integers
    names: int
    new_probs: int  # called, it gives an array with room for them
    step_type: int
    none: int


_as_stepping = pointer_to(_Stepping)


def take(stepping_at: int, x: float) -> Any:
    stepping, news = _as_stepping(stepping_at), 0
    stepping.x[0] = x
    for stage in range(stepping.stages):
        news += call_kernel(stepping.kernels[2 * stage], stepping.kernels[2 * stage + 1]) << stage
    if news or not stepping.labels:
        return objects.hand_over(new_int(news))
    made = objects.new_instance(stepping.step_type)
    if made:
        step, report = as_integers(made), stepping.report
        probs = skip(as_floats(report), REPORT_WORDS)
        moments = skip(probs, stepping.labels)
        step[_INDEX], step[_RUN_LENGTH] = new_int(report.index), new_int(report.run_length)
        step[_REGIME] = new_reference(stepping.each_name[report.regime])
        step[_NAMES] = new_reference(stepping.names)
        step[_PROBS] = array = objects.result_of(stepping.new_probs)
        for label in range(stepping.labels if array else 0):
            objects.floats_in(array)[label] = probs[label]
        step[_CHANGE] = new_float(report.change_prob)
        step[_SCORE] = new_float(report.log_predictive)
        step[_MEAN], step[_VARIANCE] = new_float(moments[0]), new_float(moments[1])
        step[_SEVERITY] = new_float(stepping.severity[0])
        for slot in _NEWS:
            step[slot] = new_reference(stepping.none)
    return objects.hand_over(made)


class Stepping:
    """It keeps alive all that the kernel is given the address of.

    `names` is None where each step has regimes of its own.
    """

    def __init__(
        self, x: Array, report: NDArray[np.void], severity: Array, names: tuple[str, ...] | None
    ) -> None:
        self._pin = pin = Pinned()
        names = names or ()
        # A row of a small block costs half as much as an array of its own.
        blocks = map(np.empty, itertools.repeat((_ROWS, len(names))))
        self._objects = names, new_probs = names, itertools.chain.from_iterable(blocks).__next__
        self._fields: dict[str, float] = {
            "x": pin(x),
            "report": pin(report),
            "severity": pin(severity),
            "labels": len(names),
            "each_name": pin(np.array(list(map(id, names)), np.int64)),
            "names": id(names),
            "new_probs": id(new_probs),
            "step_type": id(Step),
            "none": id(None),
        }

    def after(
        self, stages: Sequence[tuple[Callable[[int], int], NDArray[np.void]]]
    ) -> Callable[[float], Step | int]:
        """A call that puts a number in `x`, and runs these kernels on their arguments.

        It gives the `Step`, unless `names` is None or there is news. Then it gives the first
        kernel's count plus twice the second's. It must not outlive this object.
        """
        kernels = [(address_of_kernel(kernel), self._pin(argument)) for kernel, argument in stages]
        own = {"kernels": self._pin(np.array(kernels, np.int64)), "stages": len(stages)}
        run, at = compile_with_gil(take), self._pin.records(_Stepping, [self._fields | own])
        return lambda x: run(at, x)  # a partial would lead river's count of memory into numba
