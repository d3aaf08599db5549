import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh


def steps(levels, length=100, seed=1):
    levels = np.repeat(levels, length, axis=0)
    return levels + np.random.default_rng(seed).normal(size=levels.shape)


HISTORY = steps([0, 4] * 4, seed=0)
quick_fit = functools.partial(sh.fit, catch_all=True, restarts=1, max_iterations=3)


def changes(model, feed):
    return [(a.changed_at, a.to_regime) for a in sh.Detector(model).update_many(feed).alarms]


@pytest.mark.parametrize(
    "arguments",
    [{}, {"emission": "student_t"}, {"chain_order": 2}],
    ids=str,
)
def test_other_takes_over_renews_and_hands_back(arguments, tmp_path):
    fitted = quick_fit(HISTORY, 2, **arguments)
    fitted.model.save(tmp_path / "model.json")
    model = sh.Model.load(tmp_path / "model.json")
    assert model.names == ("regime_0", "regime_1", "other")
    assert changes(model, steps([0, 1000, 1015, 0, -9])) == [
        (100, "other"),
        (200, "other"),
        (300, "regime_0"),
        (400, "other"),
    ]
    assert fitted.log_likelihood == pytest.approx(sh.smooth(model, HISTORY).log_likelihood)
    assert "other" not in sh.Detector(model).update_many(steps([0, 4] * 50)).regime


def test_it_takes_a_wider_spread_and_does_not_renew_at_a_spike():
    feed = steps([0, 0, 0, 0]) * np.repeat([1, 30, 30, 1], 100)
    feed[200] = 1e6
    assert changes(quick_fit(HISTORY, 2).model, feed) == [(100, "other"), (300, "regime_0")]


def test_it_is_entered_at_an_age_that_no_segment_of_the_history_ended_at():
    model = quick_fit(steps([0, 4] * 3, 1500), 2, duration="poisson").model
    assert changes(model, steps([0, 1000], 20)) == [(20, "other")]


def test_one_channel_of_a_vector_is_enough():
    model = quick_fit(steps([[0, 0, 9], [4, 1, 9]] * 4), 2).model
    feed = steps([[0, 0, 9], [0, 0, -50], [4, 1, 9]])
    assert changes(model, feed) == [(100, "other"), (200, "regime_1")]


@pytest.mark.parametrize(
    ("emission", "draw", "known", "last", "new"),
    [
        ("poisson", lambda rng, rate: rng.poisson(rate), [2, 15], 15, 500),
        ("categorical", lambda rng, prob: rng.binomial(1, prob), [0.02, 0.4], 1, 1),
        ("categorical", lambda rng, top: rng.integers(top), [1, 2], 4, 5),
    ],
)
def test_counts_and_categories_have_one_too(emission, draw, known, last, new):
    rng = np.random.default_rng(0)
    history = np.append(draw(rng, np.repeat(known * 4, 100)), last)
    model = quick_fit(history, 2, emission).model
    regimes = (
        sh.Detector(model).update_many(draw(rng, np.repeat([*known, new, known[0]], 100))).regime
    )
    assert list(regimes[[90, 190, 290, 390]]) == ["regime_0", "regime_1", "other", "regime_0"]


def test_a_warm_start_keeps_it_and_learns_nothing_from_what_it_takes():
    start = quick_fit(HISTORY, 2).model
    for again in False, True:
        fitted = sh.fit(steps([0.5, 4.5, 1000, 0.5, 4.5]), start=start, catch_all=again)
        assert fitted.model.regimes[2:] == start.regimes[2:]
        assert_allclose([r.level for r in fitted.regimes], [0.5, 4.5, 1000], atol=0.3)
        assert fitted.regimes[2].share == pytest.approx(0.2, abs=0.005)


def test_a_warm_start_can_gain_it():
    plain = quick_fit(HISTORY, 2, catch_all=False).model
    assert sh.fit(HISTORY, start=plain, catch_all=True).model.names == (*plain.names, "other")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"emission": "adaptive"}, "is not needed"),
        ({"emission": "state_space"}, "hidden state"),
        ({"emission": "bridging_means"}, "neighbours"),
        ({"depends_on": "next"}, "neighbours"),
        ({"xs": sh.History(HISTORY, ["other", "a"] * 400)}, "needs the name 'other'"),
        ({"catch_all": "no"}, "must be true or false"),
    ],
)
def test_what_it_cannot_join_is_refused(arguments, message):
    with pytest.raises(sh.ModelError, match=f"catch_all: .*{message}"):
        quick_fit(**{"xs": HISTORY, "n_regimes": 2} | arguments)
