import numpy as np
import pandas as pd
import pytest

import streamhsmm as sh

ZONE = "Europe/Berlin"


class Weeks:
    """Six, from a Monday. The clocks go forward on day 27."""

    def __init__(self, every="15min", days=42):
        start, self.every = pd.Timestamp("2024-03-04", tz=ZONE), every
        self.index = pd.date_range(start, start + pd.Timedelta(days=days), freq=every)
        self.hour = (self.index.hour + self.index.minute / 60).to_numpy()
        self.day = (self.index - start).total_seconds().to_numpy() / 86400
        self.weekday = self.index.day_of_week.to_numpy() < 5
        self.wave, self.office = np.sin(self.hour * np.pi / 12), (self.hour >= 9) & (self.hour < 17)
        self.noise = np.random.default_rng(0).normal(size=len(self.index))

    def follow(self, values, model=None):
        self.detector = sh.Detector(model, every=self.every, timezone=ZONE, incidents=True)
        return self.detector.update_many(pd.Series(values, self.index))

    def after(self, day, events):
        return [event for event in events if self.day[event.detected_at] >= day]


# How often, the cycle, and the days that it takes to learn.
CYCLES = {
    "a wave": ("15min", lambda w: 10 * w.wave, 2),
    "a wave, by the hour": ("1h", lambda w: 10 * w.wave, 3),
    "a wave, by the minute": ("1min", lambda w: 30 * w.wave, 2),
    "a wave on a trend": ("15min", lambda w: 10 * w.wave + 2 * w.day, 4),
    "office hours": ("5min", lambda w: 20 * w.office, 2),
    "office hours on weekdays": ("15min", lambda w: 20 * w.office * w.weekday, 14),
    "lower weekends": ("15min", lambda w: 10 * w.wave + 8 * w.weekday, 14),
    "smaller weekends": ("15min", lambda w: (50 + 25 * w.wave) * (0.6 + 0.4 * w.weekday), 14),
    "a nightly job": ("5min", lambda w: 20 * (w.hour == 4), 3),
}


@pytest.mark.parametrize("name", CYCLES)
def test_a_cycle_is_learned_by_local_time(name):
    every, cycle, days = CYCLES[name]
    weeks = Weeks(every)
    values = cycle(weeks) + weeks.noise
    trace = weeks.follow(values)
    assert weeks.after(days, trace.alarms) == weeks.after(max(days, 5), trace.incidents) == []
    errors = (values[1:] - trace.forecast_mean[:-1])[weeks.day[1:] > 26]
    assert errors.std() < 1.15


def test_a_feed_with_no_cycle_is_left_alone():
    weeks = Weeks()
    for values in weeks.noise, weeks.noise.cumsum(), weeks.noise + 9 * (weeks.day > 9.5):
        expected = sh.Detector().update_many(values).forecast_mean
        np.testing.assert_array_equal(weeks.follow(values).forecast_mean, expected)


def test_a_step_is_found_in_the_feeds_units_and_does_not_echo():
    weeks = Weeks()
    trace = weeks.follow(100 + 10 * weeks.wave + weeks.noise + 6 * (weeks.day >= 20.25))
    [alarm], [incident] = weeks.after(2, trace.alarms), weeks.after(2, trace.incidents)
    assert alarm.changed_time == pd.Timestamp("2024-03-24 06:00", tz=ZONE)
    assert (alarm.before, alarm.after) == pytest.approx((110, 116), abs=1.5)
    assert abs(incident.began_time - alarm.changed_time) <= pd.Timedelta("30min")


@pytest.mark.parametrize("model", [None, sh.Model.default(96)])
def test_a_rise_that_fails_to_come_is_one_incident(model):
    weeks = Weeks()
    trace = weeks.follow(20 * weeks.office * (weeks.day // 1 != 22) + weeks.noise, model)
    [incident] = weeks.after(3, trace.incidents)
    assert (incident.kind, incident.began_time.hour) == ("new_regime", 9)
    assert (incident.expected, incident.observed) == pytest.approx((20, 0), abs=3.5)


def test_a_job_is_a_spike_only_at_the_wrong_hour():
    weeks = Weeks("5min", days=20)
    jobs = (weeks.hour == 4) | ((weeks.hour == 14) & (weeks.day // 1 == 15))
    [incident] = weeks.after(3, weeks.follow(20 * jobs + weeks.noise).incidents)
    assert (incident.kind, incident.began_time.hour) == ("spike", 14)


def test_an_outage_on_the_fourth_day_does_not_echo_where_the_third_was_a_little_off():
    weeks = Weeks("5min", days=6)
    outage = (weeks.day // 1 == 3) & (weeks.hour >= 10) & (weeks.hour < 12)
    odd = (weeks.day // 1 == 2) & (weeks.hour == 11)
    trace = weeks.follow(np.where(outage, 0, 50 + 20 * weeks.wave + weeks.noise + 8 * odd))
    [incident] = weeks.after(3, trace.incidents)
    assert incident.began_time == pd.Timestamp("2024-03-07 10:00", tz=ZONE)


def test_hours_that_are_always_noisier_are_no_change():
    weeks = Weeks("5min", days=20)
    values = (20 + 60 * weeks.office) * (1 + 0.05 * weeks.noise)
    assert len(weeks.after(3, weeks.follow(values).alarms)) <= 1
    louder = 10 * weeks.wave + weeks.noise * (1 + 2 * (weeks.day > 10))
    assert [alarm.change for alarm in weeks.after(3, weeks.follow(louder).alarms)] == ["spread"]


def test_forecasts_follow_the_cycle():
    weeks = Weeks(days=10)
    trace = weeks.follow(10 * weeks.wave + weeks.noise)
    ahead = weeks.detector.forecast(150).mean
    assert ahead[0] == pytest.approx(trace.forecast_mean[-1])
    np.testing.assert_allclose(ahead, 10 * weeks.wave[1:151], atol=1.2)
    assert weeks.detector.forecast_quantiles([0.5], 24)[0] == pytest.approx(10, abs=1)


@pytest.mark.parametrize("every", ["1ms", "1s", "5min", "7min", "1d", "1w"])
def test_the_clock_takes_under_32_kb(every):
    for incidents in False, True:
        sizes = [len(sh.Detector(every=e, incidents=incidents).to_bytes()) for e in (None, every)]
        assert sizes[1] - sizes[0] < 32_000
