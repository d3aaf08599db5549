import numpy as np
import pytest
from scipy.signal import lfilter

import streamhsmm as sh

DAY = 96
T = np.arange(40 * DAY)
NOISE = np.random.default_rng(0).normal(size=len(T))
CYCLES = {"wave": 6 * np.sin(2 * np.pi * T / DAY), "office hours": 12.0 * (T % DAY < 40)}


def alarms(xs):
    return sh.Detector(sh.Model.default(period=DAY)).update_many(xs).alarms


@pytest.mark.parametrize("cycle", CYCLES)
def test_a_cycle_is_quiet_and_a_step_alarms_once_without_echo(cycle):
    xs = 100 + CYCLES[cycle] + NOISE + 5 * (T >= 2000)
    xs[1000], xs[1500:1520] = 1e9, np.nan
    assert sh.find_period(xs) == DAY
    (alarm,) = alarms(xs)
    assert (alarm.change, alarm.after - alarm.before) == ("level", pytest.approx(5, abs=2))
    assert abs(alarm.changed_at - 2000) <= 2


@pytest.mark.parametrize("period", [7, 24, 288])
def test_learning_the_cycle_raises_no_alarm(period):
    cycle = 30.0 * (np.arange(12 * period) % period >= period / 3)
    runs = cycle + np.random.default_rng(0).normal(size=(30, len(cycle)))
    model = sh.Model.default(period=period)
    assert sum(len(sh.Detector(model).update_many(xs).alarms) for xs in runs) <= 1


def test_without_the_period_the_same_cycle_alarms_every_day():
    assert len(sh.Detector().update_many(CYCLES["office hours"] + NOISE).alarms) > 40


def test_the_forecast_follows_the_cycle():
    detector = sh.Detector(sh.Model.default(period=DAY))
    detector.update_many(CYCLES["office hours"] + 0.3 * NOISE)
    assert np.abs(detector.forecast(DAY).mean - CYCLES["office hours"][:DAY]).max() < 1


def test_a_week_is_preferred_to_a_day_when_weekends_differ():
    assert sh.find_period(CYCLES["office hours"] * (T // DAY % 7 < 5) + NOISE) == 7 * DAY


@pytest.mark.parametrize(
    "xs", [NOISE, NOISE.cumsum(), lfilter([1], [1, -0.95], NOISE), T, T * 0, T > 2000, []]
)
def test_no_period_is_found_where_there_is_none(xs):
    assert sh.find_period(xs) is None


def test_the_week_is_preferred_to_its_multiples():
    hours = np.arange(2016)
    week = 10 * np.sin(2 * np.pi * hours / 24) + 8 * (hours // 24 % 7 > 4)
    runs = week + np.random.default_rng(0).normal(size=(10, len(hours)))
    assert {sh.find_period(xs) for xs in runs} == {168}


def test_gaps_raise_no_alarms_once_the_cycle_is_known():
    rng = np.random.default_rng(0)
    xs = 30 * (np.arange(50_000) % 24 >= 9) + rng.normal(size=50_000)
    xs[rng.random(len(xs)) < 0.2] = np.nan
    found = sh.Detector(sh.Model.default(period=24)).update_many(xs).alarms
    assert sum(alarm.changed_at > 24 * 8 for alarm in found) <= 2
