"""Which changes are told, and when: `min_change`, `direction` and `min_duration`.

The stage sees only a step's `Report` and `AlarmReport`. It holds an alarm until its segment has
lasted, and merges into it the alarms that come meanwhile. Size and direction are judged last, so
that they apply to the whole move from the segment that held to the one that lasts.
"""

import functools
import math
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.changes.layout import CHANGES, LEVEL, SPREAD, TREND
from streamhsmm.compiled.jit import compile_callback, inline
from streamhsmm.compiled.pointers import Floats, Struct, as_floats, call, pointer_to, skip
from streamhsmm.filter.layout import AlarmReport, Plan, Policy, Report, Stream, as_alarm, as_report

SECTION = "policy"

# Where the feed is, seen from the segment that held. `UNSURE` follows an alarm about something
# other than what first moved, and the forecast settles it.
NOTHING, AWAY, UNSURE, BACK = range(4)

_NOISE = 2.5  # deviations by which a level that rests on a value or two may be out
_BLUR = 0.05  # and the share of a jump that may linger in it
_SAME_MOVE = 1.5  # a move that shrinks by this factor, or grows by its square, is another move
_DOUBT = 0.1  # the `change_prob` from which a forecast at the old level is taken for a return
_PATIENCE = 3  # no doubt holds an alarm for more than this many times `min_duration`


class Held(Struct):
    """A change that is not yet told. The fields that `AlarmReport` has mean the same here."""

    status: float
    changed_at: float
    from_regime: float
    to_regime: float
    change: float
    channel: float
    before: float
    after: float
    level: float
    spread: float
    probability: float
    reach: float  # the furthest that `after` has been from `before`
    since: float  # the index from which `min_duration` counts
    fallback: float  # a segment that began before this index denies the latest alarm


# The section is the held change, the same as it was before the latest alarm, and the first index
# of the segment that was last reported with no change in sight.
_HELD_WORDS = len(Held.__annotations__)
_SETTLED_START = 2 * _HELD_WORDS
WORDS = _SETTLED_START + 1

_as_held, _as_policy = pointer_to(Held), pointer_to(Policy)


@functools.cache
def callback() -> Any:
    def run(policy_at: int, section_at: int, out_at: int, alarm_at: int) -> None:
        policy, section, out = _as_policy(policy_at), as_floats(section_at), as_report(out_at)
        moments, alarm = skip(as_floats(out), policy.moments_start), as_alarm(alarm_at)
        policy.alarmed = screen(policy, section, out, moments, alarm, policy.alarmed != 0)

    return compile_callback(run, Policy)


@inline
def is_told(plan: Plan, stream: Stream, out: Report, alarm: AlarmReport, raised: bool) -> bool:
    """`screen`, by way of the callback, which only those who set a policy have to compile."""
    policy = plan.policy
    policy.alarmed = raised
    call(policy.callback, policy, skip(as_floats(stream), plan.policy_start), out, alarm)
    return policy.alarmed != 0


@inline
def screen(
    policy: Policy, section: Floats, out: Report, moments: Floats, alarm: AlarmReport, raised: bool
) -> bool:
    """Take in a step that was not a gap. Returns whether `alarm` now holds a change to tell.

    `moments` is the step's forecast, and `raised` says whether `alarm` came filled.
    """
    held, earlier = _as_held(section), _as_held(skip(section, _HELD_WORDS))
    start = out.index + 1 - out.run_length
    if raised:
        if section[_SETTLED_START] < held.fallback:
            _undo(held, earlier)
        _copy(held, earlier)
        lasted = alarm.changed_at - held.since >= policy.min_duration
        if held.status == NOTHING or lasted:
            _hold(held, alarm)
        else:
            _merge(policy, held, alarm)
        # Half way, because a date that is merely corrected also reaches back a little.
        held.fallback = 0.5 * (section[_SETTLED_START] + alarm.changed_at)
        section[_SETTLED_START] = alarm.changed_at
        if lasted:
            overdue = earlier.status == AWAY and _is_wanted(policy, earlier, alarm.changed_at)
            earlier.status = NOTHING
            if overdue:
                _tell(earlier, alarm)
                return True
    elif out.change_prob < 0.5:
        section[_SETTLED_START] = start

    if held.status == NOTHING or out.index + 1 - held.since < policy.min_duration:
        return False
    if not raised:
        if start < held.fallback:
            _undo(held, earlier)
            return False
        if _may_have_ended(policy, held, out, moments):
            return False
    if held.status == UNSURE:
        _settle(policy, held, moments)
    wanted = held.status == AWAY and _is_wanted(policy, held, out.index + 1)
    if wanted:
        _tell(held, alarm)
    if wanted or held.status == BACK or not _grows(policy, held):
        held.status = NOTHING
    earlier.status = NOTHING
    return wanted


@inline
def _grows(policy: Policy, held: Held) -> int:
    """The power of time by which the change moves the feed. A transform's level is a slope."""
    return int(held.change == TREND) + int(policy.transformed != 0 and held.change != SPREAD)


@inline
def _is_wanted(policy: Policy, held: Held, end: int) -> bool:
    """Whether the change has the direction, and the size that it needs, just before `end`."""
    if held.change > TREND:
        return policy.direction == 0 and policy.min_change == 0
    move, power = held.after - held.before, _grows(policy, held)
    if policy.direction != 0 and not move * policy.direction > 0:
        return False
    size = abs(move) * (end - held.changed_at) ** power / max(power, 1)
    return policy.min_change == 0 or size >= policy.min_change * abs(held.level)


@inline
def _merge(policy: Policy, held: Held, alarm: AlarmReport) -> None:
    """Extend the held change by an alarm that came before its segment had lasted."""
    same_channel = alarm.channel == held.channel
    has_levels = same_channel and not policy.transformed
    if same_channel and alarm.change == held.change and held.change <= TREND:
        changed_at = held.changed_at
        _move(held, alarm.after, alarm.changed_at)
        if held.change == TREND and held.status == BACK and has_levels:  # a short ramp is a step
            _make_level(held, alarm, alarm.level)
            held.changed_at = changed_at
    elif held.status == BACK:
        _hold(held, alarm)
    elif has_levels and alarm.change == LEVEL and _stands_out(alarm.after, held, alarm):
        _make_level(held, alarm, alarm.after)
    else:
        held.status, held.since = UNSURE, alarm.changed_at
        # The forecast shows no trend, shape or correlation, and most brief changes are undone.
        if held.change >= TREND and alarm.change in (int(held.change), LEVEL):
            held.status = BACK
    held.to_regime = alarm.to_regime


@inline
def _move(held: Held, after: float, changed_at: float) -> None:
    """The quantity that moved has moved again: back, on in the same way, or to a third value."""
    was, now = _distance(held, held.after), _distance(held, after)
    back = _is_back(held, after)
    if back or held.status == BACK or not 1 / _SAME_MOVE <= now / was <= _SAME_MOVE**2:
        held.changed_at = held.since = changed_at
    held.status, held.after = BACK if back else AWAY, after
    held.reach = max(held.reach, abs(now))


@inline
def _is_back(held: Held, value: float) -> bool:
    near = _NOISE * held.spread + _BLUR * held.reach if held.change == LEVEL else math.inf
    return abs(_distance(held, value)) <= min(near, 0.5 * held.reach)


@inline
def _stands_out(level: float, held: Held, alarm: AlarmReport) -> bool:
    return abs(level - held.level) > _NOISE * max(held.spread, alarm.spread)


@inline
def _make_level(held: Held, alarm: AlarmReport, after: float) -> None:
    held.status = AWAY if _stands_out(after, held, alarm) else BACK
    held.change, held.before, held.after = LEVEL, held.level, after
    held.since, held.reach = alarm.changed_at, abs(after - held.level)


@inline
def _may_have_ended(policy: Policy, held: Held, out: Report, moments: Floats) -> bool:
    """Whether to wait, because an alarm that the segment ended too soon seems to be on its way."""
    age = out.index + 1 - held.since
    if held.status != AWAY or out.change_prob < _DOUBT or age >= _PATIENCE * policy.min_duration:
        return False
    if out.change_prob >= 0.5 and age - out.run_length < policy.min_duration:
        return True
    return held.change == LEVEL and _is_back(held, moments[int(held.channel)])


@inline
def _settle(policy: Policy, held: Held, moments: Floats) -> None:
    """Read from the forecast what became of the quantity that first moved, as far as it shows."""
    channel, held.status = int(held.channel), AWAY
    if held.change == LEVEL:
        _move(held, moments[channel], held.since)
    elif held.change == SPREAD and _is_back(held, math.sqrt(moments[policy.channels + channel])):
        held.status = BACK


@inline
def _distance(held: Held, value: float) -> float:
    """From `before`. Spreads are compared by their ratio."""
    if held.change == SPREAD:
        return math.log(max(value, 1e-150) / max(held.before, 1e-150))
    return value - held.before


@inline
def _hold(held: Held, alarm: AlarmReport) -> None:
    held.status, held.changed_at, held.since = AWAY, alarm.changed_at, alarm.changed_at
    held.from_regime, held.to_regime = alarm.from_regime, alarm.to_regime
    held.change, held.channel, held.probability = alarm.change, alarm.channel, alarm.probability
    held.before, held.after = alarm.before, alarm.after
    held.level, held.spread = alarm.level, alarm.spread
    held.reach = abs(_distance(held, alarm.after))


@inline
def _tell(held: Held, alarm: AlarmReport) -> None:
    alarm.changed_at, alarm.probability = int(held.changed_at), held.probability
    alarm.from_regime, alarm.to_regime = int(held.from_regime), int(held.to_regime)
    alarm.change, alarm.channel = int(held.change), int(held.channel)
    alarm.before, alarm.after = held.before, held.after
    alarm.level, alarm.spread = held.level, held.spread


@inline
def _undo(held: Held, earlier: Held) -> None:
    """Forget the latest alarm, since the filter went back to the segment before it."""
    _copy(earlier, held)
    earlier.status = NOTHING


@inline
def _copy(source: Held, target: Held) -> None:
    for word in range(_HELD_WORDS):
        as_floats(target)[word] = as_floats(source)[word]


def renamed(section: Array, regimes: Array) -> Array:
    """A copy of the section in which regime r has become `regimes[r]`."""
    section = section.copy()
    held = section[:_SETTLED_START].view(Held.dtype)
    for name in "from_regime", "to_regime":
        held[name] = regimes[held[name].astype(int)]
    return section


def is_possible(section: Array, index: int, regimes: int, channels: int) -> bool:
    """Whether a section from outside is safe to index by, and would tell a well-formed alarm."""
    if len(section) != WORDS or not np.isfinite(section[_SETTLED_START]):
        return False
    ends = {"status": BACK + 1, "change": len(CHANGES), "channel": channels}
    ends |= {"from_regime": regimes, "to_regime": regimes}
    ends |= {"changed_at": index + 1, "since": index + 1}
    return all(
        all(0 <= held[name] < end and held[name] % 1 == 0 for name, end in ends.items())
        and 0 <= held["probability"] <= 1
        for held in section[:_SETTLED_START].view(Held.dtype)
    )
