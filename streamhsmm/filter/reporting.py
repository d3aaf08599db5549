"""Sum the hypotheses up: regime, run length, alarm and forecast."""

from streamhsmm.changes.layout import as_watch
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import (
    WIDTH,
    Lanes,
    bits_of,
    broadcast,
    largest,
    maximum,
    total,
    where,
)
from streamhsmm.compiled.pointers import Floats, as_floats, call, skip
from streamhsmm.compiled.special import tag_of, tagged
from streamhsmm.filter.alarms import raise_alarm
from streamhsmm.filter.binding import FORECAST
from streamhsmm.filter.layout import (
    AGE,
    HAZARD,
    REPORT_WORDS,
    WEIGHT,
    AlarmReport,
    Plan,
    Report,
    Stream,
    as_plan,
    as_stream,
    block_of,
    blocks_in_use,
    value_of,
)
from streamhsmm.filter.policy import is_told
from streamhsmm.filter.recent import remember
from streamhsmm.filter.renewal import route_renewals

_ANY_AGE = 1e300


@inline
def report(
    plan: Plan, stream: Stream, log_predictive: float, out: Report, alarm: AlarmReport
) -> bool:
    """Fill `out`, and `alarm` too if there is one, which the result says."""
    regime_probs = skip(as_floats(out), REPORT_WORDS)
    informed = plan.weighed != 0 or plan.label >= 0
    out.index, out.log_predictive = stream.index - 1, log_predictive if informed else 0.0
    out.regime, out.change_prob = _sum_regimes(plan, stream, regime_probs)
    if not plan.reviewer or as_watch(skip(as_floats(stream), plan.review_start)).now < 0:
        out.run_length = int(_likeliest_age(plan, stream, _ANY_AGE))  # a review keeps its own
    moments = skip(regime_probs, plan.labels)
    forecast(plan, stream, moments)
    if plan.verifier:
        remember(plan, stream)
    alarmed = informed and out.change_prob >= plan.threshold  # a gap is no evidence of change
    if alarmed:
        raise_alarm(
            plan, stream, _likeliest_age(plan, stream, float(out.index - stream.anchor)), alarm
        )
        alarm.probability = out.change_prob
    if plan.reviewer:
        plan.alarmed, plan.restarted = alarmed, False
        call(plan.reviewer, plan, stream, out, alarm)
        alarmed = plan.alarmed != 0
        if plan.restarted:
            forecast(plan, stream, moments)
    if plan.policy_start and informed:
        return is_told(plan, stream, out, alarm, alarmed)
    return alarmed


@inline
def _sum_regimes(plan: Plan, stream: Stream, regime_probs: Floats) -> tuple[int, float]:
    """Fill `regime_probs`. Returns the likeliest regime, and P(a renewal after the anchor)."""
    likeliest, changed, oldest_news = 0, broadcast(0.0), stream.index - 1 - stream.anchor
    for label in range(plan.labels):
        regime_probs[label] = 0.0
    for r in range(plan.count):
        mass = broadcast(0.0)
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, plan.regimes[r], b)
            mass += block[WEIGHT]
            changed += where(block[AGE] <= oldest_news, block[WEIGHT], 0.0)
        label = plan.regimes[r].label
        regime_probs[label] = min(regime_probs[label] + total(mass), 1.0) if plan.labels > 1 else 1
        likeliest = label if regime_probs[label] > regime_probs[likeliest] else likeliest
    return likeliest, min(total(changed), 1.0)


@inline
def _likeliest_age(plan: Plan, stream: Stream, oldest: float) -> float:
    """The age, up to `oldest`, with the most weight over all regimes."""
    best_age, heaviest, all_heaviest = 1.0, 0.0, 0.0
    for r in range(plan.count):
        regime, weights = plan.regimes[r], broadcast(0.0)
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, regime, b)
            weight = where(block[AGE] <= oldest, block[WEIGHT], 0.0)
            weights = maximum(tagged(weight, b * WIDTH), weights)
        regime.heaviest = largest(weights)
        all_heaviest += regime.heaviest
        if regime.heaviest > heaviest:
            heaviest = regime.heaviest
            best_age = value_of(stream, regime, AGE, tag_of(heaviest))
    if plan.count == 1 or heaviest > 0.5:
        return best_age

    # Another age can win only through a hypothesis heavy enough to need no more than the other
    # regimes could add, and to hold its share of the best weight so far. Few are.
    best = _weight_of_age(plan, stream, best_age)
    for r in range(plan.count):
        regime = plan.regimes[r]
        enough = max(best - (all_heaviest - regime.heaviest), best / plan.count)
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, regime, b)
            rivals, slot = bits_of((block[WEIGHT] > enough) & (block[AGE] <= oldest)), b * WIDTH
            while rivals:
                age = value_of(stream, regime, AGE, slot)
                if rivals & 1 and age != best_age:
                    rival = _weight_of_age(plan, stream, age)
                    if rival > best:
                        best, best_age = rival, age
                rivals, slot = rivals >> 1, slot + 1
    return best_age


@inline
def _weight_of_age(plan: Plan, stream: Stream, age: float) -> float:
    weight = broadcast(0.0)
    for r in range(plan.count):
        for b in range(blocks_in_use(stream)):
            block = block_of(stream, plan.regimes[r], b)
            weight += where(block[AGE] == age, block[WEIGHT], 0.0)
    return total(weight)


@inline
def forecast(plan: Plan, stream: Stream, moments: Floats) -> None:
    """Write the next observation's mean in each channel, then its variance in each."""
    route_renewals(plan, stream)
    scale = 1 / plan.goes_on
    for r in range(plan.count):
        call(plan.regimes[r].callback, FORECAST, plan.regimes[r], stream, plan.channels)
    blocks = blocks_in_use(stream)
    for channel in range(plan.channels):
        means = broadcast(0.0)
        for r in range(plan.count):
            for b in range(-1, blocks):
                weight, mean, _ = _component(plan, stream, r, b, channel)
                means += where(weight > 0.0, weight * mean, 0.0)
        centre, variances = scale * total(means), broadcast(0.0)
        for r in range(plan.count):
            for b in range(-1, blocks):
                weight, mean, variance = _component(plan, stream, r, b, channel)
                about_centre = variance + (mean - centre) * (mean - centre)
                variances += where(weight > 0.0, weight * about_centre, 0.0)
        moments[channel], moments[plan.channels + channel] = centre, scale * total(variances)


@inline
def _component(
    plan: Plan, stream: Stream, r: int, b: int, channel: int
) -> tuple[Lanes, Lanes, Lanes]:
    """A block's weight, mean and variance in the forecast. Block -1 is the newborn."""
    regime = plan.regimes[r]
    moments = skip(regime.moments, 2 * ((b + 1) * plan.channels + channel))
    if b < 0:
        return broadcast(regime.entering / WIDTH), moments[0], moments[1]
    block = block_of(stream, regime, b)
    return block[WEIGHT] * (1 - block[HAZARD]), moments[0], moments[1]


def run_forecast(plan_at: int, stream_at: int, moments_at: int) -> None:
    forecast(as_plan(plan_at), as_stream(stream_at), as_floats(moments_at))
