import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh
from streamhsmm.durations import duration_from_dict
from streamhsmm.durations.laws import LAWS
from tests import models
from tests.enumeration import AGES, Enumeration, duration_pmf

EXAMPLES = [
    models.geometric(30),
    {"family": "poisson", "mean": 30},
    models.negative_binomial(30, 3.5),
    {"family": "normal", "mean": 30, "variance": 150},
    {"family": "log_normal", "median": 25, "sigma": 0.5},
    {"family": "beta_geometric", "alpha": 6, "beta": 120},
    models.table(*np.arange(1, 41) / 820),
]
BOUNDS = [{}, {"minimum": 3}, {"maximum": 35}, {"minimum": 3, "maximum": 35}]
every_law = pytest.mark.parametrize("law", EXAMPLES, ids=lambda law: law["family"])


def test_every_law_has_an_example():
    assert {law["family"] for law in EXAMPLES} == set(LAWS)


@every_law
@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
def test_hazards_are_those_of_the_law(law, bounds):
    hazards, pmf = duration_from_dict(law | bounds).hazards, duration_pmf(law | bounds)[:-1]
    ours = hazards.pmf(len(AGES))
    assert_allclose(ours, pmf[: len(ours)], atol=1e-12)
    for age in 1, 2, 20:
        left = pmf[age - 1 :] @ (AGES[age - 1 :] - age) / pmf[age - 1 :].sum()
        assert_allclose(hazards.time_left([age]), left, rtol=1e-5)
    rng = np.random.default_rng(0)
    draws = [hazards.sample(rng, 10**6) for _ in range(1500)]
    drawn = np.bincount(draws, minlength=len(AGES) + 1)[1 : len(AGES) + 1].cumsum() / len(draws)
    assert np.abs(drawn - pmf.cumsum()).max() < 0.045


@every_law
@pytest.mark.parametrize("bounds", [{}, {"minimum": 2, "maximum": 4}], ids=str)
def test_the_filter_equals_enumeration(law, bounds):
    short = {
        key: value / 8 if key in ("mean", "median", "beta") else value for key, value in law.items()
    }
    content = models.model_of(
        [models.gaussian(0), models.gaussian(2)], short | bounds, [[0.2, 0.8], [0.5, 0.5]]
    )
    xs = [0.1, 2.2, 1.9, -0.3, 0.4, 2.5]
    trace = sh.Detector(sh.Model.from_dict(content), threshold=1).update_many(xs)
    exact = Enumeration(content, xs)
    assert_allclose(trace.log_predictive.sum(), exact.log_likelihood, atol=1e-9, rtol=0)
    assert_allclose(trace.regime_probs[-1], exact.regime_probs[-1], atol=1e-9, rtol=0)


@pytest.mark.parametrize("law", EXAMPLES[:-1], ids=lambda law: law["family"])
def test_a_segment_may_outlive_its_law_by_far(law):
    model = sh.Model.from_dict(models.model_of([models.gaussian(0), models.gaussian(100)], law))
    trace = sh.Detector(model).update_many([0.0] * 30_000 + [100.0])
    assert trace.run_length[-2] == 30_000
    assert [(alarm.changed_at, alarm.to_regime) for alarm in trace.alarms] == [(30_000, "b")]


@every_law
def test_em_recovers_the_law(law):
    truth = sh.Model.from_dict(models.model_of([models.gaussian(0), models.gaussian(5)], law))
    fitted = sh.fit(truth.sample(40_000, seed=0).values, 2, duration=law["family"], restarts=1)
    found = duration_pmf(fitted.model.regimes[0].duration.to_dict())
    assert np.abs((found - duration_pmf(law)).cumsum()).max() < 0.05


def test_a_least_hazard_lets_a_regular_segment_end_early():
    law = {"family": "poisson", "mean": 2000}
    plain, floored = (
        duration_from_dict(law | more).hazards for more in ({}, {"least_hazard": 1e-6})
    )
    assert (plain.at([5, 2000]) == [0, floored.at([2000])[0]]).all()
    assert floored.at([5]) == 1e-6
    assert floored.mean == pytest.approx(2000, rel=2e-3)


def test_em_counts_the_open_last_segment_as_censored():
    """Most of these sequences end in mid-segment, so their lengths alone would give about 35."""
    truth = sh.Model.from_dict(
        models.model_of([models.gaussian(0), models.gaussian(8)], models.negative_binomial(60, 3))
    )
    sequences = [truth.sample(70, seed).values for seed in range(250)]
    start = sh.Model.from_dict(
        models.model_of([models.gaussian(0), models.gaussian(8)], models.negative_binomial(30, 1))
    )
    fitted = sh.fit(sequences=sequences, start=start, tied="duration", max_iterations=8)
    assert fitted.model.regimes[0].duration.mean == pytest.approx(60, rel=0.1)
