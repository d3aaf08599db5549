"""Split a regime that proves to be two.

A regime that took in the first few visits of another grows wide enough to explain both, and then
no single visit is evidence enough for a candidate. So a few candidates are put on trial. Each is
one state of a hidden Markov model, whose other state is the rest of the regime, and both go on
learning. A pair that keeps forecasting better than the whole takes its place.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, broadcast
from streamhsmm.compiled.pointers import Floats, as_floats, as_rows, skip
from streamhsmm.filter.layout import AGE, Plan, Stream, value_of
from streamhsmm.regimes import laws, roster
from streamhsmm.regimes.laws import laws_of, score_block
from streamhsmm.regimes.layout import (
    COUNT,
    EVIDENCE,
    FREE,
    NOBODY,
    RECENT,
    SCORES,
    TRIAL_WORDS,
    TRIALS,
    YOUNG_EVIDENCE,
    Learner,
    Trial,
    at,
    bank_block,
    candidate_block,
    entry_of,
    head_of,
    lane_of,
    only,
    trial_of,
)
from streamhsmm.regimes.moments import add_window, pour
from streamhsmm.regimes.renewal import count_length

SPLIT_CHECKS = 64  # observations between looks at the trials
YOUNG, SPELL, SPELLS = 5000, 2048, 4  # after so many steps, a regime is tried in one spell of four

SEED_AGE = 9.0  # the least age of a candidate that is tried
REST_COUNT = 20.0  # what the rest starts as worth, for each entry of a window
LEAVES = 0.02  # the hazard of either state
SURE = 0.92  # the probability at which a change of state is counted
SPLIT_TOLL, MOST_NATS = 0.005, 7.0  # what a pair must gain a step, and the most that it can
PROVED, LEAST_CHANGES, LEAST_STAY = 9.0, 4.0, 12.0  # nats, and the briefer state's mean visit

# A trial makes way once its lead is negative. It starts with some nats of grace, which fade, and
# loses some for each step outside its regime. It also goes if its state hardly ever changes.
GRACE, GRACE_FADES, IDLE_TOLL, STALE = 16.0, 0.0027, 0.003, 700.0


@inline
def is_tried(learner: Learner, stream: Stream) -> bool:
    """Trials cost a fifth of a step, so an old regime has them only now and then."""
    entry = entry_of(learner, stream, int(head_of(learner, stream).slot))
    return not entry.given and (entry.steps < YOUNG or stream.seen // SPELL % SPELLS == 0)


@shared
def weigh_trials(plan: Plan, learner: Learner, stream: Stream, toll: float) -> None:
    """Give the observation to each trial of the present regime, which has just been scored."""
    own, pairs = int(head_of(learner, stream).slot), as_rows(at(stream, learner.pairs))
    whole = lane_of(learner.scores, own // WIDTH * SCORES + EVIDENCE, own)
    spare = learner.capacity // WIDTH + 1
    laws.estimate(learner, stream, pairs, laws_of(learner, spare))
    score_block(plan, learner, stream, spare, spare + learner.blocks)
    scores = as_floats(skip(learner.scores, (spare + learner.blocks) * SCORES))
    taken = broadcast(0.0)
    for number in range(TRIALS):
        trial = trial_of(learner, stream, number)
        if trial.slot == own:
            apart, rest = _weigh(trial, skip(scores, 2 * number), whole)
            trial.lead -= SPLIT_TOLL + toll
            taken += apart * only(2 * number) + rest * only(2 * number + 1)
    add_window(learner, stream, pairs, stream.seen - 1, taken)


@inline
def _weigh(trial: Trial, scores: Floats, whole: float) -> tuple[float, float]:
    """Returns about the probability that the window lies wholly in each state."""
    before, earlier = trial.prob, trial.earlier
    stays = before * (1 - LEAVES) * _ratio(scores[EVIDENCE * WIDTH], whole)
    enters = (1 - before) * LEAVES * _ratio(scores[YOUNG_EVIDENCE * WIDTH], whole)
    rests = (1 - before) * (1 - LEAVES) * _ratio(scores[EVIDENCE * WIDTH + 1], whole)
    leaves = before * LEAVES * _ratio(scores[YOUNG_EVIDENCE * WIDTH + 1], whole)
    mass = stays + enters + rests + leaves
    trial.prob, trial.earlier = (stays + enters) / mass, before
    trial.lead += math.log(mass)
    trial.steps, trial.steps_apart = trial.steps + 1, trial.steps_apart + trial.prob
    if abs(trial.prob - trial.is_apart) > SURE:
        trial.is_apart, trial.changes = 1 - trial.is_apart, trial.changes + 1
    return min(trial.prob, before, earlier), 1 - max(trial.prob, before, earlier)


@inline
def _ratio(evidence: float, whole: float) -> float:
    return math.exp(min(evidence - whole, MOST_NATS)) if evidence - whole > -30 else 1e-13


@shared
def judge_trials(plan: Plan, learner: Learner, stream: Stream) -> None:
    """Split the present regime if a trial has proved it two, or else open another trial."""
    own, worst, least = head_of(learner, stream).slot, NOBODY, 0.0
    for number in range(TRIALS):
        trial = trial_of(learner, stream, number)
        trial.idle = 0.0 if trial.slot == own else trial.idle + SPLIT_CHECKS
        promise = trial.lead + GRACE * math.exp(-GRACE_FADES * trial.steps) - IDLE_TOLL * trial.idle
        if trial.slot == NOBODY or trial.steps > STALE * (trial.changes + 1):
            promise = -math.inf
        elif trial.slot == own and trial.lead > PROVED and trial.changes >= LEAST_CHANGES:
            rarer = min(trial.steps_apart, trial.steps - trial.steps_apart)
            if 2 * rarer < LEAST_STAY * trial.changes:  # one mode of its values, and no regime
                promise = -math.inf
            elif (trial.prob > 0.5) == (trial.steps_apart > rarer):
                _split(plan, learner, stream, number)
                return
        if promise < least:
            worst, least = number, promise
    if worst != NOBODY:
        _open(plan, learner, stream, worst)


@inline
def _open(plan: Plan, learner: Learner, stream: Stream, number: int) -> None:
    head, best = head_of(learner, stream), roster.heaviest(stream, plan.regimes[0], SEED_AGE)
    if value_of(stream, plan.regimes[0], AGE, best) > stream.index - head.began:
        return  # the candidate has seen another regime's values
    own, pairs = int(head.slot), as_rows(at(stream, learner.pairs))
    whole = bank_block(learner, stream, learner.current, own)
    share = REST_COUNT * learner.group * (learner.lags + 1) / (lane_of(whole, COUNT, own) + 1)
    pour(learner, pairs, 2 * number, 0.0, candidate_block(learner, stream, best), best, 1.0)
    pour(learner, pairs, 2 * number + 1, 0.0, whole, own, min(share, 1.0))
    trial = trial_of(learner, stream, number)
    for word in range(TRIAL_WORDS):
        as_floats(trial)[word] = 0.0
    trial.slot, trial.prob, trial.earlier = own, 0.5, 0.5


@inline
def _split(plan: Plan, learner: Learner, stream: Stream, number: int) -> None:
    """The stream is in the commoner state, which keeps the name."""
    head, trial = head_of(learner, stream), trial_of(learner, stream, number)
    own, pairs = int(head.slot), as_rows(at(stream, learner.pairs))
    kept, new = 2 * number + (trial.prob <= 0.5), roster.enrol(plan, learner, stream, FREE)
    slots, counts = at(stream, learner.slots), at(stream, learner.transitions)
    for position in range(RECENT):  # the trial has learned from these already
        slots[position] = NOBODY if slots[position] == own else slots[position]
    before, visits = entry_of(learner, stream, own).steps, trial.changes // 2
    for slot, other, lane in (own, new, kept), (new, own, kept ^ 1):
        settled = bank_block(learner, stream, learner.settled, slot)
        pour(learner, settled, slot, 0.0, pairs, lane, 1.0)
        roster.rebuild(learner, stream, slot)
        steps = trial.steps - trial.steps_apart if lane % 2 else trial.steps_apart
        entry = entry_of(learner, stream, slot)
        entry.visits, entry.steps = entry.visits + visits, before * steps / trial.steps
        entry.ended, entry.lengths, entry.squares = visits, steps, 2 * steps * steps / visits
        entry.last_seen = stream.index - 1
        count_length(learner, stream, slot, 0.0, 0.0)
        counts[slot * learner.capacity + other] = visits
    head.began, head.slot_before = stream.index - 1, NOBODY
    roster.close_trials(learner, stream, own)
