"""Split a regime that proves to be several.

A regime that took in the first few visits of others grows wide enough to explain them all, and then
no single visit is evidence enough for a candidate. So one regime at a time is put on trial. If the
trial's states keep forecasting better than the whole, those that differ take its place.
"""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import largest, smallest, total, where
from streamhsmm.compiled.pointers import as_floats, skip
from streamhsmm.compiled.special import tag_of, tagged
from streamhsmm.filter.layout import Plan, Stream
from streamhsmm.regimes import roster
from streamhsmm.regimes.layout import (
    BLOCK,
    FREE,
    NOBODY,
    PROB,
    RECENT,
    STEPS,
    VISITS,
    Learner,
    at,
    bank_block,
    entry_of,
    habit_of,
    head_of,
    only,
    tallies_of,
    trial_of,
)
from streamhsmm.regimes.moments import pour
from streamhsmm.regimes.renewal import count_length
from streamhsmm.regimes.trials import open_trial, run_trial
from streamhsmm.regimes.twins import pooling_loss

# A regime is tried only while the channels' errors are independent and symmetric to this degree.
# The parts of any other would be the phases of a movement, or its quiet spells and its bursts.
TRUSTED = 0.9
YOUNG, SPELL, SPELLS = 5000, 2048, 4  # after so many steps, a regime is tried in one spell of four
PATIENCE, PATIENCE_BY_NAT = 600.0, 300.0  # the observations that a trial may last
PROVED = 7.0  # the lead in nats from which the regime is split
APART, ON_LEVEL = 0.13, 0.25  # the loss from pooling two states that differ, and levels' part in it
LEAST_STAY = 12.0  # a part with briefer visits is one mode of the values, and no regime

# The lanes of a part's row in the trellis: its commonest state, and its states' tallies.
_STATE, _STEPS, _VISITS, _PROB = range(4)


@shared
def try_split(plan: Plan, learner: Learner, stream: Stream) -> None:
    """After each block, go on with the trial, or else open one of the present regime."""
    trial, own, trust = trial_of(learner, stream), int(head_of(learner, stream).slot), 0.0
    for c in range(learner.channels):
        habit = habit_of(learner, stream, c)
        trust += habit.on_error * (1 - abs(habit.asymmetry)) / learner.channels
    if trust < TRUSTED:
        return
    entry = entry_of(learner, stream, own)
    if trial.slot == NOBODY or trial.age > PATIENCE + PATIENCE_BY_NAT * min(trial.lead, PROVED):
        trial.slot = NOBODY
        is_due = entry.steps < YOUNG or stream.seen // SPELL % SPELLS == 0
        if entry.given or entry.steps < BLOCK or not is_due:
            return
        open_trial(learner, stream, own)
    trial.age += BLOCK
    run_trial(learner, stream)
    if trial.slot == own and trial.lead > PROVED and not entry.given:
        parts = _find_parts(learner, stream)
        if parts >= 2:
            _split(plan, learner, stream, parts)


@inline
def _find_parts(learner: Learner, stream: Stream) -> int:
    """Gather like states around the commonest, and count the groups that could be regimes.

    Each gets a row of the trellis. The count is 0 unless the stream is in one of the commoner
    groups, since that one keeps the name.
    """
    tallies, parts, most, present = tallies_of(learner, stream), 0, 0.0, 0.0
    left = tallies[STEPS]
    while largest(left) >= 1.0 and parts < learner.capacity:
        state = tag_of(smallest(tagged(1 / (left + 1), 0)))
        lost = pooling_loss(learner, stream, learner.tied, learner.tied, state, ON_LEVEL)
        alike = ((lost < APART) & (left > 0.0)) | (only(state) > 0.0)
        steps, visits = total(where(alike, left, 0.0)), total(where(alike, tallies[VISITS], 0.0))
        left = where(alike, 0.0, left)
        if steps > LEAST_STAY * max(visits, 1.0):
            part = as_floats(skip(learner.trellis, parts))
            part[_STATE], part[_STEPS], part[_VISITS] = state, steps, max(visits // 1, 1.0)
            part[_PROB] = total(where(alike, tallies[PROB], 0.0))
            parts, most = parts + 1, max(most, steps)
            present = steps if part[_PROB] > 0.5 else present
    return parts if present > most / 2 else 0


@inline
def _split(plan: Plan, learner: Learner, stream: Stream, parts: int) -> None:
    head, trial = head_of(learner, stream), trial_of(learner, stream)
    own, slots = int(head.slot), at(stream, learner.slots)
    for position in range(RECENT):  # the trial has learned from these already
        slots[position] = NOBODY if slots[position] == own else slots[position]
    scale = entry_of(learner, stream, own).steps / total(tallies_of(learner, stream)[STEPS])
    for number in range(parts):
        part = as_floats(skip(learner.trellis, number))
        state, steps, visits = int(part[_STATE]), part[_STEPS], part[_VISITS]
        slot = own if part[_PROB] > 0.5 else roster.enrol(plan, learner, stream, FREE)
        settled = bank_block(learner, stream, learner.settled, slot)
        pour(learner, settled, slot, 0.0, learner.tied, state, 1.0)
        roster.rebuild(learner, stream, slot)
        entry = entry_of(learner, stream, slot)
        entry.visits, entry.steps = entry.visits + visits, scale * steps
        entry.ended, entry.lengths, entry.squares = visits, steps, 2 * steps * steps / visits
        entry.last_seen = stream.index - 1
        count_length(learner, stream, slot, 0.0, 0.0)
    head.began, head.slot_before, trial.slot = stream.index - 1, NOBODY, NOBODY
