"""Kinds of signal, each drawn with a random period, noise or shape."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

import streamhsmm as sh

from .signals import AFTER, N, T, memory, t, wave

CHANGE = 1000


def about(r, low, high):
    return np.exp(r.uniform(np.log(low), np.log(high)))


def noise(r, *channels):
    return r.normal(size=(len(t), *channels))


def smooth(r, n, width):
    values = gaussian_filter1d(r.normal(size=n), width)
    return values / values.std()


def interpolated(r):
    knots = np.arange(0, N + 40, int(about(r, 3, 30)))
    return np.interp(T, knots, r.normal(size=len(knots)))


def modes(r, share, n):
    return np.where(r.random(n) < share, r.normal(100, 10, n), r.normal(10, 1, n))


def together(r, n, channels):
    common = 3 * r.normal(size=(n, 1)) * r.uniform(0.5, 1.2, channels)
    return common + r.normal(size=(n, channels))


def correlated(r, correlation, channels):
    xs = noise(r, channels)
    xs[:, 1] = correlation * xs[:, 0] + np.sqrt(1 - correlation**2) * xs[:, 1]
    return xs


def in_one(values, channels):
    return np.outer(values, np.arange(channels) == 1)


def paced(r, period, factor):
    return wave(period, np.cumsum(np.where(AFTER, factor, 1))) + 0.1 * noise(r)


def squared(r):
    values = wave(about(r, 20, 60), t)
    return np.where(AFTER, 0.7 * np.sign(values), values) + 0.05 * noise(r)


QUIET = {
    "smooth": lambda r: smooth(r, N, about(r, 4, 50)),
    "interpolated": interpolated,
    "forward-filled": lambda r: r.normal(size=N).repeat(int(about(r, 3, 30)))[:N],
    "sine": lambda r: wave(about(r, 15, 1500)) + about(r, 0.01, 0.3) * r.normal(size=N),
    "two sines": lambda r: wave(about(r, 15, 100)) + wave(about(r, 100, 400)) + r.normal(0, 0.1, N),
    "sawtooth": lambda r: T / about(r, 12, 190) % 1 + about(r, 0.005, 0.08) * r.normal(size=N),
    "square": lambda r: (T / about(r, 16, 220) % 1 < r.uniform(0.2, 0.8)) + r.normal(0, 0.05, N),
    "pulses": lambda r: 8 * (T % int(about(r, 30, 190)) < r.integers(1, 9)) + r.normal(size=N),
    "two modes": lambda r: modes(r, r.uniform(0.05, 0.5), N),
    "clipped": lambda r: np.minimum(0, r.uniform(0, 2) + 0.87 * memory(r, r.uniform(0.7, 0.95))),
    "quantised": lambda r: np.round(0.2 + about(r, 0.04, 0.2) * memory(r, 0.999)),
    "skewed, with memory": lambda r: np.exp(0.6 * memory(r, r.uniform(0, 0.8))),
    "heavy-tailed prices": lambda r: np.exp(np.cumsum(0.005 * r.standard_t(3, N))),
    "wandering under noise": lambda r: memory(r, 0.99) + r.normal(0, 3, N),
    "channels that move together": lambda r: together(r, N, int(about(r, 2, 30))),
}

# Each has a change at `CHANGE`: the steps within which to find it, and the right words for it.
CHANGING = {
    "a wave rises": (
        lambda r: wave(about(r, 15, 100), t) + 1.5 * AFTER + 0.1 * noise(r),
        120,
        ["level"],
    ),
    "a wave grows": (
        lambda r: wave(about(r, 15, 100), t) * (1 + 1.5 * AFTER) + 0.1 * noise(r),
        150,
        ["spread"],
    ),
    "a wave stops": (
        lambda r: wave(about(r, 15, 100), t) * ~AFTER + 0.05 * noise(r),
        150,
        ["spread"],
    ),
    "a wave quickens": (lambda r: paced(r, about(r, 25, 80), 2.5), 150, ["shape"]),
    "a wave slows": (lambda r: paced(r, about(r, 10, 30), 0.45), 150, ["shape"]),
    "a wave turns square": (squared, 200, ["shape"]),
    "a duty cycle lengthens": (
        lambda r: (t / about(r, 14, 50) % 1 < 0.25 + 0.35 * AFTER) + 0.05 * noise(r),
        250,
        ["level", "shape"],
    ),
    "a smooth sensor jumps": (
        lambda r: smooth(r, len(t), about(r, 4, 20)) + 6 * AFTER,
        60,
        ["level"],
    ),
    "a mode takes over": (lambda r: modes(r, 0.2 + 0.5 * AFTER, len(t)), 150, ["level"]),
    "one of 20 channels rises": (lambda r: noise(r, 20) + in_one(4 * AFTER, 20), 20, ["level"]),
    "one of 20 channels widens": (
        lambda r: noise(r, 20) * (1 + in_one(3 * AFTER, 20)),
        100,
        ["spread"],
    ),
    "one leaves the others": (
        lambda r: together(r, len(t), 10) + in_one(5 * AFTER, 10),
        30,
        ["level"],
    ),
    "a correlation appears": (lambda r: correlated(r, 0.9 * AFTER, 2), 150, ["correlation"]),
    "a correlation goes": (lambda r: correlated(r, 0.9 * ~AFTER, 4), 150, ["correlation"]),
}


def first_alarm(xs):
    alarms = sh.Detector().update_many(xs).alarms
    return next((alarm for alarm in alarms if alarm.detected_at >= CHANGE), None)
