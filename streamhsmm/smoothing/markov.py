"""The same posterior, faster, for a hidden Markov model.

With constant hazards and no `stats`, all of a regime's hypotheses behave alike and merge without
loss. One weight for each regime is left, and the lanes can run across regimes instead.
"""

import math
from collections.abc import Callable

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.lanes import WIDTH, Lanes, broadcast, maximum, total
from streamhsmm.compiled.pointers import (
    Floats,
    Pinned,
    Rows,
    Struct,
    address_of,
    aligned_zeros,
    as_floats,
    pointer_to,
    skip,
)
from streamhsmm.filter.engine import whole_blocks
from streamhsmm.filter.forward import NEGLIGIBLE
from streamhsmm.model import Model
from streamhsmm.smoothing import densities
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.posterior import Counts, Stretch, visit_all


class _Pass(Struct):
    count: int
    blocks: int
    moves: Rows  # P(next regime | regime), a row of blocks for each regime
    moves_back: Rows  # its transpose
    stays: Rows
    weights: Rows  # for each step: log densities, then filtered, and then smoothed
    scratch: Rows
    pairs: Rows  # expected moves, over their probabilities
    renewal_probs: Floats
    log_likelihood: float


_as_pass = pointer_to(_Pass)


def applies(model: Model, series: PreparedHistory) -> bool:
    constant = all(state.duration.hazards.constant for state in model.chain.states)
    return constant and densities.apply_to(model, series)


def forward_backward(
    model: Model, series: PreparedHistory, visit: Callable[[Stretch], None]
) -> Counts:
    chain, n, pin = model.chain, len(series.values), Pinned()
    count, width = len(chain.states), whole_blocks(len(chain.states))
    hazards = np.array([state.duration.hazards.limit for state in chain.states])
    renewing = (hazards * (1 - chain.final))[:, None] * chain.transitions
    moves = renewing + np.diag(1 - hazards)
    start = series.start_prob(model)
    joined = (1 - start) * chain.occupancy if start < 1 else np.zeros(count)
    prior = start * chain.initial + joined @ moves

    def padded(rows: Array) -> Array:
        array = aligned_zeros(len(rows) * width).reshape(-1, width)
        array[:, :count] = rows
        return array

    weights, renewal_probs = densities.log_densities(model, series), np.empty(n)
    pairs = padded(np.zeros((count, count)))
    arrays = {
        "moves": padded(moves),
        "moves_back": padded(moves.T),
        "stays": padded(1 - hazards[None]),
        "weights": weights,
        "scratch": padded(prior[None]),
        "pairs": pairs,
        "renewal_probs": renewal_probs,
    }
    sizes: dict[str, float] = {"count": count, "blocks": width // WIDTH}
    this = _Pass.array([sizes | {name: pin(array) for name, array in arrays.items()}])
    compile_kernel(_forward)(address_of(this), n)

    last = weights[-1, :count]
    closed, still_open, mass = np.zeros(count), np.zeros(count), 1.0
    if not series.end_is_open:
        closed, still_open = map(np.ravel, series.weigh_end(model, last[:, None], hazards[:, None]))
        mass = (closed + still_open).sum()
        last[:] = (closed + still_open) / mass
    compile_kernel(_backward)(address_of(this), n)

    ratios = np.divide(weights[0, :count], prior, out=np.zeros(count), where=prior > 0)
    renewal_probs[0] = 1 - (joined * (1 - hazards)) @ ratios
    visit_all(visit, weights[:, :count], renewal_probs)
    moved = pairs[:, :count] + np.outer(joined, ratios)
    ended = (moved * renewing).sum(axis=1) + closed / mass
    outlived = moved.diagonal() * (1 - hazards) + still_open / mass
    return Counts(
        float(this["log_likelihood"][0]) + math.log(mass * series.start_likelihood(model)),
        start * chain.initial * ratios,
        moved * renewing,
        closed / mass,
        list(np.column_stack([ended, outlived])[:, :, None]),
    )


def _forward(pass_at: int, n: int) -> None:
    this = _as_pass(pass_at)
    if this.blocks == 1:  # as a constant, it rids the usual case of its loops
        _filter(this, n, 1)
    else:
        _filter(this, n, this.blocks)


def _backward(pass_at: int, n: int) -> None:
    this = _as_pass(pass_at)
    if this.blocks == 1:
        _smooth(this, n, 1)
    else:
        _smooth(this, n, this.blocks)


@inline
def _filter(this: _Pass, n: int, blocks: int) -> None:
    count, moves, prior, log_likelihood, product = this.count, this.moves, this.scratch, 0.0, 1.0
    for i in range(n):
        weights = skip(this.weights, i * blocks)
        mass, peak = densities.to_likelihoods(as_floats(weights), prior, blocks)
        for b in range(blocks):
            weights[b] *= prior[b]
        for b in range(blocks):
            prior[b] = _product(weights, skip(moves, b), count, blocks) * (1 / mass)
        for b in range(blocks):
            weights[b] *= 1 / mass
        log_likelihood += peak
        product *= mass  # one logarithm serves many steps
        if product < 1e-20:
            log_likelihood, product = log_likelihood + math.log(product), 1.0
    this.log_likelihood = log_likelihood + math.log(product)


@inline
def _smooth(this: _Pass, n: int, blocks: int) -> None:
    count, pairs, ratios = this.count, this.pairs, this.scratch
    for i in range(n - 1, 0, -1):
        later, earlier = skip(this.weights, i * blocks), skip(this.weights, (i - 1) * blocks)
        stayed = broadcast(0.0)
        for b in range(blocks):
            predicted = _product(earlier, skip(this.moves, b), count, blocks)
            ratios[b] = ratio = later[b] * (1 / maximum(predicted, NEGLIGIBLE))
            stayed += earlier[b] * this.stays[b] * ratio
            for r in range(count):
                pairs[r * blocks + b] += as_floats(earlier)[r] * ratio
        this.renewal_probs[i] = max(1 - total(stayed), 0.0)
        for b in range(blocks):
            earlier[b] *= _product(ratios, skip(this.moves_back, b), count, blocks)


@inline
def _product(vector: Rows, matrix: Rows, count: int, blocks: int) -> Lanes:
    """The first block of vector @ matrix."""
    result = as_floats(vector)[0] * matrix[0]
    for r in range(1, count):
        result += as_floats(vector)[r] * matrix[r * blocks]
    return result
