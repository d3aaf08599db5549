"""The filter's step, with regimes that it learns as it goes.

As in the hierarchical Dirichlet process of Johnson and Willsky (2013), a renewal enters a known
regime or a new one. The new one is the filter's regime 0. Each of its hypotheses, a candidate,
learns a law from its own segment, and the first to be nearly certain is given a name.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, broadcast, total, where
from streamhsmm.compiled.pointers import as_floats, as_integers, call, skip
from streamhsmm.filter.forward import renew
from streamhsmm.filter.intake import admit
from streamhsmm.filter.layout import (
    AGE,
    REPORT_WORDS,
    STREAM_WORDS,
    WEIGHT,
    Plan,
    RegimePlan,
    Stream,
    as_batch,
    as_report,
    as_stream,
    block_of,
    blocks_in_use,
    position_in,
    value_of,
)
from streamhsmm.filter.pruning import prune
from streamhsmm.regimes import habits, laws, revision, roster
from streamhsmm.regimes.laws import laws_of
from streamhsmm.regimes.layout import (
    COUNT,
    FREE,
    NAMED,
    NOBODY,
    RECENT,
    Learner,
    as_learner,
    at,
    bank_block,
    candidate_block,
    entry_of,
    habit_of,
    head_of,
    lane_of,
)
from streamhsmm.regimes.moments import is_remote
from streamhsmm.regimes.renewal import list_regimes, route, set_hazards
from streamhsmm.regimes.reporting import report, sum_masses
from streamhsmm.regimes.weighing import weigh

LARGEST = 1e70  # so that a variance stays within what a model may hold
SWITCH, BIRTH = 0.5, 0.95  # the probability at which learning follows a known regime, or a new
LEAST_AGE, STRETCH_AGE = 3.0, 0.15  # of a newborn regime, and the share of a movement on top
REGRET_AGE = 0.7  # by which that grows, with the square of the recent births that were in vain
REMOTE_AGE = 4.0  # in place of all that, far from the present regime, whose twin it cannot be


def run(batch_at: int) -> int:
    """Filter a batch of observations, and learn from them. Returns how many alarms they raised."""
    batch = as_batch(batch_at)
    plan, learner, alarms, last_at = batch.plan, as_learner(batch.plan.learner), 0, 0
    words = REPORT_WORDS + 2 * learner.capacity + 2 * plan.channels
    for turn in range(batch.count):
        i = position_in(batch, turn)
        stream_at = batch.streams[i * batch.stride]
        stream = as_stream(stream_at)
        if stream_at != last_at:  # or else the last step's forecast left all this in place
            last_at = stream_at
            list_regimes(plan, learner, stream)
            _look_ahead(plan, learner, stream)
        admit(plan, stream, skip(batch.xs, i * plan.channels), -1)
        label = float(as_integers(batch.labels)[i]) if batch.labels else FREE
        log_predictive = _advance(plan, learner, stream, label)
        _look_ahead(plan, learner, stream)
        out, alarm = as_report(skip(batch.reports, i * words)), batch.alarms[alarms]
        if report(plan, learner, stream, log_predictive, out, alarm):
            alarm.position, alarms = i, alarms + 1
    return alarms


@inline
def _advance(plan: Plan, learner: Learner, stream: Stream, label: float) -> float:
    """Take in the observation that `admit` left in the plan. Returns its log predictive."""
    head, log_predictive = head_of(learner, stream), 0.0
    for c in range(plan.channels):
        as_floats(stream)[STREAM_WORDS + c] = plan.raw[c]
    stream.index += 1
    if stream.seen > 1 or (stream.seen and not plan.weighed):  # time starts with the first value
        renew(plan, stream)
        prune(plan, stream, True)
    else:
        head.began = stream.index - 1
    head.filled = stream.filled
    if plan.weighed:
        _remember(plan, learner, stream)
        if stream.seen > 1 or head.announced == NOBODY:  # as it is under a starting model
            log_predictive = weigh(plan, learner, stream, label)
    likeliest = sum_masses(plan, learner, stream)
    if plan.weighed:
        _learn(plan, learner, stream, likeliest, label)
    head.after_gap = not plan.weighed or stream.seen < learner.lags
    set_hazards(plan, learner, stream)
    return log_predictive


@shared
def _remember(plan: Plan, learner: Learner, stream: Stream) -> None:
    """Put the observation in the ring. A missing channel gets a draw from its forecast."""
    for c in range(plan.channels):
        value, habit = plan.x[c], habit_of(learner, stream, c)
        if math.isnan(value):
            uniform = (stream.seen * stream.seen % 1009 * 0.618034 + c * 0.414214) % 1 - 0.5
            # Within the channel's range, or a long gap would feed on its own forecasts.
            reach = 3 * math.sqrt(habit.variance)
            value = habit.forecast_mean + uniform * math.sqrt(12 * habit.forecast_variance)
            value = min(max(value, habit.centre - reach), habit.centre + reach)
        else:
            plan.x[c] = value = min(max(value, -LARGEST), LARGEST)
        # A channel's first value also stands for those before it.
        is_first = habit.count == 0 and not math.isnan(plan.x[c])
        for back in range(1, RECENT + 1 if is_first else 2):
            at(stream, learner.values)[(stream.seen - back) % RECENT * plan.channels + c] = value


@inline
def _learn(plan: Plan, learner: Learner, stream: Stream, likeliest: int, label: float) -> None:
    head, regime = head_of(learner, stream), plan.regimes[likeliest]
    best, slot = roster.heaviest(stream, regime, 0.0), regime.label
    age = value_of(stream, regime, AGE, best)
    _observe_habits(plan, learner, stream, slot if likeliest else best, likeliest > 0)
    roster.learn(learner, stream)

    mass, is_labelled = learner.masses[slot], label != FREE
    if is_labelled and label < NAMED:
        head.next_number = max(head.next_number, label + 1)
    if is_labelled and likeliest:
        entry = entry_of(learner, stream, slot)
        if not entry.given or entry.identity == label:
            entry.identity, entry.given = label, 1.0
    if slot != head.slot and (
        is_labelled or (mass > SWITCH if likeliest else _is_born(learner, stream, regime))
    ):
        if not likeliest:
            slot = roster.found(plan, learner, stream, best, label)
        roster.switch(plan, learner, stream, slot, stream.index - age)
        sum_masses(plan, learner, stream)
    if stream.seen % revision.INTERVAL == 0:
        call(learner.revise, plan, learner, stream, stream.seen)
        sum_masses(plan, learner, stream)


@inline
def _is_born(learner: Learner, stream: Stream, candidates: RegimePlan) -> bool:
    """Whether a new regime has nearly certainly lasted long enough to be named."""
    head = head_of(learner, stream)
    least_age = LEAST_AGE * (1 + REGRET_AGE * head.regrets**2) + STRETCH_AGE * head.stretch
    if is_remote(learner, stream, int(head.slot)):
        least_age = REMOTE_AGE
    lasted = broadcast(0.0)
    for b in range(blocks_in_use(stream)):
        block = block_of(stream, candidates, b)
        lasted += where(block[AGE] >= least_age, block[WEIGHT], 0.0)
    return total(lasted) > BIRTH


@inline
def _observe_habits(plan: Plan, learner: Learner, stream: Stream, slot: int, known: bool) -> None:
    """Let the channels' habits see the errors of the likeliest law: a regime's or a candidate's."""
    own = int(head_of(learner, stream).slot)
    has_noise = lane_of(bank_block(learner, stream, learner.current, own), COUNT, own) >= 2
    if known:
        number, block = slot // WIDTH, bank_block(learner, stream, learner.current, slot)
    else:
        number = learner.capacity // WIDTH + 1 + slot // WIDTH
        block = candidate_block(learner, stream, slot)
    errors = skip(as_floats(skip(learner.errors, number * plan.channels)), slot % WIDTH)
    is_scored = lane_of(block, COUNT, slot) > 3 and plan.weighed != 0
    habits.observe(learner, stream, plan.x, errors, WIDTH * is_scored)
    for c in range(plan.channels):
        habit = habit_of(learner, stream, c)
        variances = laws.variances_of(learner, laws_of(learner, own // WIDTH), c)
        noise = lane_of(variances, laws.ERROR_VARIANCE, own)
        habit.noise = noise if has_noise else habit.resolution**2 + habit.least_error


@shared
def _look_ahead(plan: Plan, learner: Learner, stream: Stream) -> None:
    """Work out the known regimes' laws, and the next step's renewals."""
    for b in range(learner.banks):
        block = bank_block(learner, stream, learner.current, b * WIDTH)
        laws.estimate(learner, stream, block, laws_of(learner, b))
    route(plan, learner, stream)
