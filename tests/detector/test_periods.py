import numpy as np
import pytest
from scipy.signal import lfilter

import streamhsmm as sh

T = np.arange(3840)
NOISE = np.random.default_rng(0).normal(size=len(T))
SHAPES = {
    "sine": lambda turns, rng: np.sin(2 * np.pi * turns) + 0.2 * rng.normal(size=len(turns)),
    "office hours": lambda turns, rng: rng.normal(10 * (turns % 1 < 0.4)),
    "counts": lambda turns, rng: rng.poisson(105 + 100 * np.sin(2 * np.pi * turns)),
    "noiseless": lambda turns, rng: np.sin(2 * np.pi * turns),
}


@pytest.mark.parametrize("period", [24, 96, 168, 288, 1440])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_daily_period_is_exact_in_spite_of_a_trend_gaps_or_a_spike(shape, period):
    rng = np.random.default_rng(period)
    for cycles in 4, 7, 28:
        steps = np.arange(cycles * period)
        xs = SHAPES[shape]((steps + rng.integers(period) + 0.5) / period, rng)
        trending = xs + 3 * np.ptp(xs) * steps / len(steps)
        holed = np.where(rng.random(len(xs)) < 0.1, np.nan, xs)
        spiked = np.where(steps == 50, 1e9, xs) if cycles > 4 else xs
        assert [sh.find_period(v) for v in (xs, trending, holed, spiked)] == [period] * 4, cycles


@pytest.mark.parametrize("period", [23, 97, 287, 289])
def test_a_period_beside_a_calendars_is_not_rounded_to_it(period):
    xs = SHAPES["sine"](np.arange(10 * period) / period, np.random.default_rng(0))
    assert sh.find_period(xs) == period


def test_a_week_is_preferred_to_a_day_when_weekends_differ():
    assert sh.find_period(12 * (T % 96 < 40) * (T // 96 % 7 < 5) + NOISE) == 7 * 96


def test_the_week_is_preferred_to_its_multiples():
    hours = np.arange(2016)
    week = 10 * np.sin(2 * np.pi * hours / 24) + 8 * (hours // 24 % 7 > 4)
    runs = week + np.random.default_rng(0).normal(size=(10, len(hours)))
    assert {sh.find_period(xs) for xs in runs} == {168}


@pytest.mark.parametrize(
    "xs",
    [NOISE, NOISE.cumsum(), lfilter([1], [1, -0.95], NOISE), T, 0.1 * T, T * 0, T > 2000, []],
)
def test_no_period_is_found_where_there_is_none(xs):
    assert sh.find_period(xs) is None


def test_three_cycles_are_too_few():
    assert sh.find_period(np.sin(2 * np.pi * T[:900] / 288)) is None
