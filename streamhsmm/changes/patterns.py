"""Sum a block of one channel up: its moments, and how often each local pattern occurs.

A pattern is the answers to four questions, such as "is the value above the one 2 steps back?", so a
table of patterns has 16 bins. The tables need no model of the signal, and no spike can outweigh the
other steps. Near a tie an answer is shared between yes and no, so that repeated values, and values
that sit on a border, do not make a table jump.
"""

import math

from streamhsmm.changes.layout import (
    BENDS,
    BINS,
    BLOCK,
    HEIGHTS,
    HISTORY,
    LINKS,
    SLOPES,
    TINY,
    VALUES,
    Channel,
    Moments,
    Review,
    part_of,
)
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import (
    WIDTH,
    Lanes,
    Mask,
    bits_of,
    broadcast,
    maximum,
    minimum,
    total,
    where,
)
from streamhsmm.compiled.pointers import Floats, lanes_at

FIRST = HISTORY - BLOCK  # where the block lies in a history
MOVE_LAG = 4

CENTRE_BLOCKS = 6.0  # a wandering feed is stationary about a centre that follows this quickly
SCALE_BLOCKS = 40.0
CLIP = 8.0  # scales beyond which a value counts for no more
SHARPNESS = 0.7  # an answer about a slope or a bend is sure at half a move over this
SIDE_SHARPNESS = 2.0  # and one about a side or a size
FAR = 0.6  # scales from the centre
FAST = 1.5  # moves
SWING = 0.7  # scales past the centre

Answers = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def resolution(channel: Channel) -> float:
    """The size of a step in a channel that mostly repeats itself, and 0 in one that never does."""
    return channel.move * (1 - channel.moving) / max(channel.moving, TINY)


@shared
def reach(values: Floats, centre: float, scale: float, is_known: bool) -> float:
    """The distance from the centre beyond which the block's values are clipped.

    Until there is a scale to go by, it leaves out the block's two farthest values.
    """
    if is_known and scale > 1e3 * TINY:
        return CLIP * scale
    farthest = second = third = 0.0
    for i in range(FIRST, HISTORY):
        distance = 0.0 if math.isnan(values[i]) else abs(values[i] - centre)
        third, second = max(third, min(second, distance)), max(second, min(farthest, distance))
        farthest = max(farthest, distance)
    return max(CLIP * scale, 3 * third) if third else 1e151


@shared
def sum_up(review: Review, channel: Channel, moments: Moments, counts: Floats) -> None:
    """Fill `moments` and `counts` from the block that has just ended."""
    values = part_of(channel, VALUES)
    _follow_scales(channel, values)
    _take_moments(channel, values, moments)
    for i in range(review.tables * BINS):
        counts[i] = 0.0
    per_scale = 1 / (channel.scale + resolution(channel) + TINY)
    per_move = 1 / (channel.move + resolution(channel) + TINY)
    for i in range(FIRST, HISTORY, WIDTH):
        x = lanes_at(values, i)
        x1, x2, x4 = lanes_at(values, i - 1), lanes_at(values, i - 2), lanes_at(values, i - 4)
        x8, x16 = lanes_at(values, i - 8), lanes_at(values, i - 16)
        whole = where(_is_known(x + x1 + x2 + x4 + x8 + x16), 1.0, 0.0)
        gain = SHARPNESS * per_move
        slopes = (x - x1) * gain, (x - x2) * gain, (x - x4) * gain, (x - x8) * gain
        _count(counts, SLOPES, whole, slopes)
        bends = (
            ((x - x1) - (x1 - x2)) * gain,
            ((x - x2) - (x2 - x4)) * gain,
            ((x - x4) - (x4 - x8)) * gain,
            ((x - x8) - (x8 - x16)) * gain,
        )
        _count(counts, BENDS, whole, bends)
        height, move = (x - channel.centre) * per_scale, (x - x4) * per_move
        _count(counts, HEIGHTS, whole, _sign_and_size(height, FAR, move, FAST))
        if review.channels > 1:
            residual = lanes_at(part_of(channel, review.residuals_start), i)
            predicted = (x - residual - channel.predicted_centre) / (channel.predicted_scale + TINY)
            error = abs(residual) / (channel.residual_scale + resolution(channel) + TINY)
            agrees = minimum(maximum(height, -1.0), 1.0) * minimum(maximum(predicted, -1.0), 1.0)
            answers = (
                agrees * SIDE_SHARPNESS,
                (error - FAST) * SIDE_SHARPNESS,
                broadcast(0.0),
                broadcast(0.0),
            )
            _count(counts, LINKS, where(_is_known(residual), whole, 0.0), answers)
    if moments.count:
        channel.centre += (moments.mean - channel.centre) / min(channel.blocks, CENTRE_BLOCKS)


@inline
def _is_known(x: Lanes) -> Mask:
    return x == x


@inline
def _sign_and_size(a: Lanes, large_a: float, b: Lanes, large_b: float) -> Answers:
    gain = SIDE_SHARPNESS
    return a * gain, (abs(a) - large_a) * gain, b * gain, (abs(b) - large_b) * gain


@inline
def _yes(answer: Lanes) -> Lanes:
    return minimum(maximum(answer + 0.5, 0.0), 1.0)  # NaN gives 0


@inline
def _count(counts: Floats, table: int, weight: Lanes, answers: Answers) -> None:
    a, b, c, d = _yes(answers[0]), _yes(answers[1]), _yes(answers[2]), _yes(answers[3])
    yes, no = weight * a, weight * (1 - a)
    _count_last_two(counts, table * BINS, yes * b, c, d)
    _count_last_two(counts, table * BINS + 4, yes * (1 - b), c, d)
    _count_last_two(counts, table * BINS + 8, no * b, c, d)
    _count_last_two(counts, table * BINS + 12, no * (1 - b), c, d)


@inline
def _count_last_two(counts: Floats, first: int, weight: Lanes, c: Lanes, d: Lanes) -> None:
    counts[first] += total(weight * (c * d))
    counts[first + 1] += total(weight * (c * (1 - d)))
    counts[first + 2] += total(weight * ((1 - c) * d))
    counts[first + 3] += total(weight * ((1 - c) * (1 - d)))


@inline
def block_mean(values: Floats, about: float, cap: float) -> tuple[float, float, float]:
    """The block's count of values, their mean less `about`, and their mean distance from it."""
    count, offsets, distances = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for i in range(FIRST, HISTORY, WIDTH):
        x = lanes_at(values, i)
        offset = where(_is_known(x), minimum(maximum(x - about, -cap), cap), 0.0)
        count += where(_is_known(x), 1.0, 0.0)
        offsets, distances = offsets + offset, distances + abs(offset)
    n = total(count)
    return n, total(offsets) / max(n, 1), total(distances) / max(n, 1)


@inline
def _follow_scales(channel: Channel, values: Floats) -> None:
    if channel.blocks < 1:
        channel.centre = _middle(values)
    scale, is_known = channel.scale + resolution(channel), channel.blocks > 1
    cap = channel.reach = reach(values, channel.centre, scale * (channel.blocks > 0), is_known)
    count, _, distance = block_mean(values, channel.centre, cap)
    pairs, moves, moved = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for i in range(FIRST, HISTORY, WIDTH):
        move = abs(lanes_at(values, i) - lanes_at(values, i - MOVE_LAG))
        pairs += where(_is_known(move), 1.0, 0.0)
        moves += where(_is_known(move), minimum(move, cap), 0.0)
        moved += where(move > 0.0, 1.0, 0.0)
    if count:
        channel.blocks += 1
        rate, n = 1 / min(channel.blocks, SCALE_BLOCKS), total(pairs)
        channel.scale += rate * (distance + TINY - channel.scale)
        if n and (channel.moving or total(moved)):
            channel.move += rate * (total(moves) / n + TINY - channel.move)
            channel.moving += rate * (total(moved) / n + 1e-9 - channel.moving)


@inline
def _middle(values: Floats) -> float:
    """The block's median, or 0 if it has no values."""
    first, second = lanes_at(values, FIRST), lanes_at(values, FIRST + WIDTH)
    count, middle, miss = block_mean(values, 0.0, 0.0)[0], 0.0, float(BLOCK)
    for i in range(FIRST, HISTORY):
        x = values[i]
        below = total(where(first < x, 1.0, 0.0) + where(second < x, 1.0, 0.0))
        above = total(where(first > x, 1.0, 0.0) + where(second > x, 1.0, 0.0))
        if x == x and abs(below - above) < miss:
            middle, miss = x, abs(below - above)
    return middle if count else 0.0


@inline
def _take_moments(channel: Channel, values: Floats, moments: Moments) -> None:
    centre, cap = channel.centre, channel.reach
    count, offset, _ = block_mean(values, centre, cap)
    squares = pairs = rises = move_squares = broadcast(0.0)
    above, below, far = 0, 0, SWING * (channel.scale + resolution(channel))
    for i in range(FIRST, HISTORY, WIDTH):
        x, last = lanes_at(values, i) - centre, lanes_at(values, i - 1) - centre
        above |= bits_of(x > far) << (i - FIRST)
        below |= bits_of(x < -far) << (i - FIRST)
        known, paired = _is_known(x), _is_known(x + last)
        x, last = minimum(maximum(x, -cap), cap), minimum(maximum(last, -cap), cap)
        move = where(paired, x - last, 0.0)
        squares += where(known, (x - offset) * (x - offset), 0.0)
        pairs += where(paired, 1.0, 0.0)
        rises, move_squares = rises + move, move_squares + move * move
    moments.count, moments.mean, moments.squares = count, centre + offset, total(squares)
    moments.moves, moments.rise = total(pairs), total(rises)
    moments.move_squares, moments.is_settled = total(move_squares), 0.0
    side, swings = int(channel.side), 0
    for i in range(BLOCK):
        now = (above >> i & 1) - (below >> i & 1)
        swings += now * side < 0
        side = now if now else side
    channel.side, moments.swings = side, swings
