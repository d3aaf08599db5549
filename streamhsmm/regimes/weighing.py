"""Weigh an observation under every known regime and every candidate for a new one."""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import (
    WIDTH,
    Lanes,
    Mask,
    broadcast,
    largest,
    maximum,
    minimum,
    total,
    where,
)
from streamhsmm.compiled.pointers import skip
from streamhsmm.compiled.special import exp
from streamhsmm.filter.forward import NEGLIGIBLE
from streamhsmm.filter.layout import AGE, WEIGHT, Plan, Stream, block_of, blocks_in_use
from streamhsmm.regimes.candidates import candidate_scores, score_candidates
from streamhsmm.regimes.habits import HABIT_COUNT
from streamhsmm.regimes.laws import score_block
from streamhsmm.regimes.layout import (
    DENSITY,
    EVIDENCE,
    RECENT,
    SCORES,
    YOUNG_EVIDENCE,
    Learner,
    at,
    bank_block,
    entry_of,
    habit_of,
    head_of,
    lane_of,
)
from streamhsmm.regimes.moments import level_of, remoteness

WIDE = 3.0  # the scale of a wild value about the last, in the present regime's deviations
WILD_SHARE = 1e-3  # of the forecast, that is given to wild values
WILD_NATS = 7.0  # no regime falls further than this below them, so a spike tells none apart
MOST_GAIN = 7.0  # nats that a candidate can gain on the best known regime with one value
WARM_UP = 8  # observations before any candidate counts
# What a candidate must gain a step to be worth a name. For errors it is the first, and more if
# they are very heavy-tailed or skewed, which no t fits. For levels and moves it is the last.
TOLL, TAIL_TOLL, SKEW_TOLL, STRETCH_TOLL = 0.02, 0.45, 6.5, 0.32
SKEW_LUCK = 1.0  # over the count, the squared skew that symmetric errors show
YOUNG_TOLL = 14.0  # and this over the observations so far, while the habits are unsure
REGRET_TOLL = 0.06  # and this for each recent birth that was in vain

_WIDE_NORMALISER = math.log(2 / (math.pi * math.sqrt(3)))  # of t with 3 degrees of freedom


@shared
def weigh(plan: Plan, learner: Learner, stream: Stream, label: float) -> float:
    """Bayes' rule, with the evidence in place of the density. Returns the log predictive.

    Under a `label`, only the regime of that identity is possible, or if there is none, the unnamed.
    """
    wide, wide_evidence = _wild_values(plan, learner, stream)
    toll = _toll(plan, learner, stream)
    for b in range(learner.banks):
        score_block(plan, learner, stream, b, b)
        bank = bank_block(learner, stream, learner.current, b * WIDTH)
        remote, scores = remoteness(learner, stream, bank) > 0.0, skip(learner.scores, b * SCORES)
        for row in (EVIDENCE, YOUNG_EVIDENCE):
            scores[row] = where(remote, -math.inf, scores[row])
    scores = learner.scores
    best_known, is_known = -math.inf, False
    for r in range(1, plan.count):
        slot = plan.regimes[r].label
        best_known = max(best_known, lane_of(scores, slot // WIDTH * SCORES + EVIDENCE, slot))
        is_known |= entry_of(learner, stream, slot).identity == label
    score_candidates(plan, learner, stream, wide, wide_evidence)

    # Each block of hypotheses gets its log densities, and its evidence in `moments`.
    young_to = math.inf if head_of(learner, stream).after_gap else float(learner.lags)
    floor = wide_evidence - WILD_NATS
    most = max(floor, best_known) + MOST_GAIN if stream.seen > WARM_UP else -math.inf
    densities = evidence = broadcast(-math.inf)
    for r in range(plan.count):
        regime = plan.regimes[r]
        entry = entry_of(learner, stream, regime.label if r else 0)
        allowed = (r > 0 and entry.identity == label) if is_known else (r == 0 or not entry.given)
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, regime, b)
            young, possible = block[AGE] <= young_to, block[WEIGHT] > 0.0
            density = maximum(_of_age(learner, regime.label, r, b, DENSITY, young), -1e300)
            if label >= 0:  # the user vouches for the value, so it is not taken for wild
                possible = possible & (broadcast(1.0 if allowed else 0.0) > 0.0)
                weighed = density
            else:
                weighed = maximum(_of_age(learner, regime.label, r, b, EVIDENCE, young), floor)
                weighed = weighed if r else minimum(weighed, most) - toll
            regime.log_densities[b] = where(possible, density, -math.inf)
            regime.moments[b] = where(possible, weighed, -math.inf)
            densities = maximum(regime.log_densities[b], densities)
            evidence = maximum(regime.moments[b], evidence)

    peak, evidence_peak = max(largest(densities), wide), largest(evidence)
    densities = evidence = broadcast(0.0)
    for r in range(plan.count):
        regime = plan.regimes[r]
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, regime, b)
            densities += block[WEIGHT] * exp(regime.log_densities[b] - peak)
            if evidence_peak > -math.inf:  # what nothing allows tells nothing apart
                block[WEIGHT] *= exp(regime.moments[b] - evidence_peak)
            evidence += block[WEIGHT]
    scale = 1 / total(evidence)
    for r in range(plan.count):
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, plan.regimes[r], b)
            block[WEIGHT] = where(block[WEIGHT] * scale > NEGLIGIBLE, block[WEIGHT] * scale, 0.0)
    mixed = (1 - WILD_SHARE) * total(densities) + WILD_SHARE * math.exp(wide - peak)
    return peak + math.log(mixed)


@inline
def _of_age(learner: Learner, slot: int, r: int, b: int, row: int, young: Mask) -> Lanes:
    """A score for a block of hypotheses. Each row of scores is followed by that of the young."""
    if r == 0:
        scores = candidate_scores(learner, b)
        return where(young, scores[row + 1], scores[row])
    row += slot // WIDTH * SCORES
    return where(young, lane_of(learner.scores, row + 1, slot), lane_of(learner.scores, row, slot))


@inline
def _wild_values(plan: Plan, learner: Learner, stream: Stream) -> tuple[float, float]:
    """The observation's log density and evidence as a wild value."""
    slot, density, evidence = int(head_of(learner, stream).slot), 0.0, 0.0
    before = at(stream, learner.values + (stream.seen - 2) % RECENT * learner.channels)
    for c in range(learner.channels):
        if not math.isnan(plan.x[c]):
            habit = habit_of(learner, stream, c)
            variance = level_of(learner, stream, slot, c)[1] + habit.least_error
            square = WIDE * WIDE * (variance + habit.resolution**2)
            far = min((plan.x[c] - before[c]) ** 2 / (3 * square), 1e300)
            wide = _WIDE_NORMALISER - 0.5 * math.log(square) - 2 * math.log(1 + far)
            density += wide
            evidence += (habit.on_error + habit.on_level + habit.on_move) * wide
    return density, evidence


@inline
def _toll(plan: Plan, learner: Learner, stream: Stream) -> float:
    toll = trust = 0.0
    for c in range(learner.channels):
        if not math.isnan(plan.x[c]):
            habit = habit_of(learner, stream, c)
            luck = SKEW_LUCK / min(habit.count + 1, HABIT_COUNT)
            toll += habit.on_error * SKEW_TOLL * max(habit.skew**2 - luck, 0.0)
            toll += habit.on_error * (TOLL / learner.channels + TAIL_TOLL * (3 * habit.tail) ** 6)
            toll += STRETCH_TOLL * (habit.on_level + habit.on_move)
            trust += habit.on_error / learner.channels
    caution = YOUNG_TOLL / stream.seen + REGRET_TOLL * head_of(learner, stream).regrets
    return toll + caution * trust
