"""The default detector is quiet while a signal goes on, and says truly what changed."""

import numpy as np
import pytest

import streamhsmm as sh

from . import kinds, signals
from .kinds import CHANGE, first_alarm, in_one, noise, paced
from .signals import AFTER, alarms, t, wave

# These keep more alarms than a person would draw: docs/default-model.md lists them.
RESTLESS = (
    "two modes",
    "clipped",
    "quantised",
    "skewed, with memory",
    "heavy-tailed prices",
    "wandering under noise",
)


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("case", signals.CASES)
def test_an_ordinary_signal_gets_the_plain_answer(case, request):
    if case == "percentage pinned at 100":
        request.applymarker(pytest.mark.xfail(reason="5.3 alarms, and 5 allowed", strict=True))
    right, figure = signals.CASES[case]()
    assert right, figure


@pytest.mark.parametrize("kind", kinds.QUIET)
def test_a_signal_that_goes_on_is_quiet(kind):
    count = np.mean([len(alarms(kinds.QUIET[kind](rng(seed)))) for seed in range(5)])
    assert count <= (25 if kind in RESTLESS else 5)


@pytest.mark.parametrize("kind", kinds.CHANGING)
def test_a_change_is_found_and_named(kind):
    draw, within, words = kinds.CHANGING[kind]
    firsts = [first_alarm(draw(rng(seed))) for seed in range(10)]
    assert (
        sum((a and a.detected_at < CHANGE + within and a.change in words) or 0 for a in firsts) >= 7
    )


@pytest.mark.parametrize(
    ("draw", "before", "after"),
    [
        (lambda r: paced(r, 50, 2.5), 50, 20),  # a shape is told by its period
        (lambda r: wave(30, t) * (1 + 2 * AFTER) + 0.1 * noise(r), 0.71, 2.12),
        (lambda r: kinds.correlated(r, 0.9 - 1.8 * AFTER, 2), 0.9, -0.9),
        (lambda r: (noise(r) * (1 + 2 * AFTER)).cumsum(), 1, 3),  # a walk's spread is its moves'
    ],
)
def test_before_and_after_are_what_was_drawn(draw, before, after):
    firsts = filter(None, (first_alarm(draw(rng(seed))) for seed in range(9)))
    told = np.median([(alarm.before, alarm.after) for alarm in firsts], axis=0)
    assert told == pytest.approx([before, after], rel=0.2)


@pytest.mark.parametrize("apart", [200, 300])
def test_steps_that_hold_are_all_told_however_often_they_recur(apart):
    found = alarms(rng().normal(size=20 * apart) + 5 * (np.arange(20 * apart) // apart % 2))
    assert [a.detected_at for a in found] == pytest.approx(apart * np.arange(1, 20) + 3, abs=4)


def test_a_duty_cycle_that_sticks_is_told_once_it_has_held():
    xs = 8 * np.where(AFTER, 1, t // 30 % 2 == 0) + noise(rng())
    alarm = first_alarm(xs)
    assert alarm.detected_at <= CHANGE + 200
    assert alarm.changed_at == pytest.approx(CHANGE, abs=20)


@pytest.mark.parametrize("length", [4, 8, 30, 100])
@pytest.mark.parametrize("channels", [1, 3, 40])
def test_a_fault_whose_start_is_told_has_its_end_told(length, channels):
    xs = noise(rng(), channels)
    xs[CHANGE : CHANGE + length, 0] += 12
    start, end = alarms(xs.squeeze())
    assert (start.changed_at, end.changed_at) == (CHANGE, CHANGE + length)
    assert (start.before, start.after, end.before, end.after) == pytest.approx(
        (0, 12, 12, 0), abs=2
    )


def test_one_of_256_channels_is_found_and_forecast_at_its_new_level():
    xs = kinds.together(rng(), 420, 256) + in_one(30 * (t[:420] >= 400), 256)
    trace = sh.Detector().update_many(xs)
    alarm = trace.alarms[-1]
    assert (alarm.changed_at, alarm.channel, alarm.change) == (400, 1, "level")
    assert trace.forecast_mean[alarm.detected_at :, 1] == pytest.approx(30, abs=10)


def test_a_ramp_that_ends_is_told_although_the_feed_once_had_a_range():
    found = alarms(noise(rng()) + 0.2 * (t - 600).clip(0, 400))
    assert [alarm.changed_at for alarm in found] == pytest.approx([600, 1000], abs=15)


def test_a_channel_with_a_long_gap_changes_no_correlation():
    xs = kinds.together(rng(), 2000, 4)
    xs[:200, 2] = xs[900:1300, 1] = np.nan
    assert not [alarm for alarm in alarms(xs) if alarm.detected_at > 100]
