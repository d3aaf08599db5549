"""EM's counts without pruning, when every duration is bounded and no family keeps `stats`.

Each age then has a slot of its own, in `ages`. Up to several hundred of them, that is quicker than
choosing which to merge.
"""

import math
from collections.abc import Callable

import numpy as np

from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.lanes import WIDTH, broadcast, total, where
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
from streamhsmm.model import Model
from streamhsmm.smoothing import ages, densities
from streamhsmm.smoothing.ages import Ages, Young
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
    young: Young
    oldest: int
    log_likelihood: float
    lost: int
    renewal_probs: Floats
    # The lanes run across states. A row of blocks for each state:
    transitions: Rows
    transitions_back: Rows  # the transpose
    pairs: Rows  # expected renewals, as (to, from), over their probabilities
    # For each age:
    reaches: Rows  # P(duration >= age)
    reached: Rows  # expected segments that are last seen there
    # For each step:
    likelihoods: Rows  # log densities, and then densities over the predictive one
    leaving: Rows  # P(a segment ends | the steps so far), and then P(the state | everything)
    # And one row:
    initial: Rows
    first: Rows
    entering: Rows  # P(a segment starts | the earlier steps)
    prior: Rows  # P(the state | the earlier steps)
    onward: Rows  # the likelihood ratio of the later steps, if a segment ends here
    starting: Rows  # that of the steps from here on, if one starts here
    to_end: Rows  # and if they all lie in this state
    held: Rows  # P(the state | everything)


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
    by_age, count = Ages([state.duration.hazards for state in chain.states], pin), len(chain.states)
    reaches, renewal_probs = (by_age.pmf + by_age.outlasts).T, np.empty(n)
    width, oldest = whole_blocks(count), len(reaches)
    # In one piece, which malloc keeps for the next iteration. It would give two back to the system.
    likelihoods, leaving = aligned_zeros(2 * n * width).reshape(2, n, width)
    heights = {"pairs": count, "reached": oldest, "first": 1}
    heights |= dict.fromkeys(("entering", "prior", "onward", "starting", "to_end", "held"), 1)
    found = {name: aligned_zeros(rows * width).reshape(-1, width) for name, rows in heights.items()}
    arrays = {
        "edges": series.edges,
        "renewal_probs": renewal_probs,
        "transitions": padded(chain.transitions),
        "transitions_back": padded(chain.transitions.T),
        "reaches": padded(reaches),
        "likelihoods": densities.log_densities(model, series, likelihoods),
        "leaving": leaving,
        "initial": padded(chain.initial[None]),
    }
    fields: dict[str, float] = {"count": count, "blocks": width // WIDTH, "oldest": oldest}
    fields |= {"sequences": len(series.cuts) + 1, "young": by_age.address}
    this = _AgedPass.array([fields | {name: pin(a) for name, a in (arrays | found).items()}])
    compile_kernel(_forward_backward)(address_of(this))
    if this["lost"][0]:
        return None

    pairs, reached, first = (found[name][:, :count] for name in ("pairs", "reached", "first"))
    visit_all(visit, leaving[:, :count], renewal_probs)
    ended = by_age.ended()
    at_risk = (ended + reached.T)[:, ::-1].cumsum(axis=1)[:, ::-1]
    outlived = np.column_stack([at_risk[:, 1:], np.zeros(count)])
    return Counts(
        float(this["log_likelihood"][0]) + series.start_log_likelihood(model),
        first[0],
        pairs.T * chain.transitions,
        np.zeros(count),
        list(np.stack([ended, outlived], axis=1)),
    )


def _forward_backward(pass_at: int) -> None:
    this = _as_pass(pass_at)
    for k in range(this.sequences):
        first, stop = this.edges[k], this.edges[k + 1]
        if this.blocks == 1:  # as a constant, it rids the usual case of its loops
            _forward(this, first, stop, 1)
            _backward(this, first, stop, 1)
        else:
            _forward(this, first, stop, this.blocks)
            _backward(this, first, stop, this.blocks)


@inline
def _forward(this: _AgedPass, first: int, stop: int, blocks: int) -> None:
    """Leaves P(the state | everything) at the last step in `held`."""
    count, prior, entering = this.count, this.prior, this.entering
    log_likelihood, masses = 0.0, 1.0
    for b in range(blocks):
        ages.clear(this.young[b])
        entering[b] = prior[b] = this.initial[b]
    for i in range(first, stop):
        ratios, leaving = skip(this.likelihoods, i * blocks), skip(this.leaving, i * blocks)
        mass, peak = densities.to_likelihoods(as_floats(ratios), prior, blocks)
        log_likelihood, masses = densities.add_mass(log_likelihood + peak, masses, mass)
        j = (i - first) % WIDTH
        for b in range(blocks):
            ratios[b] *= 1 / mass
            leaving[b], prior[b] = ages.step(this.young[b], j, entering[b], ratios[b])
            this.held[b] = leaving[b] + prior[b]
        for b in range(blocks):
            entering[b] = product(leaving, skip(this.transitions, b), count, blocks)
            prior[b] += entering[b]
            if j == WIDTH - 1:
                ages.grow_old(this.young[b])
    this.log_likelihood += log_likelihood + math.log(masses)


@inline
def _backward(this: _AgedPass, first: int, stop: int, blocks: int) -> None:
    count, held, starting = this.count, this.held, this.starting
    for b in range(blocks):
        ages.clear(this.young[b])
        this.onward[b], this.to_end[b] = broadcast(0.0), broadcast(1.0)
    for i in range(stop - 1, first - 1, -1):
        ratios, leaving = skip(this.likelihoods, i * blocks), skip(this.leaving, i * blocks)
        earlier, j = skip(leaving, -blocks), (stop - 1 - i) % WIDTH
        whole, renewal = broadcast(0.0), broadcast(0.0)
        for b in range(blocks):
            entered, onward = this.initial[b], this.onward[b]
            if i > first:
                entered = product(earlier, skip(this.transitions, b), count, blocks)
            starts = ages.step(this.young[b], j, onward, ratios[b])[0]
            ages.credit(this.young[b], j, entered)
            if stop - i <= this.oldest:  # the last segment is known only to have reached its age
                this.to_end[b] = ages.in_range(this.to_end[b] * ratios[b])
                left_open = this.to_end[b] * this.reaches[(stop - 1 - i) * blocks + b]
                this.reached[(stop - 1 - i) * blocks + b] += entered * left_open
                starts += left_open
            here = held[b] + leaving[b] * onward
            leaving[b] = where(here > _ROUNDING, here, 0.0)
            starting[b], held[b] = starts, here - entered * starts
            whole, renewal = whole + leaving[b], renewal + entered * starts
        this.renewal_probs[i] = total(renewal)
        this.lost |= not abs(total(whole) - 1) < _MOST_LOST
        for b in range(blocks):
            this.onward[b] = product(starting, skip(this.transitions_back, b), count, blocks)
            for to in range(count if i > first else 0):
                this.pairs[to * blocks + b] += as_floats(starting)[to] * earlier[b]
            if j == WIDTH - 1 or i == first:
                ages.settle(this.young[b])
                ages.grow_old(this.young[b])
    for b in range(blocks):
        this.first[b] += this.initial[b] * starting[b]
    this.lost |= not abs(this.renewal_probs[first] - 1) < _MOST_LOST
