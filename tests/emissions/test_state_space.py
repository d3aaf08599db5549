import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import streamhsmm as sh
from tests import models, state_spaces
from tests.families import CASES, joint_normal
from tests.state_spaces import carried, exact_smoothing, markov

FIRST, SECOND = CASES["state_space"].emissions
EXACT = {"atol": 1e-8, "rtol": 0}


def two_regimes(components, resets=(False, False)):
    emissions = [
        e | {"reset": reset, "components": components}
        for e, reset in zip((FIRST, SECOND), resets, strict=True)
    ]
    return markov(emissions, [[0.7, 0.3], [0.4, 0.6]])


def test_one_regime_equals_statsmodels():
    emission = FIRST | {"reset": False, "transition_offset": [0.2, -0.1]}
    model = sh.Model.from_dict(models.model_of([emission], models.geometric(10)))
    xs = model.sample(80, seed=0).values
    xs[5], xs[20:24, 0], xs[40, 1] = np.nan, np.nan, np.nan
    peer = KalmanSmoother(2, 2, tolerance=0)
    peer.bind(xs)
    names = {
        "design": "observation",
        "obs_cov": "observation_noise",
        "obs_intercept": "observation_offset",
    }
    names |= {
        "transition": "transition",
        "state_cov": "transition_noise",
        "state_intercept": "transition_offset",
    }
    for theirs, ours in names.items():
        peer[theirs] = np.array(emission[ours], float)
    peer["selection"] = np.eye(2)
    peer.initialize_known(
        np.array(emission["initial_mean"]), np.array(emission["initial_covariance"])
    )
    expected, smoothed, detector = peer.smooth(), sh.smooth(model, xs), sh.Detector(model)

    trace = detector.update_many(xs)
    assert_allclose(trace.log_predictive, expected.llf_obs, **EXACT)
    assert_allclose(trace.forecast_mean[:4], expected.forecasts.T[1:5], **EXACT)
    assert_allclose(detector.estimates()["state"], expected.filtered_state[:, -1], **EXACT)
    assert_allclose(
        detector.estimates()["state_covariance"], expected.filtered_state_cov[..., -1], **EXACT
    )
    assert_allclose(smoothed.filtered_states.mean, expected.filtered_state.T, **EXACT)
    assert_allclose(smoothed.filtered_states.covariance, expected.filtered_state_cov.T, **EXACT)
    assert_allclose(smoothed.states.mean, expected.smoothed_state.T, **EXACT)
    assert_allclose(smoothed.states.covariance, expected.smoothed_state_cov.T, **EXACT)


@pytest.mark.parametrize("resets", [(True, True), (False, False), (True, False)])
def test_enough_components_filter_exactly_and_resets_smooth_exactly(resets):
    content = two_regimes(1 if all(resets) else 32, resets)
    model = sh.Model.from_dict(content)
    xs = model.sample(6, seed=1).values
    xs[2, 0] = np.nan
    log_likelihood, probs, means = exact_smoothing(content, xs)
    smoothed = sh.smooth(model, xs, 16 if all(resets) else 2)
    steps = slice(None) if all(resets) else -1
    assert_allclose(smoothed.log_likelihood, log_likelihood, **EXACT)
    assert_allclose(smoothed.regime_probs[steps], probs[steps], **EXACT)
    assert_allclose(smoothed.states.mean[steps], means[steps], **EXACT)
    assert_allclose(smoothed.regime_probs, probs, atol=0.1)


@pytest.mark.parametrize(
    ("kind", "draws", "components"), [("easy", 30, 1), ("hard", 2, 4), ("augmented", 4, 4)]
)
def test_expectation_correction_beats_kim_and_the_filter(kind, draws, components):
    errors = []
    for seed in range(draws):
        model = sh.Model.from_dict(state_spaces.random_problem(kind, seed, components))
        xs, regimes, _ = model.sample(100, seed)
        results = [sh.Detector(model, 2).update_many(xs), sh.smooth(model, xs, 2, method="kim")]
        results += [sh.smooth(model, xs, 2), sh.smooth(model, xs, 2, samples=20)]
        errors.append([(result.regime_probs.argmax(axis=1) != regimes).sum() for result in results])
    filtered, kim, by_mean, by_sampling = np.mean(errors, axis=0)
    assert max(by_mean, by_sampling) <= 0.8 * kim < filtered


def test_a_switch_may_depend_on_the_hidden_state():
    """The state is seen almost exactly, so the chance of each switch is the logistic itself."""
    emission = carried(
        transition=[[0]],
        transition_noise=[[4]],
        observation=[[1]],
        observation_noise=[[1e-10]],
        initial_mean=[0],
        initial_covariance=[[4]],
    )
    switching = {"family": "logistic", "weights": [[[0], [1.5]], [[0], [-0.5]]]}
    model = sh.Model.from_dict(
        markov([emission] * 2, np.full((2, 2), 0.5), switching=switching, initial=[1, 0])
    )
    probs = sh.Detector(model).update_many([1.0, -2.0, 0.0]).regime_probs[:, 1]
    second = special.expit(1.5)
    assert_allclose(
        probs, [0, second, (1 - second) * special.expit(-3) + second * special.expit(1)], atol=1e-8
    )
    xs, regimes, _ = model.sample(4000, seed=0)
    left_a = regimes[1:][(regimes[:-1] == 0) & (xs[:-1] > 2)]
    assert left_a.mean() > 0.95


def test_carried_states_resume_from_snapshots_and_forecast_their_density():
    model = sh.Model.from_dict(
        two_regimes(3)
        | {"switching": {"family": "logistic", "weights": [[[0, 0], [1, 0]], [[0, 1], [0, 0]]]}}
    )
    xs, detector = model.sample(60, seed=0).values, sh.Detector(model, 64)
    whole = list(sh.Detector(model, 64).update_many(xs))
    step = detector.update_many(xs[:2])[-1]  # so few that nothing has been collapsed yet
    grid = np.arange(-25, 25, 0.1)
    mass = 0.1 * np.exp([detector.peek([np.nan, x]).log_predictive for x in grid])
    assert_allclose([mass.sum(), mass @ grid], [1, step.forecast_mean[1]], atol=1e-8)
    assert_allclose(mass @ (grid - mass @ grid) ** 2, step.forecast_variance[1])
    assert_allclose(
        np.interp(detector.forecast_quantiles(0.3)[1], grid, mass.cumsum() - mass / 2),
        0.3,
        atol=1e-3,
    )
    assert list(pickle.loads(pickle.dumps(detector)).update_many(xs[2:])) == whole[2:]


def test_covariances_stay_positive_definite_over_a_million_steps():
    """Nearly noiseless readings of a state with noise in only one direction: the hard case."""
    emissions = [
        carried(
            transition=[[1, 1], [0, 1]],
            transition_noise=np.diag([0, drift]),
            observation=[[1, 0]],
            observation_noise=[[1e-12]],
            initial_mean=[0, 0],
            initial_covariance=1e8 * np.eye(2),
        )
        for drift in (1e-6, 1)
    ]
    detector = sh.Detector(sh.Model.from_dict(markov(emissions, [[0.99, 0.01], [0.01, 0.99]])), 2)
    for shocks in np.random.default_rng(0).normal(size=(20, 50_000)):
        trace = detector.update_many(1e-3 * shocks.cumsum().cumsum())
        assert np.isfinite(trace.log_predictive).all()
        np.linalg.cholesky(detector.estimates()["state_covariance"])


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize("size", [1e12, 1e100, 1e150])
def test_wild_values_leave_a_carried_filter_working_and_never_smooth_to_nan(components, size):
    model = sh.Model.from_dict(two_regimes(components))
    for seed in range(3):
        xs, rng = model.sample(80, seed).values, np.random.default_rng(seed)
        xs[10 + rng.permutation(30)[:20]] = size * rng.choice([-1, 0.5, 1], (20, 2))
        trace = sh.Detector(model).update_many(xs)
        assert np.isfinite(trace.forecast_mean).all()
        assert (trace.forecast_variance > 0).all()
        try:
            smoothed = sh.smooth(model, xs)
        except ValueError as error:
            assert "pass them as gaps" in str(error)  # noqa: PT017
        else:
            assert_allclose(smoothed.regime_probs.sum(axis=1), 1)
            assert np.isfinite(smoothed.states.mean).all()


@pytest.mark.parametrize("reset", [True, False])
def test_em_recovers_the_dynamics(reset):
    def content(slopes, drifts, noise, length):
        emissions = [
            carried(
                transition=[[slope]],
                transition_noise=[[drift]],
                observation=[[1]],
                observation_noise=[[noise]],
                initial_mean=[0],
                initial_covariance=[[2]],
            )
            | {"reset": reset}
            for slope, drift in zip(slopes, drifts, strict=True)
        ]
        return sh.Model.from_dict(models.model_of(emissions, models.geometric(length)))

    xs = content((0.95, -0.6), (0.3, 2), 0.5, 80).sample(5000, seed=0).values
    start = content((0.5, 0), (1, 1), 1, 30)
    found = sh.fit(
        xs,
        start=start,
        fixed="observation",
        tied="observation_noise",
        max_run_lengths=4,
        max_iterations=25,
    ).model
    a, b = (regime.emission for regime in found.regimes)
    assert_allclose(np.ravel([a.transition, b.transition]), [0.95, -0.6], atol=0.05)
    assert_allclose(
        np.ravel([a.transition_noise, b.transition_noise, a.observation_noise]),
        [0.3, 2, 0.5],
        rtol=0.2,
    )
    assert found.regimes[0].duration.mean == pytest.approx(80, rel=0.3)


def test_em_recovers_a_rotation_of_several_hidden_dimensions():
    """Neither transition is symmetric, so a transposed cross-covariance would show."""
    turns = [[0.7, 0.5, 0], [-0.5, 0.7, 0], [0.3, 0, 0.4]], [[0, -0.8, 0], [0, 0, 0.6], [0.7, 0, 0]]
    drift = [[1, 0.4, 0], [0.4, 1, -0.3], [0, -0.3, 0.5]]

    def model(transitions, drift):
        shared = dict.fromkeys(
            ("observation", "observation_noise", "initial_covariance"), np.eye(3)
        )
        emissions = [
            carried(transition=a, transition_noise=drift, initial_mean=[0] * 3, **shared)
            for a in transitions
        ]
        return sh.Model.from_dict(models.model_of(emissions, models.geometric(100)))

    xs = model(turns, drift).sample(2500, seed=0).values
    start, fixed = model(0.3 * np.array(turns), np.eye(3)), ["observation", "observation_noise"]
    fitted = sh.fit(
        xs, start=start, fixed=fixed, tied="transition_noise", max_run_lengths=2, max_iterations=20
    )
    found = [regime.emission for regime in fitted.model.regimes]
    assert_allclose([each.transition for each in found], turns, atol=0.15)
    assert_allclose(found[0].transition_noise, drift, atol=0.15)


def test_one_step_of_em_is_the_regression_on_the_exact_moments():
    emission = FIRST | {"reset": False}
    model = sh.Model.from_dict(models.model_of([emission], models.geometric(10)))
    xs = model.sample(20, seed=0).values
    mean, covariance = joint_normal([emission] * 20)
    gain = np.linalg.solve(covariance[40:, 40:], covariance[40:, :40]).T
    states = mean[:40] + gain @ (xs.ravel() - mean[40:])
    second = covariance[:40, :40] - gain @ covariance[40:, :40] + np.outer(states, states)
    pairs = np.mean([second[t : t + 4, t : t + 4] for t in range(0, 38, 2)], axis=0)
    transition = pairs[2:, :2] @ np.linalg.inv(pairs[:2, :2])
    found = sh.fit(xs, start=model, max_iterations=1).model.regimes[0].emission
    assert_allclose(found.transition, transition, **EXACT)
    assert_allclose(found.transition_noise, pairs[2:, 2:] - transition @ pairs[:2, 2:], **EXACT)


def test_a_fit_from_scratch_tells_the_regimes_apart():
    xs, regimes, _ = sh.Model.from_dict(models.roomy("state_space")).sample(1500, seed=0)
    found = sh.fit(
        xs, 2, "state_space", order=2, restarts=1, max_iterations=10, max_run_lengths=8
    ).model
    assert abs(np.mean(sh.segment(found, xs).regimes == regimes) - 0.5) > 0.45


def test_a_new_fit_carries_its_state_over_on_request_and_in_two_components():
    xs, regimes, _ = sh.Model.from_dict(models.roomy("autoregressive")).sample(500, seed=0)
    found = sh.fit(xs, 2, "state_space", reset=False, restarts=1, max_iterations=5).model
    assert {(r.emission.reset, r.emission.components) for r in found.regimes} == {(False, 2)}
    assert abs(np.mean(sh.segment(found, xs).regimes == regimes) - 0.5) > 0.4


def test_the_local_trend_model_follows_a_jump_and_a_turn():
    t = np.arange(600)
    truth = 1000 + 30 * (t >= 200) + 1.5 * (t - 400) * (t >= 400)
    xs = truth + 3 * np.random.default_rng(0).normal(size=600)
    smoothed = sh.smooth(sh.Model.local_trend(noise=3, level=1000), xs)
    assert np.abs(smoothed.states.mean[:, 0] - truth).mean() < 0.8
    assert smoothed.states.mean[-1, 1] == pytest.approx(1.5, abs=0.1)
    assert smoothed.regime_probs[200, 1] > 0.9
    assert sh.smooth(sh.Model.local_trend(trend=False), xs).states.mean.shape == (600, 1)


def test_a_snapshot_of_the_released_local_trend_opens_under_todays():
    today = sh.Model.local_trend()
    content = today.to_dict()
    assert [regime["emission"].pop("components") for regime in content["regimes"]] == [2, 2]
    released = sh.Detector(sh.Model.from_dict(content))
    assert released.model.fingerprint == "5eee3ea38a7e9d01"
    xs = today.sample(60, seed=0).values
    released.update_many(xs[:50])
    opened, fleet = sh.Detector.from_bytes(released.to_bytes(), today), sh.KeyedDetector(today)
    fleet.restore("a", released.to_bytes())
    assert opened.model == today
    assert_allclose(opened.estimates()["state"], released.estimates()["state"], **EXACT)
    expected = released.update_many(xs[50:]).forecast_mean
    for trace in opened.update_many(xs[50:]), fleet.update_many(["a"] * 10, xs[50:]):
        assert_allclose(trace.forecast_mean, expected, atol=0.01)
    with pytest.raises(sh.SnapshotError, match="another model"):
        sh.Detector.from_bytes(released.to_bytes(), sh.Model.local_trend(noise=2))


def with_functions(content, make):
    content = copy.deepcopy(content)
    for regime in content["regimes"]:
        regime["emission"]["transition"] = make(np.array(regime["emission"]["transition"]))
    return sh.Model.from_dict(content)


def test_a_linear_function_gives_what_its_matrix_gives(tmp_path):
    linear, unscented = (
        sh.Model.from_dict(two_regimes(2)),
        with_functions(two_regimes(2), lambda a: a.dot),
    )
    xs = linear.sample(15, seed=0).values
    for run, field in (
        (lambda m: sh.Detector(m, 3).update_many(xs), "forecast_variance"),
        (lambda m: sh.smooth(m, xs, 3).states, "mean"),
    ):
        assert_allclose(getattr(run(unscented), field), getattr(run(linear), field), **EXACT)
    with pytest.raises(ValueError, match="never holds code"):
        unscented.save(tmp_path / "model.json")


def test_the_unscented_transform_is_exact_for_a_square():
    emission = carried(
        transition_noise=[[0.1]],
        observation=[[1]],
        observation_noise=[[0.2]],
        initial_mean=[1.5],
        initial_covariance=[[0.4]],
    )
    model = sh.Model.from_dict(
        models.model_of([emission | {"transition": np.square}], models.geometric(9))
    )
    step = sh.Detector(model).update(None)
    assert step.forecast_mean == pytest.approx(1.5**2 + 0.4)
    assert step.forecast_variance == pytest.approx(4 * 1.5**2 * 0.4 + 2 * 0.4**2 + 0.1 + 0.2)


def test_an_error_in_the_function_is_raised_and_nothing_is_lost():
    def fragile(state):
        return state / (1 if abs(state).max() < 50 else "nonsense")

    detector = sh.Detector(with_functions(two_regimes(1), lambda a: fragile))
    detector.update([0, 1])
    before = detector.to_bytes()
    with pytest.raises(TypeError):
        detector.update_many([[1, 1], [500, 500], [0, 0]])
    assert detector.to_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": [[1, 0]]}, r"regimes\[1\].emission.transition: has the shape \(1, 2\)"),
        (
            {"observation": [[1, 0], [1]]},
            r"regimes\[1\].emission.observation: must have rows of equal",
        ),
        (
            {"transition_noise": [[1, 2], [2, 1]]},
            r"regimes\[1\].emission.transition_noise: must be positive semidefinite",
        ),
        (
            {"observation_noise": [[1, 0], [0, 0]]},
            r"regimes\[1\].emission.observation_noise: must be positive definite",
        ),
        (
            {"initial_covariance": [[1, 0.5], [0, 1]]},
            r"regimes\[1\].emission.initial_covariance: must be symmetric",
        ),
        ({"reset": "no"}, r"regimes\[1\].emission.reset: must be true or false"),
        ({"components": 2}, r"regimes\[1\].emission: must have the hidden size and the components"),
    ],
)
def test_mistakes_are_named(change, message):
    content = two_regimes(1)
    content["regimes"][1]["emission"] |= change
    with pytest.raises(sh.ModelError, match=message):
        sh.Model.from_dict(content)
