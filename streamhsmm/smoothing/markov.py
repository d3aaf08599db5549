"""The same posterior, faster, for a hidden Markov model.

With constant hazards and no `stats`, all of a regime's hypotheses behave alike and merge without
loss. One weight for each regime is left, and the lanes can run across regimes instead.
"""

import math
from collections.abc import Callable

import numpy as np

from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.lanes import WIDTH, broadcast, maximum, total
from streamhsmm.compiled.pointers import (
    Floats,
    Integers,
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
from streamhsmm.smoothing.densities import padded, product
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.posterior import Counts, Stretch, visit_all


class _Pass(Struct):
    count: int
    blocks: int
    edges: Integers
    sequences: int
    prior: Rows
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

    weights, renewal_probs = densities.log_densities(model, series), np.empty(n)
    pairs, edges = padded(np.zeros((count, count))), series.edges
    arrays = {
        "edges": edges,
        "prior": padded(prior[None]),
        "moves": padded(moves),
        "moves_back": padded(moves.T),
        "stays": padded(1 - hazards[None]),
        "weights": weights,
        "scratch": aligned_zeros(width),
        "pairs": pairs,
        "renewal_probs": renewal_probs,
    }
    sizes: dict[str, float] = {
        "count": count,
        "blocks": width // WIDTH,
        "sequences": len(edges) - 1,
    }
    this = _Pass.array([sizes | {name: pin(array) for name, array in arrays.items()}])
    compile_kernel(_forward)(address_of(this))
    log_likelihood = float(this["log_likelihood"][0]) + series.start_log_likelihood(model)

    firsts, lasts = edges[:-1], edges[1:] - 1
    closed, still_open = np.zeros(count), np.zeros(count)
    if not series.end_is_open:
        ends = np.array(series.weigh_end(model, weights[lasts, :count, None], hazards[:, None]))
        masses = ends.sum(axis=(0, 2, 3))
        ends = ends[..., 0] / masses[:, None]
        weights[lasts, :count], (closed, still_open) = ends.sum(axis=0), ends.sum(axis=1)
        log_likelihood += float(np.log(masses).sum())
    compile_kernel(_backward)(address_of(this))

    ratios = weights[firsts, :count] / np.where(prior > 0, prior, np.inf)
    renewal_probs[firsts] = 1 - ratios @ (joined * (1 - hazards))
    visit_all(visit, weights[:, :count], renewal_probs)
    moved = pairs[:, :count] + np.outer(joined, ratios.sum(axis=0))
    ended = (moved * renewing).sum(axis=1) + closed
    outlived = moved.diagonal() * (1 - hazards) + still_open
    return Counts(
        log_likelihood,
        start * chain.initial * ratios.sum(axis=0),
        moved * renewing,
        closed,
        list(np.column_stack([ended, outlived])[:, :, None]),
    )


def _forward(pass_at: int) -> None:
    this = _as_pass(pass_at)
    for k in range(this.sequences):
        if this.blocks == 1:  # as a constant, it rids the usual case of its loops
            _filter(this, this.edges[k], this.edges[k + 1], 1)
        else:
            _filter(this, this.edges[k], this.edges[k + 1], this.blocks)


def _backward(pass_at: int) -> None:
    this = _as_pass(pass_at)
    for k in range(this.sequences):
        if this.blocks == 1:
            _smooth(this, this.edges[k], this.edges[k + 1], 1)
        else:
            _smooth(this, this.edges[k], this.edges[k + 1], this.blocks)


@inline
def _filter(this: _Pass, first: int, stop: int, blocks: int) -> None:
    count, moves, prior, log_likelihood, masses = this.count, this.moves, this.scratch, 0.0, 1.0
    for b in range(blocks):
        prior[b] = this.prior[b]
    for i in range(first, stop):
        weights = skip(this.weights, i * blocks)
        mass, peak = densities.to_likelihoods(as_floats(weights), prior, blocks)
        for b in range(blocks):
            weights[b] *= prior[b]
        for b in range(blocks):
            prior[b] = product(weights, skip(moves, b), count, blocks) * (1 / mass)
        for b in range(blocks):
            weights[b] *= 1 / mass
        log_likelihood, masses = densities.add_mass(log_likelihood + peak, masses, mass)
    this.log_likelihood += log_likelihood + math.log(masses)


@inline
def _smooth(this: _Pass, first: int, stop: int, blocks: int) -> None:
    count, pairs, ratios = this.count, this.pairs, this.scratch
    for i in range(stop - 1, first, -1):
        later, earlier = skip(this.weights, i * blocks), skip(this.weights, (i - 1) * blocks)
        stayed = broadcast(0.0)
        for b in range(blocks):
            predicted = product(earlier, skip(this.moves, b), count, blocks)
            ratios[b] = ratio = later[b] * (1 / maximum(predicted, NEGLIGIBLE))
            stayed += earlier[b] * this.stays[b] * ratio
            for r in range(count):
                pairs[r * blocks + b] += as_floats(earlier)[r] * ratio
        this.renewal_probs[i] = max(1 - total(stayed), 0.0)
        for b in range(blocks):
            earlier[b] *= product(ratios, skip(this.moves_back, b), count, blocks)
