"""`Detector()` must just work."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import streamhsmm as sh

CHANGE = 300
T = np.arange(2 * CHANGE) - CHANGE
AFTER = T >= 0


def noise(seed, shape=T.shape):
    return np.random.default_rng(seed).normal(size=shape)


def alarms(xs):
    return sh.Detector().update_many(xs).alarms


def dates(xs):
    return [(alarm.detected_at, alarm.changed_at) for alarm in alarms(xs)]


@pytest.mark.parametrize(
    "change", [lambda x: x * 1e-6, lambda x: x * 1e9, lambda x: x + 1e9, np.negative]
)
def test_units_offsets_and_sign_do_not_matter(change):
    for seed in range(10):
        xs = np.concatenate(
            [noise(seed) + 3 * AFTER, noise(seed + 50) * (1 + 3 * AFTER) + 0.1 * T * ~AFTER]
        )
        assert len(dates(xs)) >= 3
        assert dates(change(xs)) == dates(xs)


@pytest.mark.parametrize(
    ("series", "change", "before", "after", "delay"),
    [
        (lambda e: e + 3 * AFTER, "level", 0, 3, 8),
        (lambda e: e - 3 * AFTER, "level", 0, -3, 8),
        (lambda e: e + 1e6 * AFTER, "level", 0, 1e6, 3),
        (lambda e: e * (1 + 3 * AFTER), "spread", 1, 4, 15),
        (lambda e: e / (1 + 3 * AFTER), "spread", 1, 0.25, 35),
        (lambda e: e + 0.5 * T * AFTER, "trend", 0, 0.5, 15),
        (lambda e: e + 0.3 * T * ~AFTER, "trend", 0.3, 0, 20),
        (lambda e: e - 0.05 * T * AFTER, None, None, None, 50),
    ],
)
def test_each_change_gets_one_alarm_soon_and_is_described(series, change, before, after, delay):
    runs = [
        [a for a in alarms(series(noise(seed))) if a.detected_at >= CHANGE] for seed in range(40)
    ]
    assert all(runs)
    assert np.mean([len(run) for run in runs]) <= 1.2
    first = [run[0] for run in runs]
    assert np.median([a.detected_at - CHANGE + 1 for a in first]) <= delay
    assert np.median([abs(a.changed_at - CHANGE) for a in first]) <= delay / 3
    if change:
        named = [a for a in first if a.change == change]
        # A young ramp also passes for a step, and a few wide values for either.
        assert len(named) >= {"level": 32, "spread": 24, "trend": 10}[change]
        assert_allclose(
            np.median([(a.before, a.after) for a in named], axis=0),
            [before, after],
            rtol=0.35,
            atol=0.15,
        )


@pytest.mark.parametrize(
    ("draw", "limit"),
    [
        (lambda rng, n: rng.normal(size=n), 1),
        (lambda rng, n: rng.standard_t(3, n), 2),
        (lambda rng, n: lfilter([1], [1, -0.9], rng.normal(size=n)), 3),
        (lambda rng, n: rng.poisson(0.02, n), 3),
        (lambda rng, n: rng.poisson(0.1, n), 3),
        (lambda rng, n: rng.poisson(0.5, n), 3),
    ],
)
def test_false_alarms_in_ten_thousand_points(draw, limit):
    rng = np.random.default_rng(0)
    assert np.mean([len(alarms(draw(rng, 10_000))) for _ in range(20)]) <= limit / 2


@pytest.mark.parametrize("size", [8, 50, -1e4, 1e12, 1e100, -1.7e308])
@pytest.mark.parametrize("where", [0, 1, 4, 30, 150, CHANGE - 10])
@pytest.mark.parametrize("channels", [(), (3,)])
def test_a_lone_spike_raises_no_alarm_and_does_not_blind(size, where, channels):
    for seed in range(3):
        xs = (noise(seed, (len(T), *channels)).T + 4 * AFTER).T
        xs[where] = size
        (alarm,) = alarms(xs)
        assert CHANGE <= alarm.detected_at <= CHANGE + 10


def test_gaps_do_no_harm():
    xs = noise(0) + 3 * AFTER
    (plain,) = alarms(xs)
    (late,) = alarms([None] * 5000 + xs.tolist())
    assert (late.detected_at, late.changed_at) == (
        plain.detected_at + 5000,
        plain.changed_at + 5000,
    )

    (after_an_outage,) = alarms(np.insert(xs, 100, np.full(20_000, np.nan)))
    assert abs(after_an_outage.changed_at - 20_000 - CHANGE) <= 2
    xs[np.random.default_rng(0).random(len(xs)) < 0.4] = np.nan
    (sparse,) = alarms(xs)
    assert abs(sparse.changed_at - CHANGE) <= 5


@pytest.mark.parametrize("level", [0, 21.5, 1e9])
@pytest.mark.parametrize("spike", [0, 1e6])
def test_a_stuck_sensor_is_quiet_until_it_moves(level, spike):
    stuck = np.full(3000, float(level))
    stuck[1000] += spike
    assert not alarms(stuck)
    for moved in np.full(100, level + 0.1), level + noise(0, 100):
        found = alarms(np.append(stuck, moved))
        assert 3000 <= found[0].changed_at <= found[0].detected_at <= 3020
        assert len(found) <= 2


def test_a_sensor_that_sticks_alarms_once_and_again_when_it_wakes():
    found = alarms(np.concatenate([noise(0), np.full(2000, 0.3), noise(1)]))
    assert_allclose([alarm.changed_at for alarm in found], [600, 2600], atol=6)


def test_vectors_have_their_own_units_and_gaps_in_each_channel():
    xs = noise(0, (len(T), 3))
    xs[:, 1] += 5 * AFTER
    xs *= [1e-3, 1, 1e6]
    xs[::7, 0] = xs[:50, 2] = np.nan
    detector = sh.Detector()
    assert detector.update(None).index == 0
    trace = detector.update_many(xs)
    (alarm,) = trace.alarms
    assert (alarm.changed_at, alarm.change, alarm.channel) == (CHANGE + 1, "level", 1)
    assert trace.forecast_mean.shape == (len(T), 3)
    with pytest.raises(ValueError, match="has 2 channels, but the model has 3"):
        detector.update([1, 2])


def test_regimes_tell_a_level_from_a_line():
    trace = sh.Detector().update_many(noise(0) + 0.2 * T * AFTER)
    assert (trace.regime[CHANGE - 1], trace.regime[-1]) == ("steady", "trending")
    assert trace.forecast_mean[-1] == pytest.approx(0.2 * CHANGE, abs=1)
    assert 0.8 < trace.forecast_variance[-1] < 1.6


def test_a_snapshot_is_small():
    detector = sh.Detector()
    detector.update_many(noise(0, 5000))
    assert len(detector.to_bytes()) < 16_000


@pytest.mark.parametrize("moved_once", [False, True])
def test_a_stuck_channel_does_not_hide_a_change_in_another(moved_once):
    stuck = np.where(moved_once * (T < 10 - CHANGE), 1.0, 0.0)
    found = alarms(np.column_stack([noise(0) + 4 * AFTER, stuck]))
    assert found[-1].channel == 0
    assert CHANGE <= found[-1].detected_at <= CHANGE + 10


def test_bursts_and_constant_jumping_do_not_flood():
    rng = np.random.default_rng(0)
    starts = (rng.random(5000) < 0.02) * rng.lognormal(15, 1, 5000)
    assert len(alarms(np.convolve(starts, [0.1, 1, 0.1, 0.01]))) <= 8
    assert len(alarms(noise(0, 5000) + 30 * rng.normal(size=500).repeat(10))) <= 15


def test_a_counter_that_never_wavers_is_quiet():
    assert not alarms(np.arange(5000.0))
