"""Every step's density in every state, for families that remember nothing of their segment.

The lanes run across states, here and in the passes that use these densities.
"""

import functools
import math
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import compile_callback, inline
from streamhsmm.compiled.lanes import Lanes, bits_of, broadcast, largest, maximum, total, where
from streamhsmm.compiled.pointers import (
    Floats,
    Integers,
    Pinned,
    Rows,
    Struct,
    aligned_zeros,
    as_bytes,
    as_floats,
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
    new_context: Floats
    context_words: int
    xs: Floats
    channels: int
    warming_up: int  # the address of a byte for each step
    edges: Integers
    sequences: int
    out: Floats
    width: int


_as_sweep = pointer_to(_Sweep)


def apply_to(model: Model, series: PreparedHistory) -> bool:
    states = model.chain.states
    fits = len(series.values) * whole_blocks(len(states)) <= _MOST_WORDS
    emissions = [state.emission for state in states]
    memoryless = not any(np.size(each.prior()) or np.ndim(each.params()) > 1 for each in emissions)
    return fits and memoryless and not model.switching


def log_densities(model: Model, series: PreparedHistory, out: Array | None = None) -> Array:
    """Whole blocks for each step. A state that a label rules out has -inf, as has the padding."""
    states, n, pin = model.chain.states, len(series.values), Pinned()
    width, xs = whole_blocks(len(states)), series.values.reshape(n, -1)
    found = aligned_zeros(n * width).reshape(n, width) if out is None else out
    shared: dict[str, float] = {"xs": pin(xs), "channels": xs.shape[1], "width": width}
    shared |= {"edges": pin(series.edges), "sequences": len(series.cuts) + 1}
    shared["warming_up"] = pin(series.warming_up(model.chain.warm_up))
    found[:] = -math.inf
    for s, state in enumerate(states):
        emission, context = state.emission, new_context(state.emission)
        own = {"params": emission.pinned_params(pin), "out": pin(found) + s * found.itemsize}
        own |= {"context": pin(context.copy()), "new_context": pin(context)}
        sweep = pin.records(_Sweep, [shared | own | {"context_words": context.size}])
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
        for k in range(this.sequences):
            for word in range(this.context_words):
                context[word] = this.new_context[word]
            for i in range(this.edges[k], this.edges[k + 1]):
                x, log_density = skip(xs, i * this.channels), 0.0
                if not as_bytes(this.warming_up)[i]:
                    log_density = largest(weigh(params, context, as_rows(0), x))
                out[i * this.width] = log_density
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


@inline
def add_mass(log_likelihood: float, masses: float, mass: float) -> tuple[float, float]:
    """`masses` is a product not yet in the log-likelihood: one logarithm serves many steps."""
    masses *= mass
    return (log_likelihood + math.log(masses), 1.0) if masses < 1e-20 else (log_likelihood, masses)


def padded(rows: Array) -> Array:
    """A matrix over states, with whole blocks for each row."""
    array = aligned_zeros(len(rows) * whole_blocks(rows.shape[1])).reshape(len(rows), -1)
    array[:, : rows.shape[1]] = rows
    return array


@inline
def product(vector: Rows, matrix: Rows, count: int, blocks: int) -> Lanes:
    """The first block of vector @ matrix."""
    result = as_floats(vector)[0] * matrix[0]
    for r in range(1, count):
        result += as_floats(vector)[r] * matrix[r * blocks]
    return result
