from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

import streamhsmm as sh
from streamhsmm.clock import ticks, times
from tests.incidents.feeds import pump, pump_model

NOON = datetime(2024, 3, 1, 12, tzinfo=UTC)
BERLIN = ZoneInfo("Europe/Berlin")
NOISE = np.random.default_rng(0).normal(size=6000)


def follow(values, minutes, model=None):
    seconds = NOON.timestamp() + 60 * np.asarray(minutes, float)
    return sh.Detector(model, every="1min").update_many(values, times=seconds)


@pytest.mark.parametrize(
    "given", ["90s", "1m30s", "1.5min", "90", 90, pd.Timedelta(90, "s"), np.timedelta64(90, "s")]
)
def test_durations(given):
    assert times.seconds_in(given) == 90


@pytest.mark.parametrize(
    "options",
    [{"every": bad} for bad in ("", "1M", "5 mins ago", 0, -5, True, "9999w", float("nan"))]
    + [{"timezone": bad} for bad in ("Mars/Olympus", "", "Europe", 1)],
)
def test_bad_settings_are_named(options):
    with pytest.raises(sh.ModelError, match=f"^{next(iter(options))}: must be"):
        sh.Detector(**options)


@pytest.mark.parametrize(
    "given",
    [
        [NOON],
        [datetime(2024, 3, 1, 13)],
        ["2024-03-01T12:00:00Z"],
        ["2024-03-01 13:00"],
        ["1709294400000"],
        [1709294400.0],
        np.array([1709294400 * 10**9]),
        np.array(["2024-03-01T13:00"], "datetime64[s]"),
        [np.datetime64("2024-03-01T13:00")],
        pd.DatetimeIndex([NOON]).tz_convert("Asia/Tokyo"),
        pd.Series([NOON]),
        pd.PeriodIndex(["2024-03-01 13:00"], freq="h"),
        pl.Series([NOON]).dt.convert_time_zone("Asia/Tokyo"),
        pl.Series([datetime(2024, 3, 1, 13)]),
    ],
)
def test_one_moment_in_every_form(given):
    read = times.read(given, BERLIN)
    assert (read.seconds.tolist(), read.offsets.tolist()) == ([NOON.timestamp()], [3600])


def test_a_bad_time_is_refused_by_its_place_and_nothing_is_taken():
    detector = sh.Detector(every="1d")
    for bad in "noon", None, pd.NaT, float("inf"), 1e30:
        with pytest.raises(sh.ObservationError, match="observation 1 has the time"):
            detector.update_many([1, 2], times=[date(2024, 3, 1), bad])
        with pytest.raises(sh.ObservationError, match=r"^the observation has (the|no) time"):
            detector.update(1, time=bad)
    with pytest.raises(sh.ObservationError, match="has no time"):
        detector.update(1)
    with pytest.raises(ValueError, match="1 times for 2 observations"):
        detector.update_many([1, 2], times=[0])
    assert detector.update(1, time="2020-01-01").index == 0


@pytest.mark.parametrize("model", [None, pump_model()])
def test_missing_ticks_are_gaps(model):
    values = pump()[:1000]
    kept = np.flatnonzero(np.random.default_rng(0).random(1000) > 0.05)
    kept = kept[(kept < 300) | (kept > 500)]
    with_gaps = sh.Detector(model).update_many(np.where(np.isin(range(1000), kept), values, np.nan))
    trace = follow(values[kept], kept + 0.1 * np.sin(kept), model)
    assert trace.index.tolist() == list(range(len(kept)))
    for name in "regime_probs", "run_length", "log_predictive", "forecast_mean":
        np.testing.assert_array_equal(getattr(trace, name), getattr(with_gaps, name)[kept])
    expected = [np.searchsorted(kept, alarm.changed_at) for alarm in with_gaps.alarms]
    assert [alarm.changed_at for alarm in trace.alarms] == expected != []


def test_an_alarm_is_dated_however_long_it_waited():
    minutes = np.arange(3000) * 2 + 50 * (np.arange(3000) > 1500)
    detector = sh.Detector(every="1min", min_duration=3000, timezone="Europe/Berlin")
    values, seconds = NOISE[:3000] + 9 * (minutes >= 1000), NOON.timestamp() + 60 * minutes
    [alarm] = detector.update_many(values, times=seconds).alarms
    assert (alarm.changed_at, alarm.changed_time) == (500, NOON + timedelta(minutes=1000))
    assert alarm.detected_time.timestamp() == seconds[alarm.detected_at]
    assert alarm.changed_time.tzinfo is BERLIN


def test_a_long_gap_passes_as_a_short_one_and_keeps_a_periods_phase():
    minutes = np.arange(1200) + (np.arange(1200) >= 600) * (10**8 + 7)
    trace = follow(NOISE[:1200] + 20 * (minutes % 24 < 9), minutes, sh.Model.default(24))
    assert (trace.alarms, trace.skipped) == ([], {"ahead": 1})
    assert trace.run_length[-1] <= 1200 + ticks.LONGEST_GAP + 24


@pytest.mark.parametrize("wait", [5, 0.2])
def test_a_new_rate_of_sampling_raises_nothing(wait):
    seconds = 60 * np.cumsum(np.where(np.arange(6000) // 2000 == 1, wait, 1))
    trace = sh.Detector(every="1min", incidents=True).update_many(NOISE, times=seconds)
    assert trace.alarms == trace.incidents == []
    assert trace.skipped == ({"same_tick": 1600} if wait < 1 else {})


def test_a_spike_is_seen_in_any_reading_of_a_tick():
    values = NOISE + 15 * (np.arange(6000) == 5001)
    trace = sh.Detector(every=5, incidents=True).update_many(values, times=np.arange(6000))
    assert [each.began_at for each in trace.incidents if each.began_at > 1000] == [5001]


@pytest.mark.parametrize(
    ("strays", "skipped"),
    [
        ([299], {"repeated": 1}),
        ([250.5], {"late": 1}),
        (range(300), {"late": 299, "repeated": 1}),
        ([1e8], {"ahead": 1}),
    ],
)
def test_stray_records_are_counted_and_change_nothing(strays, skipped):
    values = np.insert(NOISE[:600], 300, np.full(len(strays), 50.0))
    trace = follow(values, np.insert(np.arange(600.0), 300, strays))
    assert (trace.skipped, trace.alarms) == (skipped, [])
    assert (trace[300].index, trace[300].log_predictive) == (300, 0)
    assert trace[300].forecast_mean == trace[299].forecast_mean
    assert trace[-1].forecast_mean == follow(NOISE[:600], range(600))[-1].forecast_mean


@pytest.mark.parametrize(("first", "count", "lead"), [(300, 1, 600), (300, 20, 1e8), (0, 1, 1e8)])
def test_a_clock_that_was_ahead_is_outvoted(first, count, lead):
    minutes = np.arange(600.0)
    minutes[first : first + count] += lead
    trace = follow(NOISE[:600] + 9 * (np.arange(600) >= 400), minutes)
    assert 0 < sum(trace.skipped.values()) <= count + 2
    assert [alarm.changed_at for alarm in trace.alarms] == [400]


@pytest.mark.parametrize("every", ["5min", "1h"])
def test_local_times_go_through_the_repeated_hour(every):
    index = pd.date_range("2024-10-26", "2024-10-28", freq=every, tz="Europe/Berlin")
    aware, naive = (
        sh.Detector(every=every, timezone="Europe/Berlin").update_many(
            NOISE[: len(index)], times=each
        )
        for each in (index, index.tz_localize(None))
    )
    assert (list(naive), naive.skipped) == (list(aware), {})


def test_a_skipped_observation_reports_under_a_new_model():
    detector = sh.Detector(every=1)
    detector.update_many(NOISE[:50] + 10, times=range(50))
    detector.set_model(pump_model())
    step = detector.update(0, time=49)
    assert step.forecast_mean == detector.forecast().mean[0]
    assert step.regime_probs.tolist() == pytest.approx([0.5, 0.5])
