"""Predict each channel of a vector from the others, by regression on a running covariance.

The residuals show a change that is small beside what the channels do together.
"""

import functools
import math
from typing import Any

from streamhsmm.changes.layout import (
    BLOCK,
    CORRELATION,
    HISTORY,
    LEVEL,
    TINY,
    VALUES,
    Review,
    Watch,
    as_review,
    as_watch,
    channel_of,
    envelope_of,
    padded,
    part_of,
    place_of,
)
from streamhsmm.changes.patterns import (
    CENTRE_BLOCKS,
    FIRST,
    SCALE_BLOCKS,
    block_mean,
    reach,
    resolution,
)
from streamhsmm.compiled.jit import compile_callback, inline, shared
from streamhsmm.compiled.lanes import WIDTH, broadcast
from streamhsmm.compiled.matrices import cholesky, solve_lower, solve_upper
from streamhsmm.compiled.pointers import Floats, as_floats, as_rows, call, skip

TAKE_RESIDUALS, FOLLOW_SCALES, LEARN, DESCRIBE, FOLLOW_CHANGE = range(5)

MEMORY = 500.0  # rows, and four more for each channel
RIDGE = 1.5  # on the correlations, while there are as many rows as channels
OUTLIER = 8.0  # residual scales beyond which a row is left out
LEAST_ROWS = 2 * BLOCK


@inline
def relate(review: Review, watch: Watch, task: int, place: int) -> None:
    """The tasks are called by address, so that they are compiled only for vectors."""
    if review.relate:
        call(review.relate, task, review, watch, place)


@functools.cache
def callback() -> Any:
    def run(task: int, review_at: int, watch_at: int, place: int) -> None:
        review, watch = as_review(review_at), as_watch(watch_at)
        if task == TAKE_RESIDUALS:
            take_residuals(review, watch, place)
        elif task == FOLLOW_SCALES:
            follow_scales(review, watch)
        elif task == LEARN:
            learn(review, watch)
        elif task == DESCRIBE:
            describe(review, watch)
        else:
            follow_change(review, watch)

    return compile_callback(run, Review)


@inline
def means_of(review: Review, watch: Watch) -> Floats:
    return skip(as_floats(watch), review.relations_start)


@inline
def covariances_of(review: Review, watch: Watch, c: int) -> Floats:
    return skip(means_of(review, watch), (1 + c) * padded(review.channels))


@inline
def _weights_of(review: Review, watch: Watch, c: int) -> Floats:
    """What a unit of this channel adds to the residual of each."""
    return covariances_of(review, watch, review.channels + c)


@shared
def take_residuals(review: Review, watch: Watch, place: int) -> None:
    """Write each channel's residual at this place in its history. A gap in any leaves all NaN."""
    means, sums = means_of(review, watch), as_rows(review.vector)
    rows = padded(review.channels) // WIDTH
    for row in range(rows):
        sums[row] = broadcast(0.0 if watch.rows >= LEAST_ROWS else math.nan)
    for c in range(review.channels):
        weights, height = as_rows(_weights_of(review, watch, c)), review.x[c] - means[c]
        for row in range(rows):
            sums[row] += height * weights[row]
    for c in range(review.channels):
        residual = review.vector[c] if abs(review.vector[c]) < 1e151 else math.nan
        part_of(channel_of(review, watch, c), review.residuals_start)[place] = residual


@shared
def follow_scales(review: Review, watch: Watch) -> None:
    """Of the residuals and the predictions, after a block."""
    predicted = review.scratch
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        values, residuals = part_of(channel, VALUES), part_of(channel, review.residuals_start)
        for i in range(FIRST, HISTORY):
            predicted[i] = values[i] - residuals[i]
        known = channel.residual_scale > 0
        if not known:
            channel.predicted_centre = means_of(review, watch)[c]
        scale = channel.residual_scale + resolution(channel)
        cap = reach(residuals, 0.0, scale, known)
        count, _, error = block_mean(residuals, 0.0, cap)
        _, offset, distance = block_mean(predicted, channel.predicted_centre, channel.reach)
        if count:
            blocks = max(channel.blocks, 1.0) if known else 1.0
            quick = 1 / min(blocks, CENTRE_BLOCKS)
            channel.residual_scale += (error + TINY - channel.residual_scale) / min(
                blocks, SCALE_BLOCKS
            )
            channel.predicted_scale += quick * (distance + TINY - channel.predicted_scale)
            channel.predicted_centre += quick * offset


@shared
def learn(review: Review, watch: Watch) -> None:
    """Take the block's rows in, and now and then fit the regressions again."""
    count, heights, means = review.channels, review.vector, means_of(review, watch)
    was_ready = watch.rows >= LEAST_ROWS
    for i in range(FIRST, HISTORY):
        if not _is_usual(review, watch, i):
            continue
        watch.rows = min(watch.rows + 1, MEMORY + 4 * count)
        rate = 1 / watch.rows
        for c in range(padded(count)):
            heights[c] = 0.0
        for c in range(count):
            heights[c] = part_of(channel_of(review, watch, c), VALUES)[i] - means[c]
            means[c] += rate * heights[c] + TINY
        for c in range(count):
            own = as_rows(covariances_of(review, watch, c))
            for row in range(padded(count) // WIDTH):
                own[row] = (1 - rate) * (
                    own[row] + rate * heights[c] * as_rows(heights)[row] + 1e-290
                )
    turn = int(watch.now + 1) // BLOCK % (1 + count // BLOCK) == 0  # the fit's cost is cubic
    if watch.rows >= LEAST_ROWS and (turn or not was_ready):
        _fit(review, watch)


@inline
def follow_change(review: Review, watch: Watch) -> None:
    """A step moves a mean. After a change of correlation the relations are learned anew."""
    told = review.told
    if told.kind == LEVEL:
        means_of(review, watch)[told.channel] += told.after - told.before
    if told.kind != CORRELATION:
        return
    watch.rows = 0.0
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        residuals = envelope_of(review, channel, True)
        channel.residual_scale = residuals.count = residuals.blocks = 0.0


@inline
def _is_usual(review: Review, watch: Watch, place: int) -> bool:
    for c in range(review.channels):
        channel = channel_of(review, watch, c)
        if not abs(part_of(channel, VALUES)[place] - channel.centre) <= channel.reach:
            return False
        error = abs(part_of(channel, review.residuals_start)[place])
        if error > OUTLIER * (channel.residual_scale + resolution(channel)) > 0:
            return False
    return True


@inline
def _fit(review: Review, watch: Watch) -> None:
    """A row of the inverse covariance, over its own entry, gives that channel's residual."""
    count, deviations = review.channels, review.vector
    inverse, lower = review.matrices, skip(review.matrices, review.channels**2)
    for c in range(count):
        deviations[c] = math.sqrt(max(covariances_of(review, watch, c)[c], 1e-200))
    for i in range(count):
        for j in range(count):
            inverse[i * count + j] = (
                covariances_of(review, watch, i)[j] / deviations[i] / deviations[j]
            )
        inverse[i * count + i] = 1 + 1e-9 + RIDGE * (count / watch.rows) ** 2
    cholesky(inverse, lower, count)
    for i in range(count * count):
        inverse[i] = i % (count + 1) == 0
    solve_lower(lower, inverse, count, count)
    solve_upper(lower, inverse, count, count)
    for j in range(count):
        weights = _weights_of(review, watch, j)
        for i in range(count):
            share = inverse[j * count + i] / inverse[i * count + i]
            weights[i] = share * deviations[i] / deviations[j] if abs(share) > 1e-9 else 0.0


@shared
def describe(review: Review, watch: Watch) -> None:
    """Tell the change as one in the channel's correlation with the other whose link moved most.

    The running covariance holds both sides, so the part since the change is taken out of it.
    """
    told = review.told
    c, first, age = told.channel, max(place_of(watch, told.at), 0), watch.now - told.at
    first += min(BLOCK, (HISTORY - first) // 2)  # a split is dated only to a block or so
    share = min(1 - (1 - 1 / max(watch.rows, 2)) ** age, 0.8)
    own, most, found = part_of(channel_of(review, watch, c), VALUES), -1.0, (0.0, 0.0)
    for other in range(review.channels):
        row = covariances_of(review, watch, other)
        running = row[c] / (
            math.sqrt(row[other]) * math.sqrt(covariances_of(review, watch, c)[c]) + TINY
        )
        after = _correlation(own, part_of(channel_of(review, watch, other), VALUES), first)
        before = min(max((running - share * after) / (1 - share), -1.0), 1.0)
        apart = abs(math.atanh(0.98 * after) - math.atanh(0.98 * before))
        if other != c and apart > most:
            most, found = apart, (before, after)
    told.kind, (told.before, told.after) = CORRELATION, found


@inline
def _correlation(xs: Floats, ys: Floats, first: int) -> float:
    count = x_mean = y_mean = xx = xy = yy = 0.0
    for i in range(first, HISTORY):
        if not math.isnan(xs[i] + ys[i]):
            count, dx, dy = count + 1, xs[i] - x_mean, ys[i] - y_mean
            x_mean, y_mean, weight = x_mean + dx / count, y_mean + dy / count, 1 - 1 / count
            xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
    return min(max(xy / (math.sqrt(xx) * math.sqrt(yy) + TINY), -1.0), 1.0)
