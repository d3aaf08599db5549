"""Every step's density in every state, for families that remember nothing of their segment."""

import functools
import math
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import compile_callback, inline
from streamhsmm.compiled.lanes import bits_of, broadcast, largest, maximum, total, where
from streamhsmm.compiled.pointers import (
    Floats,
    Pinned,
    Rows,
    Struct,
    aligned_zeros,
    as_rows,
    pointer_to,
    skip,
)
from streamhsmm.compiled.special import exp
from streamhsmm.emissions import Emission
from streamhsmm.filter.belief import new_context
from streamhsmm.filter.engine import whole_blocks
from streamhsmm.filter.forward import NEGLIGIBLE
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory

_MOST_WORDS = 1 << 25  # over a whole series


class _Sweep(Struct):
    params: Floats
    context: Floats
    xs: Floats
    channels: int
    weighed_from: int
    steps: int
    out: Floats
    width: int


_as_sweep = pointer_to(_Sweep)


def apply_to(model: Model, series: PreparedHistory) -> bool:
    states = model.chain.states
    fits = len(series.values) * whole_blocks(len(states)) <= _MOST_WORDS
    emissions = [state.emission for state in states]
    memoryless = not any(np.size(each.prior()) or np.ndim(each.params()) > 1 for each in emissions)
    return fits and memoryless and not model.switching


def log_densities(model: Model, series: PreparedHistory) -> Array:
    """Whole blocks for each step. A state that a label rules out has -inf, as has the padding."""
    states, n, pin = model.chain.states, len(series.values), Pinned()
    width, xs = whole_blocks(len(states)), series.values.reshape(n, -1)
    found = aligned_zeros(n * width).reshape(n, width)
    shared: dict[str, float] = {"xs": pin(xs), "channels": xs.shape[1], "steps": n, "width": width}
    shared["weighed_from"] = warm_up = series.weighed_from(model.chain.warm_up)
    found[:], found[:warm_up, : len(states)] = -math.inf, 0
    for s, state in enumerate(states):
        emission = state.emission
        own = {"params": emission.pinned_params(pin), "context": pin(new_context(emission))}
        sweep = pin.records(_Sweep, [shared | own | {"out": pin(found) + s * found.itemsize}])
        _bind(type(emission)).ctypes(sweep)
        if series.labels is not None:
            found[(series.labels >= 0) & (series.labels != state.regime), s] = -math.inf
    return found


@functools.cache
def _bind(family: type[Emission]) -> Any:
    weigh, observe = family.weigh, family.observe

    def sweep(address: int) -> None:
        this = _as_sweep(address)
        params, context, xs, out = this.params, this.context, this.xs, this.out
        for i in range(this.steps):
            x = skip(xs, i * this.channels)
            if i >= this.weighed_from:
                out[i * this.width] = largest(weigh(params, context, as_rows(0), x))
            observe(params, context, x)

    return compile_callback(sweep, family)


@inline
def to_likelihoods(step: Floats, prior: Rows, blocks: int) -> tuple[float, float]:
    """Turn a step's log densities into densities over exp(peak). Returns the mass and the peak."""
    row, peaks, masses = as_rows(step), broadcast(-math.inf), broadcast(0.0)
    for b in range(blocks):
        # Seldom true, so the processor can go on to the exponentials without waiting for the prior.
        if bits_of((prior[b] <= NEGLIGIBLE) & (row[b] > -math.inf)):
            row[b] = where(prior[b] > NEGLIGIBLE, row[b], -math.inf)
        peaks = maximum(row[b], peaks)
    peak = largest(peaks)
    for b in range(blocks):
        if peak > -math.inf:
            row[b] = exp(row[b] - peak)
        else:  # what no state allows cannot tell them apart
            row[b] = where(prior[b] > NEGLIGIBLE, 1.0, 0.0)
        masses += prior[b] * row[b]
    return total(masses), peak
