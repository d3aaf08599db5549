"""An alarm's `before` and `after` describe the data, even where the model does not."""

import numpy as np
import pytest

import streamhsmm as sh
from streamhsmm.river.drift_detector import ERROR_MODEL
from tests import models
from tests.families import CASES

LOW_AND_HIGH = sh.Model.from_dict(models.low_and_high(0, 4, 1, 100))
CALM_AND_STORM = sh.Model.from_dict(models.CALM_AND_STORM)


def feed(levels, spreads=1, length=100):
    levels, spreads = (np.repeat(each, length) for each in np.broadcast_arrays(levels, spreads))
    return levels + spreads * np.random.default_rng(0).normal(size=len(levels))


def told(model, xs):
    return [(a.change, a.before, a.after) for a in sh.Detector(model).update_many(xs).alarms]


def near(change, before, after, within):
    return change, pytest.approx(before, abs=within), pytest.approx(after, abs=within)


def test_a_model_that_is_right_has_the_word():
    assert told(LOW_AND_HIGH, feed([0, 4, 0])) == [("level", 0, 4), ("level", 4, 0)]
    assert told(CALM_AND_STORM, feed(0, [1, 5, 1])) == [("spread", 1, 5), ("spread", 5, 1)]


def test_levels_that_no_regime_has_are_the_feeds():
    assert told(LOW_AND_HIGH, feed([0, 1000, -50])) == [
        near("level", 0, 1000, 3),
        near("level", 1000, -50, 3),
    ]


@pytest.mark.parametrize("length", [5, 12, 100])
def test_before_is_where_the_feed_went_without_an_alarm(length):
    xs = np.concatenate([feed([4]), feed([1000], length=length), feed([0])])
    assert told(LOW_AND_HIGH, xs) == [near("level", 1000, 0, 2)]


def test_a_spread_that_no_regime_has_is_the_feeds():
    *_, (change, before, after) = told(CALM_AND_STORM, feed(0, [1, 50, 0.01]))
    assert change == "spread"
    assert (before, after) == (pytest.approx(50, rel=0.3), pytest.approx(0.01, rel=0.7))


@pytest.mark.parametrize("rate", [0.1, 0.3])
def test_rare_events_that_stop_are_told_as_a_fall(rate):
    """It is found so late that the few values kept from before may all be 0."""
    rng, alarms = np.random.default_rng(0), []
    for _ in range(30):
        alarms += told(ERROR_MODEL, np.r_[rng.random(80) < rate, np.zeros(400)])
    assert len(alarms) > 15
    assert all(before > after for _, before, after in alarms)


def test_a_spike_or_a_gap_before_the_change_does_not_move_it():
    xs = feed([4, 0])
    xs[90], xs[95:98] = 9999, np.nan
    assert told(LOW_AND_HIGH, xs) == [("level", 4, 0)]


def test_the_value_that_raises_an_alarm_is_not_taken_for_a_spike():
    alarms = sh.Detector(sh.Model.local_trend()).update_many(feed([0, 1000])).alarms
    [alarm] = [alarm for alarm in alarms if alarm.detected_at == 100]
    assert alarm.after - alarm.before > 30


def test_a_change_that_is_found_late_is_still_described():
    faint = sh.Model.from_dict(models.low_and_high(0, 0.1, 1, 1000))
    [alarm] = sh.Detector(faint).update_many(feed([-1, 1], 0.01, 400)).alarms
    assert alarm.detected_at - alarm.changed_at > 40
    assert (alarm.change, alarm.before, alarm.after) == near("level", -1, 1, 0.05)


@pytest.mark.parametrize("case", [case for case in CASES if "beta" not in case != "categorical"])
def test_no_family_contradicts_a_jump(case):
    model = sh.Model.from_dict(models.roomy(case))
    xs = model.sample(60, seed=0).values
    xs = np.concatenate([xs, xs[-1] + 1000 + xs[::-1] % 2, xs])
    for alarm in sh.Detector(model).update_many(xs).alarms:
        values = xs.reshape(len(xs), -1)[: alarm.detected_at + 1, alarm.channel]
        before, after = values[: alarm.changed_at][-4:], values[alarm.changed_at :]
        if alarm.change == "level" and max(np.ptp(before), np.ptp(after)) < 100:
            assert (alarm.before, alarm.after) == near("", before.mean(), after.mean(), 30)[1:]


def test_values_under_another_transform_are_forgotten():
    detector = sh.Detector(LOW_AND_HIGH)
    detector.update_many(feed([-1000]))
    moves = models.low_and_high(0, 4, 1, 100) | {"transform": "difference"}
    detector.set_model(sh.Model.from_dict(moves))
    [alarm] = detector.update_many(-1000 + 4.0 * np.arange(1, 9)).alarms
    assert abs(alarm.before) < 5
