"""Switching state space models: speed beside filterpy's IMM, and the problems of Barber (2006)."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import streamhsmm as sh
from benchmarks.measure import best_times, print_table
from tests import state_spaces

DRAWS = 1000

# A target in the plane that cruises or manoeuvres. The state is two positions and two velocities.
MOVE, READ, CHANCES = (
    np.eye(4) + np.eye(4, k=2),
    np.eye(2, 4),
    np.array([[0.98, 0.02], [0.05, 0.95]]),
)
PUSH = np.vstack([np.eye(2) / 2, np.eye(2)])
DRIFTS = [PUSH @ PUSH.T * size + 1e-6 * np.eye(4) for size in (0.001, 1)]


def track(n):
    rng, state, regime, rows = np.random.default_rng(0), np.zeros(4), 0, []
    for _ in range(n):
        regime = rng.choice(2, p=CHANCES[regime])
        state = rng.multivariate_normal(MOVE @ state, DRIFTS[regime])
        rows.append((state, regime, READ @ state + rng.normal(size=2)))
    return map(np.array, zip(*rows, strict=True))


def imm(xs):
    filters = [KalmanFilter(4, 2) for _ in DRIFTS]
    for each, drift in zip(filters, DRIFTS, strict=True):
        each.F, each.Q, each.H, each.x = MOVE, drift, READ, np.zeros(4)
    estimator, states, probs = IMMEstimator(filters, np.full(2, 0.5), CHANCES), [], []
    for x in xs:
        estimator.predict()
        estimator.update(x)
        states.append(estimator.x.copy())
        probs.append(estimator.mu.copy())
    return np.array(states), np.array(probs)


def tracking():
    states, regimes, xs = track(10_000)
    shared = {
        "transition": MOVE,
        "observation": READ,
        "observation_noise": np.eye(2),
        "initial_mean": np.zeros(4),
    }
    emissions = [
        state_spaces.carried(transition_noise=q, initial_covariance=MOVE @ MOVE.T + q, **shared)
        for q in DRIFTS
    ]
    model = sh.Model.from_dict(state_spaces.markov(emissions, CHANCES))
    runs = {f"max_run_lengths={n}": n for n in (16, 8, 2)}
    contenders = {
        name: lambda n=n: sh.Detector(model, n).update_many(xs) for name, n in runs.items()
    }
    seconds = best_times({"filterpy IMMEstimator": lambda: imm(xs)} | contenders, rounds=3)
    found = {"filterpy IMMEstimator": imm(xs)} | {
        name: (sh.smooth(model, xs, n).filtered_states.mean, contenders[name]().regime_probs)
        for name, n in runs.items()
    }
    rows = [
        (
            name,
            f"{1e6 * seconds[name] / len(xs):.1f}",
            f"{seconds['filterpy IMMEstimator'] / seconds[name]:.0f}",
            f"{np.sqrt(np.mean((means - states) ** 2)):.4f}",
            f"{np.mean(probs.argmax(axis=1) != regimes):.2%}",
        )
        for name, (means, probs) in found.items()
    ]
    print_table(
        "Tracking: 2 regimes, 4 hidden dimensions",
        ["Filter", "µs a step", "Times IMM's speed", "State error (RMS)", "Regimes wrong"],
        rows,
    )


def multi_path():
    others = (sh.Model.from_dict(state_spaces.multi_path(1)).sample(5, seed) for seed in range(20))
    draws = [state_spaces.BARBERS_DRAW, *(sample.values for sample in others)]
    exact = [state_spaces.exact_smoothing(state_spaces.multi_path(1), xs)[1] for xs in draws]
    rows = []
    for (forward, backward), published in state_spaces.TABLE_2.items():
        model = sh.Model.from_dict(state_spaces.multi_path(forward))
        found = [sh.smooth(model, xs, 1, components=backward).regime_probs for xs in draws]
        his, *errors = np.abs(np.subtract(found, exact)).mean(axis=(1, 2))
        rows.append((forward, backward, *(f"{e:.2g}" for e in (his, published, np.mean(errors)))))
    print_table(
        "The multi-path problem: mean error against enumeration",
        ["Filtered components", "Smoothed", "Ours, on his draw", "His", "Ours, on 20 others"],
        rows,
    )


def errors_on(problem):
    model = sh.Model.from_dict(state_spaces.random_problem(*problem))
    xs, regimes, _ = model.sample(100, seed=problem[1])
    results = (
        sh.Detector(model, 2).update_many(xs),
        sh.smooth(model, xs, 2, method="kim"),
        sh.smooth(model, xs, 2),
    )
    return [(result.regime_probs.argmax(axis=1) != regimes).sum() for result in results]


def random_problems():
    rows = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for kind in "easy", "hard", "augmented":
            for components in 1, 2, 4:
                errors = pool.map(
                    errors_on, [(kind, seed, components) for seed in range(DRAWS)], chunksize=20
                )
                rows.append(
                    (kind, components, *(f"{mean:.2f}" for mean in np.mean(list(errors), axis=0)))
                )
    print_table(
        f"Switches wrong in 100 steps, mean of {DRAWS:,} draws",
        ["Problem", "Components", "Filter", "Kim", "Expectation Correction"],
        rows,
    )


def main():
    tracking()
    multi_path()
    random_problems()


if __name__ == "__main__":
    main()
