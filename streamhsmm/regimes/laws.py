"""From a regime's moments to its law, and from that to a value's density and evidence.

The law is a vector autoregression with two-piece Student's t errors, or where the lags do not pay,
a vector of independent values. A covariance is held as L D L', with L unit lower triangular, so
that each channel is predicted from the lags and the channels before it.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import Lanes, broadcast, maximum, minimum, sqrt, where
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.compiled.special import LOG_TWO_PI, exp, log
from streamhsmm.filter.layout import Plan, Stream
from streamhsmm.regimes.layout import (
    COUNT,
    DENSITY,
    EVIDENCE,
    MEAN,
    SCORES,
    YOUNG_DENSITY,
    YOUNG_EVIDENCE,
    Learner,
    habit_of,
    head_of,
    pair,
    size_of,
)
from streamhsmm.regimes.moments import load_window, move_scatter

# A group's law has the rows of its moments, with the window's L D L' in place of the scatter.
# Then come these for each channel, the L D L' of the newest values alone, and whether lags count.
ERROR_VARIANCE, LEVEL_VARIANCE, MOVE_VARIANCE = range(3)
VARIANCES = 3

PRIOR_COUNT = 8.0  # a newborn has the present regime's noise, worth this many values,
PRIOR_LASTS = 4.0  # until it has seen this many of its own
DOUBT = 1.3  # a variance from n independent values is widened by this much over n
LAG_COST = 2.2  # the lags must shrink the errors by this, times their number's root, over n
SHRINKS = 0.7  # and correlations are shrunk by this much a channel, over n squared
UNSETTLED = 0.6  # the share of its lags' distance from its level that counts as spread
ROUNDING = 1e-9  # the share of a variance that no regression may explain
LEVEL_TAIL = 0.03  # 1 / the degrees of freedom of a level or a move
FORGETS = 0.003  # P(a value takes no notice of the lags), as after a spike
TAIL_NARROWS = 1.6  # a t's squared scale is 1 - this * tail of a variance that spares wild values
ASYMMETRY_WIDENS = 0.45  # 3 - 8 / pi: the share that it adds to a variance, over its square


def law_rows(rows: int, group: int) -> int:
    return rows + VARIANCES * group + pair(group, 0) + 1


@inline
def student(error: Lanes, squared_scale: Lanes, tail: Lanes) -> Lanes:
    """The log density of t, with 1 / `tail` degrees of freedom, from 2 up, to within 1e-3."""
    normaliser = tail * (tail * tail / 24 - 0.25) - 0.5 * (LOG_TWO_PI + log(squared_scale))
    return normaliser - 0.5 * (1 / tail + 1) * log(1 + tail * error * error / squared_scale)


@inline
def _symmetrised(error: Lanes, squared_scale: Lanes, tail: Lanes, asymmetry: float) -> Lanes:
    """An error's distance from the mode of a two-piece t whose mean is 0, in its side's scale."""
    mean_size = 0.8 * (1 + tail) * sqrt(squared_scale)  # of a symmetric t, to within 4% from 3 up
    error += 2 * asymmetry * mean_size
    return error * where(error > 0.0, 1 / (1 + asymmetry), 1 / (1 - asymmetry))


@shared
def estimate(learner: Learner, stream: Stream, block: Rows, laws: Rows) -> None:
    """Fill `laws` from a block of moments."""
    memory = head_of(learner, stream).memory
    for group in range(learner.groups):
        size, first = size_of(learner, group), group * learner.group
        width, law = size * (learner.lags + 1), skip(laws, group * learner.law_rows)
        moments, lagged = skip(block, group * learner.rows), width - size
        count, scatter = moments[COUNT], skip(moments, MEAN + width)
        whole, variances = skip(law, MEAN + width), skip(law, learner.rows)
        newest = skip(variances, VARIANCES * size)
        for row in range(MEAN + width + pair(width, 0)):
            law[row] = moments[row]

        fresh = maximum(1 - count / PRIOR_LASTS, 0.0)
        prior = PRIOR_COUNT * fresh * fresh
        each = 1 / (maximum(count - 1, 0.0) + prior)
        # Few independent values show correlations by luck, so those are shrunk.
        independent = count / memory + 1
        shrinks = 1 + ROUNDING + SHRINKS * (size - 1) / (independent * independent)
        for c in range(size):
            habit = habit_of(learner, stream, first + c)
            start = prior * habit.noise
            for k in range(c + 1):
                newest[pair(c, k)] = scatter[pair(lagged + c, lagged + k)]
            oldest = moments[MEAN + lagged + c] - moments[MEAN + c]  # no longer among the newest
            own = newest[pair(c, c)] * shrinks + UNSETTLED * count * oldest * oldest
            newest[pair(c, c)] = own + start + (count + 1) * habit.least_level
            for i in range(c, width, size):
                own = scatter[pair(i, i)] * (1 + ROUNDING)
                whole[pair(i, i)] = own + start + (count + 1) * habit.least_error
            rise = moments[MEAN + lagged + c] - moments[MEAN + lagged + c - size]
            moves = move_scatter(scatter, lagged + c, size) + count * rise * rise
            variances[VARIANCES * c + MOVE_VARIANCE] = (
                moves * shrinks + start + (count + 1) * habit.least_move
            )
        _factorise(whole, width, learner.work)
        _factorise(newest, size, learner.work)

        left = broadcast(1.0)  # the share of the determinant that the lags leave
        for c in range(size):
            own_variances = skip(variances, VARIANCES * c)
            doubt = DOUBT * (1 + c) / (count / habit_of(learner, stream, first + c).memory + 1)
            own_variances[LEVEL_VARIANCE] = newest[pair(c, c)] * each * (1 + doubt)
            own_variances[MOVE_VARIANCE] *= each * (1 + doubt)
            freedom = maximum(count - (lagged + c + 1), 2.0)
            error = whole[pair(lagged + c, lagged + c)] * (freedom + lagged + c)
            own_variances[ERROR_VARIANCE] = error / (freedom * (freedom - 1))
            cost = 1 + LAG_COST * math.sqrt(lagged) / (count + 1)
            left *= cost * own_variances[ERROR_VARIANCE] / own_variances[LEVEL_VARIANCE]
        pays = (left < 1.0) & (count > width + 2)
        newest[pair(size, 0)] = where(pays, 1.0, 0.0)
        for c in range(size):
            own_variances, row_start = skip(variances, VARIANCES * c), pair(lagged + c, 0)
            own_variances[ERROR_VARIANCE] = where(
                pays, own_variances[ERROR_VARIANCE], own_variances[LEVEL_VARIANCE]
            )
            for j in range(lagged + c):
                plain = newest[pair(c, j - lagged)] if j >= lagged else broadcast(0.0)
                whole[row_start + j] = where(pays, whole[row_start + j], plain)


@shared
def _factorise(matrix: Rows, size: int, work: Rows) -> None:
    """Turn a lower triangle into L D L', with D on the diagonal."""
    inverses = skip(work, size)
    for i in range(size):
        row = skip(matrix, pair(i, 0))
        least = 0.5 * ROUNDING * row[i]
        for j in range(i):
            left = row[j]
            for k in range(j):
                left -= work[k] * matrix[pair(j, k)]
            work[j], row[j] = left, left * inverses[j]
            row[i] -= left * row[j]
        row[i] = maximum(row[i], least)
        inverses[i] = 1 / row[i]


@inline
def _take_lags(learner: Learner, law: Rows, size: int) -> None:
    """Put the errors of the window's lags in `learner.work`."""
    whole, errors = skip(law, MEAN + size * (learner.lags + 1)), learner.work
    for i in range(size * learner.lags):
        error = learner.window[i] - law[MEAN + i]
        for k in range(i):
            error -= whole[pair(i, k)] * errors[k]
        errors[i] = error


@shared
def score(
    learner: Learner,
    stream: Stream,
    laws: Rows,
    position: int,
    x: Floats,
    scores: Rows,
    standardised: Rows,
) -> None:
    """Score the window at this position of the ring. `x` says which channels were missing."""
    density = young_density = evidence = young_evidence = broadcast(0.0)
    for group in range(learner.groups):
        load_window(learner, stream, position, group)
        size, first = size_of(learner, group), group * learner.group
        width, law = size * (learner.lags + 1), skip(laws, group * learner.law_rows)
        whole, variances, lagged = skip(law, MEAN + width), skip(law, learner.rows), width - size
        newest, errors = skip(variances, VARIANCES * size), learner.work
        count, uses_lags, offsets = law[COUNT], newest[pair(size, 0)] > 0.0, skip(errors, width)
        _take_lags(learner, law, size)
        for c in range(size):
            if math.isnan(x[first + c]):
                errors[lagged + c] = offsets[c] = broadcast(0.0)
                continue
            habit, own = habit_of(learner, stream, first + c), skip(variances, VARIANCES * c)
            error = offset = learner.window[lagged + c] - law[MEAN + lagged + c]
            error_variance, level_variance = own[ERROR_VARIANCE], own[LEVEL_VARIANCE]
            for k in range(lagged + c):
                error -= whole[pair(lagged + c, k)] * errors[k]
            for k in range(c):
                slope, unseen = newest[pair(c, k)], skip(variances, VARIANCES * k)
                offset -= slope * offsets[k]
                if math.isnan(x[first + k]):  # what that channel would have explained
                    level_variance += slope * slope * unseen[LEVEL_VARIANCE]
                    slope = whole[pair(lagged + c, lagged + k)]
                    error_variance += slope * slope * unseen[ERROR_VARIANCE]
            errors[lagged + c], offsets[c] = error, offset
            standardised[first + c] = error * abs(error) / error_variance

            tail = minimum(habit.tail + 1 / (count + 1), 0.5)
            squared_scale = error_variance * (1 - TAIL_NARROWS * habit.tail)
            if habit.asymmetry:
                squared_scale *= 1 / (1 + ASYMMETRY_WIDENS * habit.asymmetry**2)
                error = _symmetrised(error, squared_scale, tail, habit.asymmetry)
            lagging = student(error, squared_scale, tail)
            tail = minimum(LEVEL_TAIL + 1 / (count / habit.memory + 1), 0.5)
            level = student(offset, level_variance, tail)
            plain = where(uses_lags, level, lagging)
            top = maximum(lagging, plain)
            lesser = exp(-abs(lagging - plain))
            with_lags = where(lagging > plain, 1 - FORGETS, FORGETS)
            old = top + log(with_lags + (1 - with_lags) * lesser)
            young = top + log(0.5 + 0.5 * lesser)
            stretch = habit.on_level * level
            if habit.on_move > 0:
                move = learner.window[lagged + c] - learner.window[lagged + c - size]
                stretch += habit.on_move * student(broadcast(move), own[MOVE_VARIANCE], tail)
            density, young_density = density + old, young_density + young
            evidence += habit.on_error * old + stretch
            young_evidence += habit.on_error * young + stretch
    scores[DENSITY], scores[YOUNG_DENSITY] = density, young_density
    scores[EVIDENCE], scores[YOUNG_EVIDENCE] = evidence, young_evidence


@shared
def predict(learner: Learner, stream: Stream, laws: Rows, old: Lanes, young: Lanes) -> None:
    """Add a block's laws, with these weights, to the sums that make each channel's forecast.

    The sums are of the distance from the latest value, and of its square.
    """
    for group in range(learner.groups):
        load_window(learner, stream, stream.seen, group)
        size, first = size_of(learner, group), group * learner.group
        width, law = size * (learner.lags + 1), skip(laws, group * learner.law_rows)
        whole, variances, lagged = skip(law, MEAN + width), skip(law, learner.rows), width - size
        newest, sums = skip(variances, VARIANCES * size), skip(learner.mixed, 2 * first)
        plain = FORGETS * old + 0.5 * young
        lagging = old + young - plain
        _take_lags(learner, law, size)
        for c in range(size):
            level = mean = law[MEAN + lagged + c] - learner.window[lagged + c - size]
            for k in range(lagged):
                mean += whole[pair(lagged + c, k)] * learner.work[k]
            square, level_square = mean * mean, level * level
            for k in range(c + 1):
                slope = whole[pair(lagged + c, lagged + k)] if k < c else broadcast(1.0)
                square += slope * slope * variances[VARIANCES * k + ERROR_VARIANCE]
                slope = newest[pair(c, k)] if k < c else broadcast(1.0)
                level_square += slope * slope * variances[VARIANCES * k + LEVEL_VARIANCE]
            weighed = old + young > 0.0
            sums[2 * c] += where(weighed, lagging * mean + plain * level, 0.0)
            sums[2 * c + 1] += where(weighed, lagging * square + plain * level_square, 0.0)


@inline
def entropy(learner: Learner, stream: Stream, laws: Rows, on_level: float) -> Lanes:
    """Minus the evidence that each law expects of its own values, up to a constant.

    `on_level` is added to the weight of levels.
    """
    nats = broadcast(0.0)
    for channel in range(learner.channels):
        habit, own = habit_of(learner, stream, channel), variances_of(learner, laws, channel)
        nats += habit.on_error * log(own[ERROR_VARIANCE]) + habit.on_move * log(own[MOVE_VARIANCE])
        nats += (habit.on_level + on_level) * log(own[LEVEL_VARIANCE])
    return 0.5 * nats


@inline
def variances_of(learner: Learner, laws: Rows, channel: int) -> Rows:
    group = channel // learner.group
    return skip(
        laws, group * learner.law_rows + learner.rows + VARIANCES * (channel % learner.group)
    )


@inline
def laws_of(learner: Learner, block: int) -> Rows:
    """The laws of a block of the bank. Those after the last are working space for candidates."""
    return skip(learner.laws, block * learner.groups * learner.law_rows)


@inline
def score_block(plan: Plan, learner: Learner, stream: Stream, laws_block: int, block: int) -> None:
    scores, errors = (
        skip(learner.scores, block * SCORES),
        skip(learner.errors, block * plan.channels),
    )
    score(learner, stream, laws_of(learner, laws_block), stream.seen - 1, plan.x, scores, errors)
