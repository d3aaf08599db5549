"""EM's counts without pruning, when every duration is bounded and no family keeps `stats`.

Each age then has a slot of its own, in `ages`. Up to several hundred of them, that is quicker than
choosing which to merge.
"""

import math
from collections.abc import Callable

import numpy as np

from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.lanes import WIDTH, broadcast
from streamhsmm.compiled.pointers import (
    Floats,
    Integers,
    Pinned,
    Rows,
    Struct,
    address_of,
    aligned_zeros,
    as_floats,
    lanes_at,
    pointer_to,
    skip,
)
from streamhsmm.filter.engine import whole_blocks
from streamhsmm.model import Model
from streamhsmm.smoothing import ages, densities
from streamhsmm.smoothing.ages import Ages
from streamhsmm.smoothing.densities import padded, product
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.posterior import Counts, Stretch, visit_all

LONGEST = 1000
_ROUNDING = 1e-10  # a state's probability is a running sum, so less than this is only its error
_MOST_LOST = 1e-7  # of a step's probabilities


class _AgedPass(Struct):
    count: int
    blocks: int  # of states
    edges: Integers
    sequences: int
    states: Ages
    initial: Rows
    transitions: Rows  # a row of blocks for each state, as are the next three
    transitions_back: Rows  # the transpose
    identity: Rows
    pairs: Rows  # expected renewals, as (to, from), over their probabilities
    likelihoods: Rows  # for each step: log densities, and then densities over the predictive one
    leaving: Floats  # (step, state): P(a segment ends | steps so far), then P(state | everything)
    renewal_probs: Floats
    first: Floats
    log_likelihood: float
    lost: int
    # Working space, for one step's states.
    entering: Rows  # P(a segment starts | the earlier steps)
    prior: Rows  # P(the state | the earlier steps)
    staying: Floats
    onward: Rows  # the likelihood ratio of the later steps, if a segment ends here
    starting: Floats  # and of the steps from here on, if one starts here
    to_end: Floats  # and of those, if they all lie in this state
    held: Floats  # P(the state | everything)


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
    oldest, width = whole_blocks(int(max(law.maximum for law in laws))), whole_blocks(count)
    by_age = aligned_zeros(5 * count * (oldest + 2 * WIDTH)).reshape(5, count, -1)
    pmf, outlasts, _, ended, reached = by_age = by_age[..., WIDTH:-WIDTH]
    hazards = np.array([law.at(np.arange(1, oldest + 1)) for law in laws])
    outlasts[:] = (1 - hazards).cumprod(axis=1)
    pmf[:] = np.column_stack([np.ones(count), outlasts[:, :-1]]) * hazards
    states: list[dict[str, float]] = [
        dict(zip(("pmf", "outlasts", "old", "ended", "reached"), map(pin, own), strict=True))
        | {
            name: pin(aligned_zeros(WIDTH))
            for name in ("young", "old_ends", "old_stays", "credits")
        }
        | {"blocks": math.ceil(law.maximum / WIDTH)}
        for own, law in zip(by_age.swapaxes(0, 1), laws, strict=True)
    ]

    probs = np.zeros(n * count + width)[:-width].reshape(n, count)  # each row is read as `Lanes`
    renewal_probs, first = np.empty(n), np.zeros(count)
    pairs = padded(np.zeros((count, count)))
    working = "entering", "prior", "staying", "onward", "starting", "to_end", "held"
    arrays = {name: aligned_zeros(width) for name in working} | {
        "edges": series.edges,
        "initial": padded(chain.initial[None]),
        "transitions": padded(chain.transitions),
        "transitions_back": padded(chain.transitions.T),
        "identity": padded(np.eye(count)),
        "pairs": pairs,
        "likelihoods": densities.log_densities(model, series),
        "leaving": probs,
        "renewal_probs": renewal_probs,
        "first": first,
    }
    fields = {"count": count, "blocks": width // WIDTH, "sequences": len(series.cuts) + 1}
    fields["states"] = pin.records(Ages, states)
    this = _AgedPass.array([fields | {name: pin(array) for name, array in arrays.items()}])
    compile_kernel(_forward_backward)(address_of(this))
    if this["lost"][0]:
        return None

    visit_all(visit, probs, renewal_probs)
    ended = np.where(pmf > 0, ended, 0) * pmf
    at_risk = (ended + reached)[:, ::-1].cumsum(axis=1)[:, ::-1]
    outlived = np.column_stack([at_risk[:, 1:], np.zeros(count)])
    return Counts(
        float(this["log_likelihood"][0]) + series.start_log_likelihood(model),
        first,
        pairs[:, :count].T * chain.transitions,
        np.zeros(count),
        list(np.stack([ended, outlived], axis=1)),
    )


def _forward_backward(pass_at: int) -> None:
    this = _as_pass(pass_at)
    for k in range(this.sequences):
        _forward(this, this.edges[k], this.edges[k + 1])
        _backward(this, this.edges[k], this.edges[k + 1])


@inline
def _forward(this: _AgedPass, first: int, stop: int) -> None:
    """Leaves P(the state | everything) at the last step in `held`."""
    count, blocks, log_likelihood, masses = this.count, this.blocks, 0.0, 1.0
    for r in range(count):
        ages.clear(this.states[r])
    for b in range(blocks):
        this.entering[b] = this.prior[b] = this.initial[b]
    for i in range(first, stop):
        ratios, leaving = (
            as_floats(skip(this.likelihoods, i * blocks)),
            skip(this.leaving, i * count),
        )
        mass, peak = densities.to_likelihoods(ratios, this.prior, blocks)
        log_likelihood, masses = densities.add_mass(log_likelihood + peak, masses, mass)
        j = (i - first) % WIDTH
        for r in range(count):
            ratios[r] = ratio = ratios[r] * (1 / mass)
            leaving[r], this.staying[r] = ages.step(
                this.states[r], j, as_floats(this.entering)[r], ratio
            )
        for b in range(blocks):
            this.entering[b] = entering = product(leaving, skip(this.transitions, b), count, blocks)
            this.prior[b] = entering + product(this.staying, skip(this.identity, b), count, blocks)
        for r in range(count if j == WIDTH - 1 else 0):
            ages.grow_old(this.states[r])
    for r in range(count):
        this.held[r] = this.leaving[(stop - 1) * count + r] + this.staying[r]
    this.log_likelihood += log_likelihood + math.log(masses)


@inline
def _backward(this: _AgedPass, first: int, stop: int) -> None:
    count, blocks, held, starting = this.count, this.blocks, this.held, this.starting
    for r in range(count):
        ages.clear(this.states[r])
        this.to_end[r] = 1.0
    for b in range(blocks):
        this.onward[b] = broadcast(0.0)
    for i in range(stop - 1, first - 1, -1):
        ratios, leaving = (
            as_floats(skip(this.likelihoods, i * blocks)),
            skip(this.leaving, i * count),
        )
        earlier, j = skip(leaving, -count), (stop - 1 - i) % WIDTH
        for b in range(blocks):
            this.entering[b] = (
                product(earlier, skip(this.transitions, b), count, blocks)
                if i > first
                else this.initial[b]
            )
        whole, renewal = 0.0, 0.0
        for r in range(count):
            state, entered = this.states[r], as_floats(this.entering)[r]
            onward = as_floats(this.onward)[r]
            starts = ages.step(state, j, onward, ratios[r])[0]
            ages.count(state, j, entered)
            if stop - i <= state.blocks * WIDTH:
                starts += _left_open(this, r, stop - i, entered, ratios[r])
            here = held[r] + leaving[r] * onward
            leaving[r] = here if here > _ROUNDING else 0.0
            starting[r], held[r] = starts, here - entered * starts
            whole, renewal = whole + leaving[r], renewal + entered * starts
        this.renewal_probs[i] = renewal
        this.lost |= not abs(whole - 1) < _MOST_LOST
        for b in range(blocks):
            this.onward[b] = product(starting, skip(this.transitions_back, b), count, blocks)
        for to in range(count if i > first else 0):
            for b in range(blocks):
                this.pairs[to * blocks + b] += starting[to] * lanes_at(earlier, b * WIDTH)
        for r in range(count if j == WIDTH - 1 or i == first else 0):
            ages.count_old(this.states[r])
            ages.grow_old(this.states[r])
    for r in range(count):
        this.first[r] += as_floats(this.initial)[r] * starting[r]
    this.lost |= not abs(this.renewal_probs[first] - 1) < _MOST_LOST


@inline
def _left_open(this: _AgedPass, r: int, age: int, entered: float, ratio: float) -> float:
    """The part of `starting` from the last segment, which is known only to have reached its age."""
    state = this.states[r]
    this.to_end[r] = ages.in_range(this.to_end[r] * ratio)
    part = this.to_end[r] * (as_floats(state.pmf)[age - 1] + as_floats(state.outlasts)[age - 1])
    state.reached[age - 1] += entered * part
    return part
