"""EM's counts without pruning, when every duration is bounded and no family keeps `stats`.

Each age then has a slot of its own, and a step only shifts and scales them. Up to several hundred
ages, that is quicker than choosing which to merge.
"""

import math
from collections.abc import Callable

import numpy as np

from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.lanes import WIDTH, broadcast, minimum, shift_in, total, where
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

LONGEST = 1000
_ROUNDING = 1e-10  # a state's probability is a running sum, so less than this is only its error


class _AgedPass(Struct):
    steps: int
    count: int
    width: int  # the count, in whole blocks
    blocks: int  # of ages, in each state
    transitions: Floats
    hazards: Rows  # (state, age), as are the next three
    pmf: Rows
    weights: Rows  # forward, of each age; backward, the likelihood ratio of each length
    ended: Rows  # expected segments of each length, over its probability
    likelihoods: Floats  # (step, width): log densities, and then densities over the predictive one
    entering: Floats  # (step, state): P(a segment starts | the earlier steps)
    leaving: Floats  # P(one ends | the steps so far), and then P(the state | everything)
    starting: Floats  # the likelihood ratio of a segment that starts there and outlives the series
    prior: Rows
    pairs: Floats  # expected renewals, over their probabilities
    renewal_probs: Floats
    log_likelihood: float


_as_pass = pointer_to(_AgedPass)


def applies(model: Model, series: PreparedHistory) -> bool:
    usual_ends = series.start_prob(model) == 1 and series.end_is_open and model.final is None
    bounded = all(state.duration.hazards.maximum <= LONGEST for state in model.chain.states)
    return usual_ends and bounded and densities.apply_to(model, series)


def forward_backward(
    model: Model, series: PreparedHistory, visit: Callable[[Stretch], None]
) -> Counts | None:
    """None if the data is so unlikely that a path lost to underflow would have mattered."""
    chain, n, pin = model.chain, len(series.values), Pinned()
    laws, count = [state.duration.hazards for state in chain.states], len(chain.states)
    ages = whole_blocks(int(max(law.maximum for law in laws)))
    hazards, pmf, weights, ended = aligned_zeros(4 * count * ages).reshape(4, count, ages)
    hazards[:] = [law.at(np.arange(1, ages + 1)) for law in laws]
    survival = np.column_stack([np.ones(count), (1 - hazards).cumprod(axis=1)])
    pmf[:] = survival[:, :-1] * hazards
    likelihoods, pairs = densities.log_densities(model, series), np.zeros((count, count))
    entering, probs, starting = np.zeros((3, n + 1, count))
    prior, renewal_probs = aligned_zeros(likelihoods.shape[1]), np.empty(n)
    entering[0] = prior[:count] = chain.initial
    arrays = {
        "transitions": chain.transitions,
        "hazards": hazards,
        "pmf": pmf,
        "weights": weights,
        "ended": ended,
        "likelihoods": likelihoods,
        "entering": entering,
        "leaving": probs,
        "starting": starting,
        "prior": prior,
        "pairs": pairs,
        "renewal_probs": renewal_probs,
    }
    sizes = {"steps": n, "count": count, "width": len(prior), "blocks": ages // WIDTH}
    this = _AgedPass.array([sizes | {name: pin(array) for name, array in arrays.items()}])
    compile_kernel(_forward)(address_of(this))

    # The last segment is open: it is known only to have reached its age.
    last = min(ages, n)
    with np.errstate(all="ignore"):
        ratios = likelihoods[n - last :, :count][::-1].cumprod(axis=0) * survival[:, :last].T
        reached = (ratios * entering[n - last : n][::-1]).T
    starting[n - last : n], probs[n - 1], weights[:] = ratios[::-1], reached.sum(axis=1), 0
    compile_kernel(_backward)(address_of(this))
    wholes = np.append(probs[:n] @ np.ones(count), entering[0] @ starting[0])
    if not (np.abs(wholes - 1) < 1e-7).all():
        return None

    visit_all(visit, probs[:n], renewal_probs)
    ended *= pmf
    at_risk = (ended + np.pad(reached, ((0, 0), (0, ages - last))))[:, ::-1].cumsum(axis=1)[:, ::-1]
    outlived = np.pad(at_risk[:, 1:], ((0, 0), (0, 1)))
    return Counts(
        float(this["log_likelihood"][0]) + math.log(series.start_likelihood(model)),
        entering[0] * starting[0],
        pairs * chain.transitions,
        np.zeros(count),
        list(np.stack([ended, outlived], axis=1)),
    )


def _forward(pass_at: int) -> None:
    this = _as_pass(pass_at)
    count, blocks, prior = this.count, this.blocks, as_floats(this.prior)
    for i in range(this.steps):
        likelihoods = skip(this.likelihoods, i * this.width)
        entering, leaving = skip(this.entering, i * count), skip(this.leaving, i * count)
        mass, peak = densities.to_likelihoods(likelihoods, this.prior, this.width // WIDTH)
        this.log_likelihood += peak + math.log(mass)
        for r in range(count):
            likelihoods[r] = ratio = likelihoods[r] / mass
            weights, hazards = skip(this.weights, r * blocks), skip(this.hazards, r * blocks)
            younger, ends, stays = broadcast(entering[r]), broadcast(0.0), broadcast(0.0)
            for b in range(blocks):
                weight, younger = shift_in(younger, weights[b]) * ratio, weights[b]
                weight = where(weight > NEGLIGIBLE, weight, 0.0)
                ending = weight * hazards[b]
                weights[b] = staying = weight - ending
                ends, stays = ends + ending, stays + staying
            leaving[r], prior[r] = total(ends), total(stays)
        for to in range(count):
            for r in range(count):
                entering[count + to] += leaving[r] * this.transitions[r * count + to]
            prior[to] += entering[count + to]


def _backward(pass_at: int) -> None:
    """Completes `starting` with the segments that end within the series."""
    this = _as_pass(pass_at)
    count, blocks, held = this.count, this.blocks, as_floats(this.prior)
    for r in range(count):
        held[r] = this.leaving[(this.steps - 1) * count + r]
    for i in range(this.steps - 1, -1, -1):
        entering, leaving = skip(this.entering, i * count), skip(this.leaving, i * count)
        starting, renewal = skip(this.starting, i * count), 0.0
        for r in range(count):
            onward = 0.0
            for to in range(count):
                onward += this.transitions[r * count + to] * starting[count + to]
                this.pairs[r * count + to] += leaving[r] * starting[count + to]
            ratios, pmf = skip(this.weights, r * blocks), skip(this.pmf, r * blocks)
            ended, likelihood = skip(this.ended, r * blocks), this.likelihoods[i * this.width + r]
            shorter, lengths, entered = broadcast(onward), broadcast(0.0), entering[r]
            for b in range(blocks):
                ratio, shorter = shift_in(shorter, ratios[b]) * likelihood, ratios[b]
                ratios[b] = ratio = where(ratio > NEGLIGIBLE, minimum(ratio, 1 / NEGLIGIBLE), 0.0)
                lengths += ratio * pmf[b]
                ended[b] += ratio * entered
            starting[r] += total(lengths)
            held[r] += leaving[r] * onward
            leaving[r] = held[r] if held[r] > _ROUNDING else 0.0
            held[r] -= entered * starting[r]
            renewal += entered * starting[r]
        this.renewal_probs[i] = renewal
