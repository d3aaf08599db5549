"""Where a stream lies and how far it moves, from its recent past, in a way no lone spike affects.

This is the context of the adaptive family, whose priors are all in these units.
"""

import math

import numpy as np

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH, largest, shift_in, smallest, total, where
from streamhsmm.compiled.pointers import Array, Floats, as_rows
from streamhsmm.compiled.special import tagged

# A move is the distance from one value to the next. Two rows of lanes hold the latest ones.
MOVES, NONZERO_MOVES = range(2)
(
    COUNT,
    LAST,
    BEFORE_LAST,
    CENTRE,  # the median of the last three values
    SCALE,  # a typical move
    SWING,  # the root mean square move of the centre, over a longer past
    RESOLUTION,  # the least recent move that was not 0
    TIES,  # the share of moves that are 0
    JUMPS,  # how often the centre moves by many scales
    JUMP_SIZE,  # and how far it then goes
    BURSTS,  # how many recent moves broke a run of ties
    BURST_SQUARE,  # and their mean square
    TEXTURE,  # the variance of jumps and bursts that are so frequent as to be the stream's noise
    REACH,  # the scale, widened by the texture
) = range(2 * WIDTH, 3 * WIDTH + 6)
SIZE = 4 * WIDTH

LEAST_SCALE = 1e-100  # of a stream that has never moved

SCALE_RATE = 0.1
SCALE_BAND = 3.0  # the scale jumps rather than trail the latest moves by more than this factor
SWING_RATE = 0.006
SWING_CAP = 20.0  # in scales, so that one huge step does not hide the next small one
TIES_RATE = 0.05
JUMP_SCALES = 5.5
JUMPS_RATE = 0.012
FREQUENT_JUMPS = 0.06
TEXTURE_SHARE = 3.0
BURSTS_RATE = 0.002
LEAST_BURSTS = 3.0
BURST_SHARE = 0.05


def start() -> Array:
    context = np.zeros(SIZE)
    context[REACH] = 1
    context[SCALE] = 1
    return context


@inline
def centre_with(context: Floats, x: float) -> float:
    if context[COUNT] < 2:
        return x
    a, b = context[LAST], context[BEFORE_LAST]
    return max(min(a, b), min(max(a, b), x))


@inline
def take_in(context: Floats, x: float) -> None:
    count, centre = context[COUNT], centre_with(context, x)
    if count == 0:  # a guess, so that the first forecast does not look certain
        context[SCALE] = max(abs(x), LEAST_SCALE) if x else 1.0
    else:
        move = abs(x - context[LAST])
        context[TIES] += max(TIES_RATE, 1 / count) * ((move == 0) - context[TIES])
        typical = _typical_move(context, move)
        scale = (
            typical if count < WIDTH else context[SCALE] + SCALE_RATE * (typical - context[SCALE])
        )
        context[SCALE] = min(max(scale, typical * (1 / SCALE_BAND)), typical * SCALE_BAND)
    if count > 3:
        jumps = _jump_variance(context, abs(centre - context[CENTRE]))
        context[TEXTURE] = max(jumps, _burst_variance(context, abs(x - context[LAST])))
        cap = SWING_CAP * context[SCALE]
        swing, square = min(abs(centre - context[CENTRE]), cap), context[SWING] ** 2
        square += max(SWING_RATE, 1 / count) * (swing * swing - square)
        context[SWING] = min(math.sqrt(square), cap) if square > LEAST_SCALE**2 else 0.0
    context[REACH] = math.sqrt(context[SCALE] ** 2 + context[TEXTURE])
    context[BEFORE_LAST], context[LAST] = context[LAST], x
    context[COUNT], context[CENTRE] = count + 1, centre


@inline
def _jump_variance(context: Floats, move: float) -> float:
    """A stream that jumps every few steps is not changing: that is what it is like."""
    jumped = move > JUMP_SCALES * context[SCALE]
    if jumped:  # the median of the latest sizes, nearly, so that one huge jump counts for little
        size = context[JUMP_SIZE] if context[JUMPS] > JUMPS_RATE / 2 else move
        context[JUMP_SIZE] = min(max(size + 0.3 * (move - size), 0.7 * size), 2 * size)
    often = context[JUMPS] = max(context[JUMPS] + JUMPS_RATE * (jumped - context[JUMPS]), 1e-6)
    if often < 2.5 * JUMPS_RATE:
        return 0.0
    odds = (often / FREQUENT_JUMPS) ** 6
    return TEXTURE_SHARE * often * odds / (1 + odds) * context[JUMP_SIZE] ** 2


@inline
def _burst_variance(context: Floats, move: float) -> float:
    """Nor is one that lies still between bursts, once several have shown their size."""
    context[BURSTS] = max(context[BURSTS] * (1 - BURSTS_RATE), 1e-6)
    if move > 0 and context[TIES] > 0.5:
        context[BURSTS] += context[LAST] == context[BEFORE_LAST]
        share = max(0.5 / max(context[BURSTS], 1), 0.05)
        context[BURST_SQUARE] += share * (move * move - context[BURST_SQUARE])
    if context[BURSTS] < LEAST_BURSTS:
        return 0.0
    return (
        BURST_SHARE
        * min(2 * context[TIES], 1) ** 4
        * max(context[BURST_SQUARE] - 4 * context[RESOLUTION] ** 2, 0)
    )


@inline
def _typical_move(context: Floats, move: float) -> float:
    """The mean of the latest moves without the largest two, which is what a spike makes."""
    rows = as_rows(context)
    rows[MOVES] = shift_in(move, rows[MOVES])
    if move > 0:
        rows[NONZERO_MOVES] = shift_in(move, rows[NONZERO_MOVES])
        context[RESOLUTION] = smallest(
            where(rows[NONZERO_MOVES] > 0.0, rows[NONZERO_MOVES], math.inf)
        )
    ranked = tagged(rows[MOVES], 0)
    second = largest(where(ranked < largest(ranked), ranked, 0.0))
    mean = total(where(ranked < second, rows[MOVES], 0.0)) / max(min(context[COUNT], WIDTH) - 2, 1)
    return max(mean, 0.5 * context[RESOLUTION], LEAST_SCALE)
