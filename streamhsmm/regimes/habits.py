"""Learn what a channel is like in any regime, and from that, how far to trust each density.

Where the errors of an autoregression are independent, its likelihood is the evidence for a regime,
and the filter is Bayes' rule. A smooth or wandering feed fits no such model: its every phase would
pass for a regime. There the evidence comes from the spread of the values and of their moves, in
proportion to how many of them are independent, so a regime describes a stretch and not a point.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats, as_floats, skip
from streamhsmm.filter.layout import Stream
from streamhsmm.regimes.layout import RECENT, Habit, Learner, at, habit_of, head_of

TINY = 1e-70  # the deviation of a channel that has never moved

HABIT_COUNT = 1000.0  # observations over which habits are averaged
RANGE_COUNT = 3000.0  # and the channel's whole variance
FIRST_COUNT, FIRST_REACH = 12.0, 300.0  # until then, no scale is over this many least moves
ERROR_SPAN, MOVE_SPAN = 8.0, 16.0  # over which errors and moves are summed, to see their memory
INDEPENDENT = 1.65  # a long-run ratio that independent errors seldom pass
SMOOTH = 3.0  # and that of moves, at which the autoregression is trusted by half
MEMORY = 3.3  # values for each independent one, over the root of the moves' ratio
STRETCH = 4.8  # observations in a whole movement, over that ratio
ROUGH = 2.0  # a feed's ratio is its channels' harmonic mean about this, so a rough one counts most
ON_LEVEL, ON_MOVE = 0.25, 0.4  # for each independent value
NORMAL_SIZE = math.sqrt(2 / math.pi)  # the mean size of a normal error, in deviations
TAIL = 3.0  # 1 / the degrees of freedom, over the shortfall in that size
TAIL_PRIOR = 40.0
ASYMMETRY, MOST_ASYMMETRY = 3.0, 0.6  # the first is over the errors' mean sign,
SKEW_DOUBT = 1.5  # less this many of its standard errors

# Floors on variances, as shares of a square. Any feed has those of its least move, and of its usual
# move if ties and moves are mixed. The rest are for a feed whose autoregression is not trusted: of
# its whole range for levels, and of its usual move for errors and for moves.
BY_RESOLUTION, BY_TIES, BY_RANGE, BY_ERROR, BY_MOVE = 0.05, 4.0, 0.02, 0.27, 0.04
MOVES_PRIOR = 3.0  # the first two count in full only after many more moves than this
MEMORY_DISTRUST = 0.025  # even a trusted feed gets this share of those, if it has memory

FIRST = {"error_size": 0.76, "error_square": 1.0, "tail": 0.1, "memory": 1.0, "on_error": 1.0}
FIRST |= dict.fromkeys(("least_error", "least_level", "least_move", "noise"), TINY * TINY)


@shared
def observe(learner: Learner, stream: Stream, x: Floats, errors: Floats, stride: int) -> None:
    """Take in an observation, and the signed squares of its errors, if `stride` is not 0."""
    head, log_memory, roughness = head_of(learner, stream), 0.0, 0.0
    before = at(stream, learner.values + (stream.seen - 2) % RECENT * learner.channels)
    for c in range(learner.channels):
        habit = habit_of(learner, stream, c)
        if not math.isnan(x[c]):
            square = errors[c * stride] if stride else math.nan
            _take(habit, x[c], x[c] - before[c], math.copysign(math.sqrt(abs(square)), square))
        roughness += 1 / (_conclude(habit) + ROUGH)
        log_memory += math.log(habit.memory) if learner.channels > 1 else 0.0
    first = habit_of(learner, stream, 0).memory
    head.memory = math.exp(log_memory / learner.channels) if learner.channels > 1 else first
    head.stretch = STRETCH * max(learner.channels / roughness - ROUGH, 0.0)


@inline
def _take(habit: Habit, x: float, move: float, error: float) -> None:
    habit.count += 1
    apart, gain = x - habit.centre, 1 / min(habit.count, RANGE_COUNT)
    if habit.count >= FIRST_COUNT:
        apart = _within(apart, 5 * math.sqrt(habit.variance + habit.least_level))
    habit.centre += gain * apart
    habit.variance += gain * ((1 - gain) * apart * apart - habit.variance)
    if habit.count == 1:
        return
    habit.ties += ((move == 0) - habit.ties) / min(habit.count + 4, HABIT_COUNT)
    if move != 0:
        habit.moved += 1
        size = min(abs(move), 5 * habit.move) if habit.moved > 3 else abs(move)
        habit.move += (size - habit.move) / min(habit.moved, HABIT_COUNT)
        habit.log_move += (math.log(abs(move)) - habit.log_move) / min(habit.moved, HABIT_COUNT)
        habit.resolution = min(abs(move), habit.resolution) if habit.moved > 1 else abs(move)
    if habit.moved and habit.count < FIRST_COUNT:  # a wild first value must not set the scale
        habit.move = min(habit.move, FIRST_REACH * habit.resolution)
        habit.variance = min(habit.variance, (FIRST_REACH * habit.resolution) ** 2)
        habit.centre = x + _within(habit.centre - x, FIRST_REACH * habit.resolution)
    gain, sums = 1 / min(habit.count, HABIT_COUNT), as_floats(habit)
    _accumulate(skip(sums, _MOVES), _within(move / (habit.move + TINY), 1.0), MOVE_SPAN, gain)
    if not math.isnan(error):
        _accumulate(skip(sums, _ERRORS), _within(error, 3.0), ERROR_SPAN, gain)
        size, gain = min(abs(error), 6.0), 1 / min(habit.count + TAIL_PRIOR, HABIT_COUNT)
        habit.error_size += gain * (size - habit.error_size)
        habit.skew += gain * ((math.copysign(1.0, error) if move else 0.0) - habit.skew)
        habit.error_square += gain * (size * size - habit.error_square)


@inline
def _conclude(habit: Habit) -> float:
    """Set what follows from the habit. Returns its moves' long-run ratio, which is 1 for a walk."""
    smoothness = _long_run_ratio(habit.moves_long, habit.moves_square) * (habit.count > 2)
    trust = INDEPENDENT / max(_long_run_ratio(habit.errors_long, habit.errors_square), INDEPENDENT)
    trust /= 1 + (smoothness / SMOOTH) ** 6
    memory = 1 + MEMORY * math.sqrt(smoothness)
    habit.memory, habit.on_error = memory, trust
    habit.on_level = ON_LEVEL * (1 - trust) / memory
    habit.on_move = ON_MOVE * (1 - trust) / memory if trust < 0.99 else 0.0
    size = habit.error_size / math.sqrt(habit.error_square + TINY)
    habit.tail = min(max(TAIL * (NORMAL_SIZE - size), 0.005), 1 / 3)
    skew = max(abs(habit.skew) - SKEW_DOUBT / math.sqrt(min(habit.count + 1, HABIT_COUNT)), 0.0)
    habit.asymmetry = math.copysign(min(ASYMMETRY * skew, MOST_ASYMMETRY), -habit.skew)

    distrust = min((1 - trust) ** 2 + MEMORY_DISTRUST * (1 - 1 / memory) ** 2, 1.0)
    move = habit.move * habit.move
    sure = habit.moved / (habit.moved + MOVES_PRIOR)  # a first move may be a jump
    least = sure * BY_RESOLUTION * habit.resolution**2 + TINY * TINY
    if habit.ties > 1e-6:
        least += sure * BY_TIES * habit.ties * (1 - habit.ties) * math.exp(2 * habit.log_move)
    habit.least_level = least + BY_RANGE * distrust * habit.variance
    habit.least_error = least + BY_ERROR * distrust * trust * move
    habit.least_move = least + BY_MOVE * move
    return smoothness


@inline
def _accumulate(sums: Floats, value: float, span: float, gain: float) -> None:
    sums[0] += (value - sums[0]) / span
    sums[1] += gain * (value * value - sums[1])
    sums[2] += gain * ((2 * span - 1) * sums[0] * sums[0] - sums[2])


@inline
def _long_run_ratio(of_sums: float, of_values: float) -> float:
    """The variance of a running mean, over what independent values would give it."""
    return (of_sums + 0.01) / (of_values + 0.01)


@inline
def _within(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)


_ERRORS, _MOVES = (list(Habit.__annotations__).index(name) for name in ("errors", "moves"))
