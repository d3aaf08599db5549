"""Ordinary signals whose right answer is plain. Each stands for a kind."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import streamhsmm as sh

N = 10_000
T, t = np.arange(N), np.arange(2000)  # a quiet signal's steps, and a changing one's
AFTER = t >= 1000


def wave(period, steps=T):
    return np.sin(2 * np.pi * steps / period)


def memory(r, *coefficients, n=N):
    return lfilter([1], [1, *-np.array(coefficients)], r.normal(size=n))


def alarms(x, period=None):
    return sh.Detector(sh.Model.default(period=period) if period else None).update_many(x).alarms


def quiet(make, most=5, period=None):
    """Nothing changes: at most so many alarms, on average."""

    def check():
        count = np.mean(
            [len(alarms(make(np.random.default_rng(seed)), period)) for seed in range(3)]
        )
        return count <= most, f"{count:.0f} alarms, and {most} allowed"

    return check


def found(make, within, at=1000, change=None, period=None):
    """One change. In 16 of 20 draws it is found in time and named, with few other alarms."""

    def check():
        right = 0
        for seed in range(20):
            raised = alarms(make(np.random.default_rng(seed)), period)
            timely = [a for a in raised if at <= a.detected_at < at + within]
            right += (
                bool(timely)
                and change in (None, timely[0].change)
                and (len(raised) <= 4 or bool(period))
            )
        return right >= 16, f"{right} of 20"

    return check


def holds(check, says):
    return lambda: (bool(check(np.random.default_rng(0))), says)


def outage_is_told_in_the_feeds_own_values(r):
    x = 105 + 100 * wave(288, T[:2880]) + r.normal(size=2880)
    x[2364:2388] = 0
    alarm = next(a for a in alarms(x, 288) if a.detected_at >= 2364)
    return alarm.before > 180 and abs(alarm.after) < 10


def holiday_has_no_echo(r):
    x = (
        100
        + 80 * wave(288, T[:4032]) * np.where(T[:4032] // 288 == 9, 0.3, 1)
        + r.normal(size=4032)
    )
    return not [a for a in alarms(x, 288) if a.detected_at > 2930]


CASES = {
    "smooth, oversampled sensor": quiet(lambda r: gaussian_filter1d(r.normal(size=N), 20)),
    "resampled by interpolation": quiet(
        lambda r: np.interp(T, np.arange(0, N + 10, 10), r.normal(size=N // 10 + 1))
    ),
    "sine of unknown period": quiet(lambda r: wave(137.3) + 0.1 * r.normal(size=N)),
    "sawtooth of unknown period": quiet(lambda r: T % 60 / 60 + 0.02 * r.normal(size=N)),
    "square wave of unknown period": quiet(lambda r: (T % 60 < 20) + 0.05 * r.normal(size=N)),
    "latency with two modes": quiet(
        lambda r: np.where(r.random(N) < 0.3, r.normal(100, 10, N), r.normal(10, 1, N))
    ),
    "percentage pinned at 100": quiet(lambda r: np.minimum(100, 101 + 0.87 * memory(r, 0.9))),
    "slow sensor in steps of 0.5": quiet(
        lambda r: np.round(2 * (20.1 + 0.045 * memory(r, 0.999))) / 2, 10
    ),
    "heavy-tailed prices": quiet(lambda r: 100 * np.exp(np.cumsum(0.005 * r.standard_t(3, N))), 10),
    "ten channels that move together": quiet(
        lambda r: 3 * r.normal(size=(N, 1)) + r.normal(size=(N, 10))
    ),
    "a constant, but for rounding error": quiet(lambda r: np.diff(np.arange(2 * N) * 0.1), 0),
    "daily counts, noisier by day": quiet(
        lambda r: r.poisson(105 + 100 * wave(288, T[:5760])), 3, 288
    ),
    "the clocks change once": quiet(
        lambda r: 30 * wave(288, T + 12 * (T >= 2880))[:5760] + r.normal(size=5760), 2, 288
    ),
    "a nightly job, 15 minutes early or late": quiet(
        lambda r: (
            r.normal(size=5760)
            + 40 * (abs(T[:5760] % 288 - 35.5 - np.repeat(r.integers(-3, 4, 20), 288)) < 6)
        ),
        3,
        288,
    ),
    "one of 50 channels, for 30 steps": found(
        lambda r: r.normal(size=(2000, 50)) + 20 * np.outer(AFTER & (t < 1030), T[:50] == 1), 10
    ),
    "one of 100 channels, for good": found(
        lambda r: r.normal(size=(1100, 100)) + 10 * np.outer(AFTER[:1100], T[:100] == 1), 20
    ),
    "correlation flips": found(
        lambda r: (
            (3 * r.normal(size=(2000, 1)) + r.normal(size=(2000, 2))) * np.c_[t >= 0, 1 - 2 * AFTER]
        ),
        100,
    ),
    "a relation shifts": found(
        lambda r: (
            r.uniform(0, 6, (2000, 1)) * [1, 5] + np.c_[0 * t, 0.1 * r.normal(size=2000) + AFTER]
        ),
        100,
    ),
    "a duty cycle lengthens": found(
        lambda r: (t % 20 < np.where(AFTER, 14, 6)) + 0.05 * r.normal(size=2000), 200
    ),
    "a sawtooth rises by twice its height": found(
        lambda r: t % 15 / 15 + 0.02 * r.normal(size=2000) + 2 * AFTER, 30
    ),
    "a vibration quickens": found(
        lambda r: wave(1, np.cumsum(np.where(AFTER, 1 / 20, 1 / 50))) + 0.1 * r.normal(size=2000),
        100,
    ),
    "forward-filled values rise": found(
        lambda r: np.repeat(r.normal(size=200), 10) + 5 * AFTER, 100
    ),
    "20 benchmark runs, 5% slower": found(
        lambda r: r.normal(100, 1, 20) + 5 * (T[:20] >= 10), 10, at=10
    ),
    "night traffic stops": found(
        lambda r: r.poisson(
            (rate := 505 + 500 * wave(24, T[:720])) * ((T[:720] < 480) | (rate > 60))
        ),
        72,
        at=480,
        period=24,
    ),
    "higher after a long gap": found(
        lambda r: np.where((t > 300) & ~AFTER, np.nan, r.normal(20 * AFTER)), 10, change="level"
    ),
    "counts stop dead": found(lambda r: r.poisson(3 * ~AFTER), 30, change="level"),
    "a noiseless line bends": found(lambda r: np.cumsum(0.2 + 0.5 * AFTER), 10, change="trend"),
    "a price's volatility triples": found(
        lambda r: np.cumsum(r.normal(0, 1 + 2 * AFTER)), 60, change="spread"
    ),
    "a brief fault": holds(
        lambda r: len(alarms(r.normal(10 * (T[:400] // 4 == 50)))) in (0, 2),
        "its start and its end, or neither",
    ),
    "an outage under a cycle": holds(outage_is_told_in_the_feeds_own_values, "from about 200 to 0"),
    "a holiday": holds(holiday_has_no_echo, "no alarm on later days"),
    "a week of 5-minute readings": holds(
        lambda r: (
            [
                sh.find_period(wave(288, T[:2016]) + 0.2 * r.normal(size=2016)) for _ in range(10)
            ].count(288)
            >= 9
        ),
        "period 288",
    ),
}
