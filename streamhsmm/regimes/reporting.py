"""Sum the hypotheses up under the regimes' names: posterior, alarm and forecast."""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, broadcast, largest, total, where
from streamhsmm.compiled.pointers import Floats, as_floats, skip
from streamhsmm.filter.layout import (
    AGE,
    HAZARD,
    REPORT_WORDS,
    WEIGHT,
    AlarmReport,
    Plan,
    Report,
    Stream,
    block_of,
    blocks_in_use,
    value_of,
)
from streamhsmm.filter.policy import is_told
from streamhsmm.regimes import laws
from streamhsmm.regimes.alarms import describe
from streamhsmm.regimes.flicker import is_flicker
from streamhsmm.regimes.laws import laws_of
from streamhsmm.regimes.layout import (
    FREE,
    NOBODY,
    RECENT,
    Learner,
    at,
    candidate_block,
    entry_of,
    habit_of,
    head_of,
    only,
)
from streamhsmm.regimes.roster import heaviest, regime_in

FLICKER_FROM = 1e-3  # a regime that is less likely keeps its probability, which saves time
FORECAST_FROM = 0.01  # a block of candidates that are all lighter is left out of the forecast


@shared
def sum_masses(plan: Plan, learner: Learner, stream: Stream) -> int:
    """Fill `learner.masses`. Returns the filter's likeliest regime."""
    likeliest, most = 0, -1.0
    for r in range(plan.count):
        regime, weights = plan.regimes[r], broadcast(0.0)
        for b in range(blocks_in_use(stream)):
            weights += block_of(stream, regime, b)[WEIGHT]
        learner.masses[regime.label] = mass = total(weights)
        if mass > most:
            likeliest, most = r, mass
    return likeliest


@inline
def report(
    plan: Plan, learner: Learner, stream: Stream, score: float, out: Report, alarm: AlarmReport
) -> bool:
    """Fill `out`, and `alarm` too if there is one, which the result says.

    After `out` come each slot's probability, each one's identity, and the forecast. During a
    flicker, or until a new regime has a name, the stream goes by the one that was last announced,
    which so has their probability.
    """
    head, masses = head_of(learner, stream), learner.masses
    probs, own, announced = skip(as_floats(out), REPORT_WORDS), int(head.slot), int(head.announced)
    identities, untold = skip(probs, learner.capacity), masses[learner.capacity]
    slot = home = own if announced == NOBODY else announced
    for i in range(learner.capacity):
        identities[i] = entry_of(learner, stream, i).identity
        probs[i] = 0.0 if identities[i] == FREE else min(masses[i], 1.0)
        if i != home and probs[i] > FLICKER_FROM and is_flicker(learner, stream, i, home):
            probs[i], untold = 0.0, untold + probs[i]
    probs[home] = min(probs[home] + untold, 1.0)
    for i in range(learner.capacity):
        slot = i if i == 0 or probs[i] > probs[slot] else slot
    out.regime = slot
    regime = regime_in(plan, slot)
    age = int(value_of(stream, regime, AGE, heaviest(stream, regime, 0.0)))
    out.index, out.run_length, out.log_predictive = stream.index - 1, age, score
    out.change_prob = 0.0 if announced == NOBODY else min(max(1 - masses[announced], 0.0), 1.0)
    moments = skip(identities, learner.capacity)
    _forecast(plan, learner, stream, moments)

    is_sure = plan.weighed != 0 and slot == own and masses[slot] >= plan.threshold - 1e-12
    alarmed = is_sure and announced not in (slot, NOBODY)
    if is_sure:
        head.announced = slot
    if alarmed:
        describe(learner, stream, announced, slot, alarm)
        alarm.from_regime = int(entry_of(learner, stream, announced).identity)
        alarm.to_regime, alarm.probability = int(identities[slot]), out.change_prob
        alarm.changed_at = max(stream.index - age, stream.anchor + 1)
        stream.anchor = alarm.changed_at
        if plan.takes_log_returns or plan.takes_differences:
            alarm.level = 1.0 if plan.takes_log_returns else plan.raw[alarm.channel]
    if plan.policy_start and plan.weighed:
        return is_told(plan, stream, out, alarm, alarmed)
    return alarmed


@shared
def _forecast(plan: Plan, learner: Learner, stream: Stream, moments: Floats) -> None:
    """Write the next observation's mean in each channel, then its variance in each."""
    for row in range(2 * plan.channels):
        learner.mixed[row] = broadcast(0.0)
    young_to = 1e300 if head_of(learner, stream).after_gap else float(learner.lags)
    counted = broadcast(0.0)
    for bank in range(learner.banks):
        old = young = broadcast(0.0)
        for r in range(1, plan.count):
            regime = plan.regimes[r]
            if regime.label // WIDTH == bank:
                staying = youthful = broadcast(0.0)
                for b in range(blocks_in_use(stream)):
                    block = block_of(stream, regime, b)
                    weight = block[WEIGHT] * (1 - block[HAZARD])
                    staying += where(block[AGE] < young_to, 0.0, weight)
                    youthful += where(block[AGE] < young_to, weight, 0.0)
                old += only(regime.label) * total(staying)
                young += only(regime.label) * (total(youthful) + regime.entering)
        laws.predict(learner, stream, laws_of(learner, bank), old, young)
        counted += old + young
    for b in range(blocks_in_use(stream)):
        weights = block_of(stream, plan.regimes[0], b)[WEIGHT]
        if largest(weights) > FORECAST_FROM:
            spare = laws_of(learner, learner.capacity // WIDTH + 1)
            laws.estimate(learner, stream, candidate_block(learner, stream, b * WIDTH), spare)
            laws.predict(learner, stream, spare, weights, broadcast(0.0))
            counted += weights
    scale = 1 / total(counted)
    last = at(stream, learner.values + (stream.seen - 1) % RECENT * plan.channels)
    for c in range(plan.channels):
        habit, rise = habit_of(learner, stream, c), scale * total(learner.mixed[2 * c])
        variance = max(scale * total(learner.mixed[2 * c + 1]) - rise * rise, habit.least_error)
        is_sound = variance < 1e200  # lags far outside a law's own values can overflow
        moments[c] = habit.forecast_mean = last[c] + (rise if is_sound else 0.0)
        moments[plan.channels + c] = habit.forecast_variance = variance if is_sound else 1e200
