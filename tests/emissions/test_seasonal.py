import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import streamhsmm as sh

DAY = 96
T = np.arange(40 * DAY)
NOISE = np.random.default_rng(0).normal(size=len(T))
CYCLES = {"wave": 6 * np.sin(2 * np.pi * T / DAY), "office hours": 12.0 * (T % DAY < 40)}


def run(xs, period=DAY):
    return sh.Detector(sh.Model.default(period=period)).update_many(xs)


def alarms(xs, period=DAY):
    return run(xs, period).alarms


def draws(make, count=4):
    return [make(np.random.default_rng(seed)) for seed in range(count)]


def wave(steps, period):
    return np.sin(2 * np.pi * steps / period)


@pytest.mark.parametrize("cycle", CYCLES)
def test_a_cycle_is_quiet_and_a_step_alarms_once_without_echo(cycle):
    xs = 100 + CYCLES[cycle] + NOISE + 5 * (T >= 2000)
    xs[1000], xs[1500:1520] = 1e9, np.nan
    (alarm,) = alarms(xs)
    assert (alarm.change, alarm.after - alarm.before) == ("level", pytest.approx(5, abs=2))
    assert abs(alarm.changed_at - 2000) <= 2


@pytest.mark.parametrize("period", [7, 24, 288])
def test_learning_the_cycle_raises_no_alarm(period):
    cycle = 30.0 * (np.arange(12 * period) % period >= period / 3)
    runs = cycle + np.random.default_rng(0).normal(size=(30, len(cycle)))
    model = sh.Model.default(period=period)
    assert sum(len(sh.Detector(model).update_many(xs).alarms) for xs in runs) <= 1


def test_without_the_period_the_same_cycle_is_soon_taken_as_usual():
    found = sh.Detector().update_many(CYCLES["office hours"] + NOISE).alarms
    assert found[-1].detected_at < 3 * DAY


def test_the_forecast_follows_the_cycle():
    detector = sh.Detector(sh.Model.default(period=DAY))
    detector.update_many(CYCLES["office hours"] + 0.3 * NOISE)
    assert np.abs(detector.forecast(DAY).mean - CYCLES["office hours"][:DAY]).max() < 1


def test_gaps_raise_no_alarms_once_the_cycle_is_known():
    rng = np.random.default_rng(0)
    xs = 30 * (np.arange(50_000) % 24 >= 9) + rng.normal(size=50_000)
    xs[rng.random(len(xs)) < 0.2] = np.nan
    found = sh.Detector(sh.Model.default(period=24)).update_many(xs).alarms
    assert sum(alarm.changed_at > 24 * 8 for alarm in found) <= 2


@pytest.mark.parametrize("period", [7, 24, 288])
@pytest.mark.parametrize("persistence", [0, 0.9])
def test_a_long_stream_that_does_not_change_stays_quiet(period, persistence):
    noise = lfilter([1], [1, -persistence], np.random.default_rng(0).normal(size=50_000))
    assert len(alarms(20 * wave(np.arange(len(noise)), period) + noise, period)) <= 5


@pytest.mark.parametrize("period", [24, 288])
def test_counts_that_are_noisier_by_day_are_quiet_and_forecast_so(period):
    rates = 105 + 100 * wave(np.arange(30 * period), period)
    traces = [run(xs, period) for xs in draws(lambda rng: rng.poisson(rates))]
    assert sum(len(trace.alarms) for trace in traces) <= 3
    variances = np.mean([trace.forecast_variance[-period - 1 : -1] for trace in traces], axis=0)
    ratios = variances / rates[-period:]
    assert 0.8 < ratios.min() < ratios.max() < 3


def test_nights_without_any_count_are_quiet_and_a_busy_one_is_not():
    rates = 150 * np.maximum(wave(T[: 20 * DAY], DAY), 0)
    assert sum(len(alarms(xs)) for xs in draws(lambda rng: rng.poisson(rates))) <= 8
    rates[15 * DAY + 60 : 15 * DAY + 90] = 8
    found = alarms(np.random.default_rng(0).poisson(rates))
    assert any(0 <= alarm.detected_at - (15 * DAY + 60) < 6 for alarm in found)


def test_night_traffic_that_stops_is_found_within_three_nights():
    rates = 505 + 500 * wave(T[:720], 24)
    runs = draws(lambda rng: rng.poisson(rates * ((T[:720] < 480) | (rates > 60))), 20)
    assert sum(any(480 <= a.detected_at < 552 for a in alarms(xs, 24)) for xs in runs) >= 17


@pytest.mark.parametrize("by", [-8, -4, 4, 8])
@pytest.mark.parametrize("cycle", CYCLES)
def test_a_change_of_the_clocks_is_followed(cycle, by):
    heights = 5 * CYCLES[cycle][T[: 20 * DAY] + by * (T[: 20 * DAY] >= 1000)]
    traces = [run(xs) for xs in draws(lambda rng: rng.normal(heights))]
    assert sum(len(trace.alarms) for trace in traces) <= 2 * len(traces)
    for trace in traces:
        assert np.abs(trace.forecast_mean[1200:-1] - heights[1201:]).mean() < 0.6


def job(rng, missing=()):
    steps = np.arange(20 * 288)
    runs = abs(steps % 288 - 35.5 - np.repeat(rng.integers(-3, 4, 20), 288)) < 6
    return rng.normal(40 * runs * ~np.isin(steps // 288, missing))


def test_a_job_that_is_early_or_late_is_quiet():
    assert sum(len(alarms(xs, 288)) for xs in draws(job)) <= 2


def test_a_job_that_never_runs_is_not_taken_as_late():
    for xs in draws(lambda rng: job(rng, missing=[12])):
        assert {alarm.detected_at // 288 for alarm in alarms(xs, 288)} == {12}


@pytest.mark.parametrize("true_period", [23.95, 96.3, 287.5])
def test_a_period_that_is_not_whole_is_followed(true_period):
    period = round(true_period)
    heights = 30 * wave(np.arange(30 * period), true_period)
    trace = run(np.random.default_rng(0).normal(heights), period)
    assert len(trace.alarms) <= 2
    assert np.abs(trace.forecast_mean[-5 * period - 1 : -1] - heights[-5 * period :]).mean() < 0.6


@pytest.mark.parametrize("factor", [0, 0.3, 1.6])
@pytest.mark.parametrize("days", [1, 2])
@pytest.mark.parametrize("cycle", CYCLES)
def test_a_holiday_alarms_and_has_no_echo(cycle, days, factor):
    start, end = 9 * DAY, (9 + days) * DAY
    heights = (50 + 5 * CYCLES[cycle]) * np.where((start <= T) & (end > T), factor, 1)
    trace = run(heights + NOISE)
    assert start <= trace.alarms[0].detected_at <= trace.alarms[-1].detected_at < end + DAY
    assert trace.alarms[-1].changed_at < end + 10
    errors = np.abs(trace.forecast_mean[end + 20 : -1] - heights[end + 21 :])[: 6 * DAY]
    assert errors.mean() < 0.5
    assert errors.max() < 4


@pytest.mark.parametrize("after", ["twice the wave", "office hours"])
def test_a_lasting_change_of_the_cycle_alarms_and_is_then_learned(after):
    later = CYCLES.get(after, 2 * CYCLES["wave"])
    heights = 3 * np.where(T < 10 * DAY, CYCLES["wave"], later)
    trace = run(heights + NOISE)
    assert trace.alarms[0].detected_at // DAY == 10
    assert trace.alarms[-1].detected_at < 15 * DAY
    assert np.abs(trace.forecast_mean[15 * DAY : -1] - heights[15 * DAY + 1 :]).mean() < 0.6


@pytest.mark.parametrize("at", range(1000, 1096, 12))
def test_a_step_on_a_slope_is_not_taken_for_a_slip(at):
    (alarm,) = alarms((30 * wave(T, DAY) + NOISE + 5 * (at <= T))[:2000])
    assert at <= alarm.detected_at < at + 8


@pytest.mark.parametrize(("factor", "offset"), [(-1, 0), (1e-60, 0), (1e120, 0), (3, 1e7)])
def test_units_offset_and_sign_change_nothing(factor, offset):
    xs = (job(np.random.default_rng(0)) + 6 * (np.arange(5760) >= 3000)) * 1.0
    plain, other = run(xs, 288), run(factor * xs + offset, 288)
    assert [a.changed_at for a in other.alarms] == [a.changed_at for a in plain.alarms] == [3000]
    np.testing.assert_allclose(
        (other.forecast_mean - offset) / factor, plain.forecast_mean, atol=0.01
    )


@pytest.mark.parametrize("period", [2, 3, 12, 50])
def test_extreme_values_leave_a_state_that_works_and_can_be_saved(period):
    rng, model = np.random.default_rng(0), sh.Model.default(period)
    values = [0, 0, 0, 1, -1, 1e-300, 1e150, -1e150, np.nan]
    for length in 1, 3, 40, 400:
        detector = sh.Detector(model)
        for _ in range(10):
            trace = detector.update_many(rng.choice(values, 1 + 200 // length).repeat(length))
            assert np.isfinite([trace.log_predictive, trace.forecast_mean]).all()
            assert (trace.forecast_variance >= 0).all()
            detector = sh.Detector.from_bytes(detector.to_bytes(), model)


CHANNELS = np.c_[
    CYCLES["wave"] + NOISE, 1e3 * (CYCLES["office hours"] + NOISE[::-1] + 6 * (T >= 2000))
]


def test_the_channels_are_taken_from_the_first_value():
    model = sh.Model.default(period=DAY)
    keyed = sh.KeyedDetector(model).update_many(["pump"] * len(T), CHANNELS)
    for trace in run(CHANNELS), keyed:
        assert [(alarm.changed_at, alarm.channel) for alarm in trace.alarms] == [(2000, 1)]
    assert list(sh.segment(model, CHANNELS).changepoints) == [2000]


def test_several_channels_resume_from_snapshots_and_pickles():
    model = sh.Model.default(period=DAY)
    detector, fleet = sh.Detector(model), sh.KeyedDetector(model)
    detector.update_many(CHANNELS[:1000])
    fleet.restore("pump", detector.to_bytes())
    fleet = pickle.loads(pickle.dumps(fleet))
    copies = [pickle.loads(pickle.dumps(detector))]
    copies += [
        sh.Detector.from_bytes(d, model) for d in (detector.to_bytes(), fleet.snapshot("pump"))
    ]
    expected = detector.update_many(CHANNELS[1000:]).log_predictive
    for copy in copies:
        assert (copy.update_many(CHANNELS[1000:]).log_predictive == expected).all()


def test_the_height_index_points_at_each_channels_next_height():
    detector = sh.Detector(sh.Model.default(period=DAY))
    detector.update_many(CHANNELS[: 10 * DAY])
    emission, heights = detector.model.regimes[0].emission, []
    for xs in CHANNELS[10 * DAY : 11 * DAY]:
        context = detector._belief().contexts[0].ravel()
        heights.append([context[emission.height_index(channel)] for channel in (0, 1)])
        detector.update(xs)
    assert ((CHANNELS[10 * DAY : 11 * DAY] - heights).std(axis=0) < [1.3, 1.3e3]).all()
