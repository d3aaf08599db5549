"""The same posterior, faster, for a hidden Markov model.

With constant hazards and no memory, all of a regime's hypotheses behave alike and merge without
loss. One weight for each regime is left, and the lanes can run across regimes instead.
"""

import math
from collections.abc import Callable

import numpy as np

from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.lanes import WIDTH, Lanes, largest, maximum, spread, total, where
from streamhsmm.compiled.pointers import (
    Array,
    Floats,
    Pinned,
    Rows,
    Struct,
    address_of,
    aligned_zeros,
    as_floats,
    call,
    pointer_to,
    skip,
)
from streamhsmm.compiled.special import exp
from streamhsmm.filter.binding import WEIGH
from streamhsmm.filter.engine import whole_blocks
from streamhsmm.filter.forward import NEGLIGIBLE
from streamhsmm.filter.intake import admit, label_at, observe
from streamhsmm.filter.layout import as_plan, as_stream
from streamhsmm.learning.history import Series
from streamhsmm.learning.posterior import Counts, Stretch, engine_for
from streamhsmm.model import Model

_MOST_WORDS = 1 << 25  # of weights over a whole series
_STRETCH = 8192


class _Pass(Struct):
    count: int
    blocks: int
    moves: Rows  # P(next regime | regime), a row of blocks for each regime
    moves_back: Rows  # its transpose
    stays: Rows
    weights: Rows  # for each step: filtered, and then smoothed
    scratch: Rows
    log_densities: Rows
    pairs: Rows  # expected moves, over their probabilities
    renewal_probs: Floats


_as_pass = pointer_to(_Pass)


def applies(model: Model, series: Series) -> bool:
    states = model.chain.states
    fits = len(series.values) * whole_blocks(len(states)) <= _MOST_WORDS
    return (
        fits
        and not model.switching
        and all(
            state.duration.hazards.constant and not np.size(state.emission.prior())
            for state in states
        )
    )


def walk(model: Model, series: Series, visit: Callable[[Stretch], None]) -> Counts:
    chain, n, pin = model.chain, len(series.values), Pinned()
    count, width = len(chain.states), whole_blocks(len(chain.states))
    hazards = np.array([state.duration.hazards.limit for state in chain.states])
    renewing = (hazards * (1 - chain.final))[:, None] * chain.transitions
    moves = renewing + np.diag(1 - hazards)
    start = series.start_chance(model)
    joined = (1 - start) * chain.occupancy if start < 1 else np.zeros(count)
    prior = start * chain.initial + joined @ moves

    def padded(rows: Array) -> Array:
        array = aligned_zeros(len(rows) * width).reshape(-1, width)
        array[:, :count] = rows
        return array

    weights, renewal_probs = aligned_zeros(n * width).reshape(n, width), np.empty(n)
    pairs, log_likelihood = padded(np.zeros((count, count))), np.zeros(1)
    arrays = {
        "moves": padded(moves),
        "moves_back": padded(moves.T),
        "stays": padded(1 - hazards[None]),
        "weights": weights,
        "scratch": padded(prior[None]),
        "log_densities": aligned_zeros(width),
        "pairs": pairs,
        "renewal_probs": renewal_probs,
    }
    sizes: dict[str, float] = {"count": count, "blocks": width // WIDTH}
    at = pin.records(_Pass, [sizes | {name: pin(array) for name, array in arrays.items()}])
    engine = engine_for(model, series, 2)
    pointers = engine.plan, at, pin(engine.new_state()), *series.addresses()
    compile_kernel(_forward)(*pointers, n, address_of(log_likelihood))

    last = weights[-1, :count]
    closed, still_open, mass = np.zeros(count), np.zeros(count), 1.0
    if not series.end_is_open:
        if_closed, if_open = series.end_likelihoods(model)
        closed, still_open = last * hazards * if_closed, last * (1 - hazards) * if_open
        if not (mass := (closed + still_open).sum()):
            raise ValueError(f"under this model the series' end cannot be {series.end}")
        last[:] = (closed + still_open) / mass
    compile_kernel(_backward)(at, n)

    ratios = np.divide(weights[0, :count], prior, out=np.zeros(count), where=prior > 0)
    renewal_probs[0] = 1 - (joined * (1 - hazards)) @ ratios
    for first in range(0, n, _STRETCH):
        steps = slice(first, first + _STRETCH)
        visit(Stretch(first, weights[steps, :count], renewal_probs[steps]))
    moved = pairs[:, :count] + np.outer(joined, ratios)
    ended = (moved * renewing).sum(axis=1) + closed / mass
    outlived = moved.diagonal() * (1 - hazards) + still_open / mass
    return Counts(
        float(log_likelihood[0]) + math.log(mass * series.start_likelihood(model)),
        start * chain.initial * ratios,
        moved * renewing,
        closed / mass,
        list(np.column_stack([ended, outlived])[:, :, None]),
    )


def _forward(
    plan_at: int, pass_at: int, stream_at: int, xs_at: int, labels_at: int, n: int, result_at: int
) -> None:
    plan, this, stream = as_plan(plan_at), _as_pass(pass_at), as_stream(stream_at)
    prior, log_likelihood, product = this.scratch, 0.0, 1.0
    for i in range(n):
        admit(plan, stream, skip(as_floats(xs_at), i * plan.channels), label_at(labels_at, i))
        stream.filled = 1
        for r in range(plan.count):
            regime = plan.regimes[r]
            call(regime.callback, WEIGH, regime, stream, plan.x if plan.weighed else plan.gap)
            allowed = plan.label < 0 or plan.label == regime.label
            density = as_floats(regime.log_densities)[0]
            as_floats(this.log_densities)[r] = density if allowed else -math.inf
        observe(plan, stream)

        weights, peaks, masses = skip(this.weights, i * this.blocks), spread(-math.inf), spread(0.0)
        for b in range(this.blocks):
            peaks = maximum(where(prior[b] > NEGLIGIBLE, this.log_densities[b], -math.inf), peaks)
        peak = largest(peaks)
        for b in range(this.blocks):
            likelihood = exp(this.log_densities[b] - peak) if peak > -math.inf else spread(1.0)
            weights[b] = where(prior[b] > NEGLIGIBLE, prior[b] * likelihood, 0.0)
            masses += weights[b]
        mass = total(masses)
        for b in range(this.blocks):
            prior[b] = _product(this, weights, this.moves, b) * (1 / mass)
        for b in range(this.blocks):
            weights[b] *= 1 / mass
        log_likelihood += peak
        product *= mass  # one logarithm serves many steps
        if product < 1e-20:
            log_likelihood, product = log_likelihood + math.log(product), 1.0
    as_floats(result_at)[0] = log_likelihood + math.log(product)


def _backward(pass_at: int, n: int) -> None:
    this = _as_pass(pass_at)
    ratios = this.scratch
    for i in range(n - 1, 0, -1):
        later, earlier = (
            skip(this.weights, i * this.blocks),
            skip(this.weights, (i - 1) * this.blocks),
        )
        stayed = spread(0.0)
        for b in range(this.blocks):
            ratios[b] = later[b] * (1 / maximum(_product(this, earlier, this.moves, b), NEGLIGIBLE))
            stayed += earlier[b] * this.stays[b] * ratios[b]
            for r in range(this.count):
                this.pairs[r * this.blocks + b] += as_floats(earlier)[r] * ratios[b]
        this.renewal_probs[i] = max(1 - total(stayed), 0.0)
        for b in range(this.blocks):
            earlier[b] *= _product(this, ratios, this.moves_back, b)


@inline
def _product(this: _Pass, vector: Rows, matrix: Rows, b: int) -> Lanes:
    """Block b of vector @ matrix."""
    result = spread(0.0)
    for r in range(this.count):
        result += as_floats(vector)[r] * matrix[r * this.blocks + b]
    return result
