"""Published results and set-ups."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as gnp
from statsmodels.tsa.regime_switching.tests import test_markov_regression as rates

import streamhsmm as sh
from tests import models
from tests.models import gaussian, geometric


def test_the_federal_funds_model():
    leave = 1 - 0.9820939, 0.0503587
    emissions = [gaussian(3.70877, 2.107562**2), gaussian(9.556793, 2.107562**2)]
    model = sh.Model.from_dict(
        models.model_of(emissions, [geometric(1 / p) for p in leave], start=0)
    )
    assert sh.smooth(model, rates.fedfunds).log_likelihood == pytest.approx(-508.636, abs=1e-3)

    fitted = sh.fit(rates.fedfunds, 2, duration="geometric", tied="variance").model
    assert_allclose([r.emission.mean for r in fitted.regimes], [3.70877, 9.556793], atol=0.02)
    assert_allclose([r.emission.variance for r in fitted.regimes], 2.107562**2, atol=0.02)


def test_hamiltons_gnp_model():
    """Each step is a segment, and its intercept depends on the regimes of the four before."""
    means, slopes = {"a": -0.358811, "b": 1.163516}, [0.013486, -0.057521, -0.246983, -0.212923]

    def emission(name, earlier):
        intercept = means[name] - np.dot(slopes, [means[r] for r in reversed(earlier)])
        return {
            "family": "autoregressive",
            "intercept": intercept,
            "coefficients": slopes,
            "variance": np.exp(-0.262658) ** 2,
        }

    transitions = [[0.754673, 0.245327], [0.095915, 0.904085]]
    content = models.model_of(
        [emission(r, r * 4) for r in "ab"], geometric(1), transitions, start=0
    )
    for regime in content["regimes"]:
        regime["variants"] = [
            {"after": earlier, "emission": emission(regime["name"], earlier)}
            for earlier in itertools.product("ab", repeat=4)
        ]
    model = sh.Model.from_dict(content)
    trace, smoothed = sh.Detector(model).update_many(gnp.rgnp), sh.smooth(model, gnp.rgnp)
    assert trace.log_predictive.sum() == pytest.approx(-181.263, abs=1e-3)
    assert smoothed.log_likelihood == pytest.approx(-181.263, abs=1e-3)
    assert_allclose(trace.regime_probs[4:, 1], gnp.hamilton_ar4_filtered, atol=1e-5)
    assert_allclose(smoothed.regime_probs[4:, 1], gnp.hamilton_ar4_smoothed, atol=1e-5)


def test_chiappas_switching_autoregression():
    content = models.switching_autoregression()
    model, errors = sh.Model.from_dict(content), []
    markov = sh.Model.from_dict(models.switching_autoregression(geometric(75)))
    for seed in range(4):
        sample = model.sample(7500, seed)
        smoothed = (
            sh.smooth(model, sample.values),
            sh.smooth(model, sample.values, 121),
            sh.smooth(markov, sample.values),
        )
        errors.append([np.mean(s.regime_probs.argmax(axis=1) != sample.regimes) for s in smoothed])
    pruned, exact, hidden_markov = np.mean(errors, axis=0)
    assert abs(pruned - exact) < 0.01
    assert pruned < hidden_markov - 0.02


def poisson(rate):
    """Preston's holding time, which is Poisson from 0, has this mean."""
    return {"family": "poisson", "mean": rate}


@pytest.mark.parametrize(
    "emission",
    [
        {"family": "jump", "mean": 0, "variance": 100, "local_variance": 64},
        {"family": "stochastic_volatility", "mean": 1, "variance": 4, "dof": 1.5},
    ],
    ids=lambda emission: emission["family"],
)
def test_prestons_one_regime_set_ups_are_recovered(emission):
    truth = sh.Model.from_dict(models.model_of([emission], poisson(20)))
    xs = truth.sample(12_000, seed=0).values
    found = sh.fit(xs, 1, emission["family"], "poisson").model.regimes[0]
    assert found.duration.mean == pytest.approx(20, rel=0.05)
    for name in truth.regimes[0].emission.learned:
        slack = 1 if name == "mean" and emission["family"] == "jump" else 0.05
        assert getattr(found.emission, name) == pytest.approx(emission[name], rel=0.2, abs=slack)


def test_prestons_bridging_means_are_recovered():
    deviations = {"a": {"a": 2, "b": 3}, "b": {"a": 4, "b": 1}}
    bridge = {
        name: {"family": "bridging_means", "mean": mean, "variance": 1}
        for name, mean in [("a", 3), ("b", -3)]
    }
    content = models.model_of([*bridge.values()], poisson(14), [[0.5, 0.5]] * 2)
    for regime in content["regimes"]:
        own = regime["name"]
        regime["variants"] = [
            {"before": to, "emission": bridge[own] | {"variance": sd**2}}
            for to, sd in deviations[own].items()
        ]
    xs = sh.Model.from_dict(content).sample(4000, seed=0).values
    found = sh.fit(
        xs,
        2,
        "bridging_means",
        "poisson",
        depends_on="next",
        self_renewals=True,
        max_duration=40,
        restarts=2,
        tolerance=1e-4,
    ).model
    truth_of = {"regime_0": "b", "regime_1": "a"}
    assert_allclose(found.transitions, 0.5, atol=0.12)
    for regime in found.regimes:
        own = truth_of[regime.name]
        for variant in regime.variants:
            assert variant.emission.mean == pytest.approx(bridge[own]["mean"], abs=0.2)
            assert variant.emission.variance**0.5 == pytest.approx(
                deviations[own][truth_of[variant.before]], rel=0.12
            )
            assert variant.duration.mean == pytest.approx(14, rel=0.2)
