"""Where a stream lies and how far it moves, from its recent past, in a way no lone spike affects.

This is the context of the adaptive family, whose priors are all in these units.
"""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import (
    WIDTH,
    count_from,
    largest,
    minimum,
    shift_in,
    smallest,
    total,
    where,
)
from streamhsmm.compiled.pointers import Floats, as_rows
from streamhsmm.compiled.special import tagged

# A move is the distance from one value to the next. Two rows of lanes hold the latest ones.
MOVES, NONZERO_MOVES = range(2)
(
    COUNT,
    LAST,
    BEFORE_LAST,
    CENTRE,  # the median of the last three values
    SCALE,  # a typical move
    RESOLUTION,  # the least recent move that was not 0
    TIES,  # the share of moves that are 0
    JUMPS,  # the share of steps at which the centre moves by many scales
    JUMP_SIZE,
    JUMPING,  # whether the last step was one: a run of them counts as one jump
    BURSTS,  # how many recent moves broke a run of ties
    BURST_SQUARE,  # the mean square of the moves in those bursts
    TEXTURE,  # the variance of jumps or bursts so frequent that they are the stream's noise
    REACH,  # the scale, widened by the texture
    WIDENING,  # of the next value's noise variance, by a seasonal family's cycle
) = range(2 * WIDTH, 2 * WIDTH + 15)
SIZE = 4 * WIDTH

LEAST_SCALE = 1e-100  # of a stream that has never moved

# docs/default-model.md says how these were chosen.
SCALE_RATE = 0.015
SCALE_BAND = 1.7  # the scale jumps rather than trail the latest moves by more than this factor
TIES_RATE = 0.025
JUMP_SCALES = 5.5
JUMPS_RATE = 0.012
FREQUENT_JUMPS = 0.06
JUMP_SHARE = 2.0
BURSTS_RATE = 0.002
LEAST_BURSTS = 3
BURST_SHARE = 0.25

_LEAST, _MOST = np.zeros(SIZE), np.full(SIZE, 1e160)
_LEAST[[LAST, BEFORE_LAST, CENTRE]] = -1e160
_LEAST[[SCALE, REACH, WIDENING]] = LEAST_SCALE / 2
_MOST[[TIES, JUMPS, JUMPING]] = 1
_MOST[[BURST_SQUARE, TEXTURE]] = 1e305


def start() -> Array:
    context = np.zeros(SIZE)
    context[[SCALE, REACH, WIDENING]] = 1
    return context


def is_possible(contexts: Array) -> bool:
    """Given a row for each channel."""
    return bool(((contexts >= _LEAST) & (contexts <= _MOST)).all())


@inline
def centre_with(context: Floats, x: float) -> float:
    return x if context[COUNT] < 2 else median(x, context[LAST], context[BEFORE_LAST])


@inline
def median(a: float, b: float, c: float) -> float:
    return max(min(b, c), min(max(b, c), a))


@inline
def take_in(context: Floats, x: float, shrink: float = 1.0) -> None:
    """Moves are multiplied by `shrink`, where the noise is known to be wider than usual."""
    count, centre, move = context[COUNT], centre_with(context, x), abs(x - context[LAST]) * shrink
    if count == 0:  # a guess, so that the first forecast does not look certain
        scale = max(abs(x), LEAST_SCALE) if x else 1.0
    else:
        ties = context[TIES] + max(TIES_RATE, 1 / count) * ((move == 0) - context[TIES])
        context[TIES] = ties if ties > 1e-12 else 0.0  # it would turn denormal, which is slow
        scale = typical = _typical_move(context, move)
        if count >= WIDTH:
            scale = context[SCALE] + SCALE_RATE * (typical - context[SCALE])
            scale = median(scale, typical * (1 / SCALE_BAND), typical * SCALE_BAND)
    context[SCALE] = scale
    if count > 3:
        jumps = _jump_variance(context, abs(centre - context[CENTRE]) * shrink)
        context[TEXTURE] = max(jumps, _burst_variance(context, move))
    context[REACH] = math.sqrt(scale * scale + context[TEXTURE]) if context[TEXTURE] else scale
    context[BEFORE_LAST], context[LAST] = context[LAST], x
    context[COUNT], context[CENTRE] = count + 1, centre


@inline
def widen(context: Floats, factor: float) -> None:
    """Expect the next value's noise, and any outlier, to be this many times as wide as usual."""
    context[WIDENING] = factor * factor
    context[REACH] = factor * math.sqrt(context[SCALE] ** 2 + context[TEXTURE])


@inline
def mean_move(context: Floats, latest: float, cap: float) -> float:
    """The mean of this many of the latest moves, none counting for more than `cap`."""
    latest, moves = min(latest, WIDTH), minimum(as_rows(context)[MOVES], cap)
    return total(where(count_from(0) < latest, moves, 0.0)) / max(latest, 1)


@inline
def _typical_move(context: Floats, move: float) -> float:
    """The mean of the latest moves without the largest two, which is what a spike makes."""
    rows = as_rows(context)
    moves = rows[MOVES] = shift_in(move, rows[MOVES])
    if move > 0:
        nonzero = rows[NONZERO_MOVES] = shift_in(move, rows[NONZERO_MOVES])
        context[RESOLUTION] = smallest(where(nonzero > 0.0, nonzero, math.inf))
    ranked = tagged(moves, 0)
    second = largest(where(ranked < largest(ranked), ranked, 0.0))
    mean = total(where(ranked < second, moves, 0.0)) / max(min(context[COUNT], WIDTH) - 2, 1)
    return max(mean, 0.5 * context[RESOLUTION], LEAST_SCALE)


@inline
def _jump_variance(context: Floats, move: float) -> float:
    """A stream that jumps every few steps is not changing: that is what it is like."""
    jumping = move > JUMP_SCALES * context[SCALE]
    jumped, context[JUMPING] = jumping and not context[JUMPING], jumping
    if jumped:  # one huge jump among others counts for little
        size = context[JUMP_SIZE] if context[JUMPS] > JUMPS_RATE / 2 else move
        context[JUMP_SIZE] = median(size + 0.3 * (move - size), 0.7 * size, 2 * size)
    often = context[JUMPS] = max(context[JUMPS] + JUMPS_RATE * (jumped - context[JUMPS]), 1e-6)
    if often < 2.5 * JUMPS_RATE:
        return 0.0
    odds = (often / FREQUENT_JUMPS) ** 6
    return JUMP_SHARE * often * odds / (1 + odds) * context[JUMP_SIZE] ** 2


@inline
def _burst_variance(context: Floats, move: float) -> float:
    """Nor is one that lies still between bursts, once several have shown their size.

    Counts that move by their resolution have a floor of their own, and get none here.
    """
    context[BURSTS] = max(context[BURSTS] * (1 - BURSTS_RATE), 1e-6)
    if move > 0 and context[TIES] > 0.5:
        context[BURSTS] += context[LAST] == context[BEFORE_LAST]
        share = max(0.5 / max(context[BURSTS], 1), 0.05)
        context[BURST_SQUARE] += share * (move * move - context[BURST_SQUARE])
    if context[BURSTS] < LEAST_BURSTS:
        return 0.0
    excess = max(context[BURST_SQUARE] - 4 * context[RESOLUTION] ** 2, 0)
    return BURST_SHARE * min(2 * context[TIES], 1) ** 4 * excess
