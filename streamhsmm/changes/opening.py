"""Find a step in a stream's first few dozen values, as in a short history of benchmark runs.

There the filter is still learning the noise, and is slow to be sure. This compares least-squares
fits of all the values so far, which needs no prior on their scale.
"""

import math

from streamhsmm.changes import odds, precedents, wording
from streamhsmm.changes.layout import (
    TINY,
    VALUES,
    Review,
    Watch,
    channel_of,
    end_of,
    part_of,
    place_of,
)
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats

LONGEST = 48  # values
LEAST_BEFORE, LEAST_AFTER = 5, 3
# The nats by which two levels must fit better than one, than a line, and than an AR(1).
OVER_LEVEL, OVER_LINE, OVER_WALK = 11.0, 3.0, 7.0


@shared
def judge_step(review: Review, watch: Watch) -> bool:
    """Returns whether there is a step to tell, which `review.told` describes."""
    first, end, told = place_of(watch, max(watch.began, 0.0)), end_of(watch), review.told
    at, most, c = 0.0, 0.0, 0
    for each in range(review.channels):
        values = part_of(channel_of(review, watch, each), VALUES)
        split, ratio = _best_step(values, first, end, math.log(review.channels))
        if ratio > most:
            at, most, c = watch.now - (end - 1 - split), ratio, each
    if most < review.needed or at <= max(watch.alarmed, watch.renewed - 1):
        return False
    channel = channel_of(review, watch, c)
    wording.describe_break(review, watch, channel, part_of(channel, VALUES), at, told)
    is_change = told.size > 0 and precedents.weight(channel, told) < precedents.HABIT
    precedents.remember(channel, told)
    told.channel, watch.probability = c, odds.probability(most)
    return is_change


@inline
def _best_step(values: Floats, first: int, end: int, cost: float) -> tuple[int, float]:
    count = mean = middle = squares = cross = norm = moves = 0.0
    last, distinct = math.nan, 1  # a value that is repeated is no new evidence
    for i in range(first, end):
        x = values[i]
        if not math.isnan(x):
            count, apart, later = count + 1, x - mean, i - middle
            mean, middle = mean + apart / count, middle + later / count
            squares, cross = squares + apart * (x - mean), cross + later * (x - mean)
            norm += later * (i - middle)
            if abs(x - last) > 0:
                moves, distinct = moves + (x - last) ** 2, distinct + 1
            last = x
    if distinct < LEAST_BEFORE or not squares > TINY * TINY:
        return first, 0.0
    before, lead, split, explained = 0, 0.0, first, 0.0
    for i in range(first, end):
        if not math.isnan(values[i]):
            if before >= LEAST_BEFORE and count - before >= LEAST_AFTER:
                between = lead * lead * count / (before * (count - before))
                split, explained = (i, between) if between > explained else (split, explained)
            before, lead = before + 1, lead + (values[i] - mean)
    left = max(squares - explained, 1e-12 * squares)
    line = max(squares - cross * (cross / norm), left)
    lingering = max(moves * (1 - moves / (4 * squares)), left)  # the errors of an AR(1)
    return split, (distinct - 2) / 2 * min(
        math.log(squares / left) / (OVER_LEVEL + cost),
        math.log(line / left) / (OVER_LINE + cost),
        math.log(lingering / left) / (OVER_WALK + cost),
    )
