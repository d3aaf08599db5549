"""Fit a hidden Markov model to one regime's values, to see whether it is several.

Its states are the lanes of a block of moments. They start at levels across the regime's range, and
learn by block online EM. The weights must be smoothed: filtered ones lag behind a creep, so each
state would learn the way out of it, and come to wander as the whole regime does.
"""

import math

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH, Lanes, broadcast, maximum, minimum, total
from streamhsmm.compiled.pointers import as_floats, skip
from streamhsmm.compiled.special import exp
from streamhsmm.filter.layout import Stream
from streamhsmm.regimes import laws
from streamhsmm.regimes.habits import TINY
from streamhsmm.regimes.laws import laws_of
from streamhsmm.regimes.layout import (
    BLOCK,
    COUNT,
    DENSITY,
    MEAN,
    PROB,
    RECENT,
    STEPS,
    TALLIES,
    VISITS,
    YOUNG_DENSITY,
    Learner,
    at,
    bank_block,
    lane_of,
    pair,
    size_of,
    states_of,
    tallies_of,
    trial_of,
)
from streamhsmm.regimes.moments import add_window, level_of, move_scatter
from streamhsmm.regimes.roster import is_whole

FIRST_COUNT = 3.0  # what a state's starting law is worth, in values
SPAN = 3.8  # of the starting levels, in deviations of the part of the variance that lasts
LEAST_LASTING = 0.05  # as a share of the variance
WIDER = 0.9  # if none of it lasts, the states start this much wider and narrower by turns
TIED_COUNT = 14.0  # what the scatter within all states is worth to each
HAZARD = 0.015  # of every state. With a higher one they follow the phases of a noisy wave.
JUMPS = 0.25  # P(a state is entered as a young segment is, which may take no notice of its lags)
TOLL, MOST_NATS = 0.005, 7.0  # what the states must gain a step, and the most that one can


@inline
def open_trial(learner: Learner, stream: Stream, slot: int) -> None:
    """The states start with no memory, since a state that wanders would take every value."""
    trial, states = trial_of(learner, stream), states_of(learner, stream)
    trial.slot, trial.age, trial.lead = slot, 0.0, 0.0
    for row in range(learner.groups * learner.rows + TALLIES):
        states[row] = broadcast(0.0)
    whole = bank_block(learner, stream, learner.current, slot)
    for channel in range(learner.channels):
        group, c = channel // learner.group, channel % learner.group
        size, start = size_of(learner, group), group * learner.rows
        width, moments = size * (learner.lags + 1), skip(states, start)
        learner.work[0] = move_scatter(skip(whole, start + MEAN + width), width - size + c, size)
        moves = lane_of(learner.work, 0, slot) / max(lane_of(whole, COUNT, slot), 1.0)
        level, variance = level_of(learner, stream, slot, channel)
        lasting = max(1 - 0.5 * moves / (variance + TINY * TINY), LEAST_LASTING)
        moments[COUNT], scatter = broadcast(FIRST_COUNT), FIRST_COUNT * min(moves, variance)
        for state in range(WIDTH):
            rank = (state * (2 * channel + 1) + channel // 4) % WIDTH  # another order for each
            mean = level + SPAN * ((rank + 0.5) / WIDTH - 0.5) * math.sqrt(lasting * variance)
            wider = 1 + WIDER * (state % 2 * 2 - 1) * (1 - lasting)
            for i in range(c, width, size):
                as_floats(skip(moments, MEAN + i))[state] = mean
                as_floats(skip(moments, MEAN + width + pair(i, i)))[state] = scatter * wider


@inline
def run_trial(learner: Learner, stream: Stream) -> None:
    """Forecast the regime's values among the last `BLOCK`, and then learn from them."""
    states = states_of(learner, stream)
    entering = states[COUNT] * (1 / total(states[COUNT]))
    _tie(learner, stream)
    _filter(learner, stream, entering)
    _smooth(learner)
    tallies, weights = tallies_of(learner, stream), learner.trellis
    for i in range(BLOCK):
        if total(weights[i]) > 0.0:
            stayed = minimum(weights[i], weights[max(i - 1, 0)])
            tallies[STEPS] += weights[i]
            tallies[VISITS] += weights[i] - stayed
            add_window(learner, stream, states, stream.seen - BLOCK + i, stayed)


@inline
def _tie(learner: Learner, stream: Stream) -> None:
    """Fill `learner.tied`: each state's moments, with a prior that is the scatter within all."""
    states = states_of(learner, stream)
    share = TIED_COUNT / total(states[COUNT])
    for row in range(learner.groups * learner.rows):
        width = size_of(learner, row // learner.rows) * (learner.lags + 1)
        is_mean = MEAN <= row % learner.rows < MEAN + width
        learner.tied[row] = states[row] + (0.0 if is_mean else share * total(states[row]))


@inline
def _filter(learner: Learner, stream: Stream, entering: Lanes) -> None:
    """Fill the trellis, and add to the trial's lead.

    Its first third has the states' probabilities, which are 0 at another regime's window. Then come
    the densities over the whole regime's: for staying in each state, and for entering it.
    """
    trial, tallies = trial_of(learner, stream), tallies_of(learner, stream)
    slot, slots, probs = int(trial.slot), at(stream, learner.slots), tallies[PROB]
    whole, parts = laws_of(learner, slot // WIDTH), laws_of(learner, learner.capacity // WIDTH + 1)
    laws.estimate(learner, stream, learner.tied, parts)
    for i in range(BLOCK):
        position = stream.seen - BLOCK + i
        if slots[position % RECENT] == slot and is_whole(learner, slots, position):
            x = at(stream, learner.values + position % RECENT * learner.channels)
            laws.score(learner, stream, whole, position, x, learner.scores, learner.errors)
            density = lane_of(learner.scores, DENSITY, slot)
            laws.score(learner, stream, parts, position, x, learner.scores, learner.errors)
            stays = _ratio(learner.scores[DENSITY] - density)
            young = _ratio(learner.scores[YOUNG_DENSITY] - density)
            enters = entering * (JUMPS * young + (1 - JUMPS) * stays)
            learner.trellis[BLOCK + i], learner.trellis[2 * BLOCK + i] = stays, enters
            probs *= 1 - HAZARD
            probs = probs * stays + (1 - total(probs)) * enters
            trial.lead += math.log(total(probs)) - TOLL
            probs *= 1 / total(probs)
        else:
            probs = broadcast(0.0)
        learner.trellis[i] = probs
    tallies[PROB], trial.lead = probs, max(trial.lead, 0.0)


@inline
def _ratio(nats: Lanes) -> Lanes:
    return exp(minimum(maximum(nats, -MOST_NATS), MOST_NATS))


@inline
def _smooth(learner: Learner) -> None:
    """Condition the trellis's probabilities on the rest of the block."""
    ahead = broadcast(1.0)
    for i in range(BLOCK - 1, -1, -1):
        both = learner.trellis[i] * ahead
        if total(both) > 0.0:
            learner.trellis[i] = both * (1 / total(both))
            leaving = total(learner.trellis[2 * BLOCK + i] * ahead)
            ahead = learner.trellis[BLOCK + i] * ahead * ((1 - HAZARD) / leaving) + HAZARD
        else:
            ahead = broadcast(1.0)
