"""What `fit` settles for itself: wild values, the number of regimes, and the family."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import streamhsmm as sh
from tests import models

HIGH = np.arange(1000) // 100 % 2
RNG = np.random.default_rng(0)
NOISE, SKEWED, HEAVY = RNG.normal(size=1000), RNG.lognormal(0, 0.7, 1000), RNG.standard_t(3, 1000)
WANDER = lfilter([0.6], [1, -0.8], NOISE)
STEPS = NOISE + 4 * HIGH
quick_fit = functools.partial(sh.fit, duration="geometric", restarts=1, max_iterations=3)


def spoiled(xs, values):
    xs = np.array(xs, float)
    xs[list(values)] = list(values.values())
    return xs


@pytest.mark.parametrize(
    "wild", [{500: 9999}, {0: -9999, 999: 1e300}, {30: 40, 31: 40, 250: -300, 720: 9999}], ids=str
)
def test_wild_values_are_set_aside_and_counted(wild):
    fitted = quick_fit(spoiled(STEPS, wild), 2)
    assert fitted.model == quick_fit(spoiled(STEPS, dict.fromkeys(wild, np.nan)), 2).model
    assert fitted.set_aside == len(wild)
    assert f"Set aside {len(wild)} wild value" in str(fitted)


def test_they_are_found_in_channels_sequences_counts_and_returns():
    xs = spoiled(STEPS, {700: 9999})
    vectors = np.c_[xs, 1e6 * NOISE[::-1]]
    for fitted in (
        quick_fit(None, 2, sequences=[vectors[:300], [], vectors[300:]]),
        quick_fit(np.round(np.abs(xs)), 2, "poisson"),
        quick_fit(xs.cumsum(), [1, 2], transform="difference", criterion="held_out"),
    ):
        assert fitted.set_aside == 1
        assert np.ravel(fitted.regimes[1].level)[0] == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(
    "xs",
    [
        STEPS,
        SKEWED,
        HEAVY,
        spoiled(STEPS, dict.fromkeys(range(500, 508), 9999)),
        spoiled(NOISE + 100 * HIGH, {50: 100, 51: 101}),
        spoiled(STEPS, dict.fromkeys(range(0, 1000, 20), 9999)),
        sh.History(spoiled(STEPS, {5: 9999}), [None] * 5 + ["fault"] + [None] * 994),
    ],
    ids=["plain", "skewed", "heavy", "lasting", "a known level", "common", "labelled"],
)
def test_what_belongs_to_the_process_is_not_wild(xs):
    assert quick_fit(xs, 2, max_iterations=1).set_aside == 0


def test_wild_values_stay_if_asked_for_or_if_the_start_knows_them():
    xs = spoiled(STEPS, {500: 9999})
    assert max(r.level for r in quick_fit(xs, 3, keep_wild=True).regimes) == pytest.approx(9999)
    for known, count in (9999, 0), (50, 1):
        start = models.model_of(list(map(models.gaussian, (0, 4, known))), models.geometric(50))
        assert sh.fit(xs, start=sh.Model.from_dict(start), max_iterations=1).set_aside == count


@pytest.mark.parametrize(
    ("xs", "count"),
    [
        (WANDER, 1),
        (NOISE + 40 * (np.arange(1000) // 3 % 2), 1),
        (SKEWED + 5 * HIGH, 2),
        (NOISE * (1 + 2 * HIGH), 2),
        (STEPS + 12 * (abs(np.arange(1000) - 550) < 10), 3),
    ],
    ids=["wander", "flicker", "skewed steps", "spreads", "one brief episode"],
)
def test_the_count_is_the_one_that_a_plot_shows(xs, count):
    assert len(quick_fit(xs).regimes) == count


def test_no_family_gains_by_starting_under_the_floor():
    stuck = np.full(100, 7.5)
    assert quick_fit(stuck, 1, "auto").model.regimes[0].emission.family == "gaussian"
    scores = quick_fit(np.c_[stuck, NOISE[:100]], 1, "auto").families
    assert scores["gaussian"] < scores["autoregressive"]


def test_a_range_of_counts_leaves_the_choice_to_the_criterion():
    assert len(quick_fit(SKEWED, range(1, 3)).regimes) == 2
    assert len(quick_fit(SKEWED[:100], criterion="held_out").regimes) == 1


@pytest.mark.parametrize(
    ("xs", "family"),
    [
        (1e30 * STEPS, "gaussian"),
        (HEAVY + 6 * HIGH, "student_t"),
        (WANDER + 6 * HIGH, "autoregressive"),
        (RNG.poisson(0.1 + 20 * HIGH), "poisson"),
        (np.round(20 + STEPS), "gaussian"),
        (RNG.binomial(1, 0.1 + 0.7 * HIGH), "categorical"),
    ],
)
def test_the_family_is_chosen(xs, family):
    fitted = quick_fit(xs, 2, "auto")
    assert fitted.model.regimes[0].emission.family == family
    assert min(fitted.families, key=fitted.families.get) == family
    assert f"The family is {family}" in str(fitted)
    assert_allclose([regime.share for regime in fitted.regimes], 0.5, atol=0.02)
