"""Published results and set-ups."""

import functools
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as gnp
from statsmodels.tsa.regime_switching.tests import test_markov_regression as rates

import streamhsmm as sh
from streamhsmm.learning import standard_errors as errors
from streamhsmm.learning.estimates import estimates_of
from streamhsmm.learning.evidence import Evidence
from streamhsmm.learning.parameters import Constraints, laws_of
from streamhsmm.learning.scale import Scale
from streamhsmm.smoothing.history import prepare
from tests import models
from tests.models import gaussian, geometric


def test_the_federal_funds_model():
    leave = 1 - 0.9820939, 0.0503587
    emissions = [gaussian(3.70877, 2.107562**2), gaussian(9.556793, 2.107562**2)]
    model = sh.Model.from_dict(
        models.model_of(emissions, [geometric(1 / p) for p in leave], start=0)
    )
    assert sh.smooth(model, rates.fedfunds).log_likelihood == pytest.approx(-508.636, abs=1e-3)

    fitted = sh.fit(rates.fedfunds, 2, duration="geometric", tied="variance", restarts=2).model
    assert_allclose([r.emission.mean for r in fitted.regimes], [3.70877, 9.556793], atol=0.02)
    assert_allclose([r.emission.variance for r in fitted.regimes], 2.107562**2, atol=0.02)


HAMILTON = np.array([-0.358811, 1.163516, np.exp(-0.262658) ** 2])  # two means and the variance
HAMILTON = np.append(HAMILTON, [0.013486, -0.057521, -0.246983, -0.212923])


def hamiltons_model(parameters):
    """Each step is a segment, and its intercept depends on the regimes of the four before."""
    means, variance, slopes = (
        dict(zip("ab", parameters, strict=False)),
        parameters[2],
        parameters[3:],
    )

    def emission(name, earlier):
        intercept = means[name] - np.dot(slopes, [means[r] for r in reversed(earlier)])
        return {
            "family": "autoregressive",
            "intercept": intercept,
            "coefficients": slopes,
            "variance": variance,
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
    return sh.Model.from_dict(content)


def test_hamiltons_gnp_model():
    model = hamiltons_model(HAMILTON)
    trace, smoothed = sh.Detector(model).update_many(gnp.rgnp), sh.smooth(model, gnp.rgnp)
    assert trace.log_predictive.sum() == pytest.approx(-181.263, abs=1e-3)
    assert smoothed.log_likelihood == pytest.approx(-181.263, abs=1e-3)
    assert_allclose(trace.regime_probs[4:, 1], gnp.hamilton_ar4_filtered, atol=1e-5)
    assert_allclose(smoothed.regime_probs[4:, 1], gnp.hamilton_ar4_smoothed, atol=1e-5)


def test_the_standard_errors_of_hamiltons_model_are_those_of_statsmodels():
    """`fit` cannot tie 32 intercepts to two means, so this gives the score its own axes."""
    model = hamiltons_model(HAMILTON)
    constraints = Constraints.parse(model, ["duration"], ["variance", "coefficients"])
    series = prepare(sh.History(gnp.rgnp), model)
    evidence = Evidence(model, [series], Scale.of(series.values), constraints, 16)
    *emissions, chain = estimates_of(evidence)

    class Tied(errors._Block):
        def __init__(self):
            self.estimates, self.centre, self.axes = emissions, HAMILTON, 0.02 * np.eye(7)

        @functools.cache  # noqa: B019
        def laws(self, *entries):
            return laws_of(hamiltons_model(np.array(entries)))

        def split(self, entries):
            laws = self.laws(*entries)
            return [getattr(laws[e.group[0][0]], e.group[0][1]) for e in emissions]

    blocks = [Tied(), errors._Block([chain], errors._Likelihood(model, evidence))]
    axes = linalg.block_diag(*(block.axes for block in blocks))
    found = np.sqrt(np.diag(axes.T @ np.linalg.inv(-errors._curvature(evidence, blocks)) @ axes))
    peer = MarkovAutoregression(gnp.rgnp, k_regimes=2, order=4, switching_ar=False)
    expected = peer.smooth([0.754673, 0.095915, *HAMILTON], cov_type="approx").bse
    assert_allclose(found[[7, 9, *range(7)]], expected, rtol=0.01)


def test_the_standard_errors_of_a_fit_to_hamiltons_data_are_those_of_statsmodels():
    tied, xs = ["variance", "coefficients"], np.array(gnp.rgnp)
    fitted = sh.fit(xs, 2, "autoregressive", "geometric", order=4, tied=tied, restarts=1)
    (a, b), found = fitted.model.regimes, fitted.standard_errors()
    lags = np.column_stack([xs[4 - lag : -lag] for lag in range(1, 5)])
    peer = MarkovRegression(xs[4:], k_regimes=2, exog=lags, switching_exog=False)
    point = [1 - 1 / a.duration.mean, 1 / b.duration.mean, a.emission.intercept]
    point += [b.emission.intercept, *a.emission.coefficients, a.emission.variance]
    ours = [found[f"{r.name}.duration.mean"] / r.duration.mean**2 for r in (a, b)]
    ours += [found[f"{r.name}.emission.intercept"] for r in (a, b)]
    ours += [*found["regime_1.emission.coefficients"], found["regime_0.emission.variance"]]
    expected = peer.smooth(point, cov_type="approx").bse
    assert_allclose(ours, expected, rtol=0.03)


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
    found = sh.fit(xs, 1, emission["family"], "poisson", restarts=1).model.regimes[0]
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
