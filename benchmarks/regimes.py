"""Regimes learned live, beside offline fits that are told how many there are."""

import logging

import numpy as np
import pandas as pd
from hmmlearn.hmm import GaussianHMM

import streamhsmm as sh
from benchmarks import filter as filter_benchmark
from benchmarks.measure import best_times, print_table
from benchmarks.real_data import data_folder, thirds
from tests.regimes import simulated
from tests.regimes.simulated import adjusted_rand_index

SEED = 5000  # no constant was chosen with the seeds from here on
COUNTS, LENGTHS = range(2, 7), (30, 60, 120)
NOISES = {
    "Normal": lambda rng, n: rng.normal(size=n),
    "Student-t(3)": lambda rng, n: rng.standard_t(3, n),
    "Exponential": lambda rng, n: rng.exponential(size=n),
    "Poisson(0.3)": lambda rng, n: rng.poisson(0.3, n),
    "Four channels": lambda rng, n: rng.normal(size=(n, 4)),
    "Random walk": lambda rng, n: rng.normal(size=n).cumsum(),
}


def live(values, count):
    return sh.Detector(learn=True).update_many(values).regime


def fitted(emission):
    def label(values, count):
        return sh.segment(sh.fit(values, count, emission, seed=0).model, values).regimes

    return label


def hmm(values, count):
    """The best of five starts, as `fit` also takes the best of several."""
    rows = np.reshape(values, (len(values), -1))
    models = [GaussianHMM(count, "full", n_iter=100, random_state=s).fit(rows) for s in range(5)]
    return max(models, key=lambda model: model.score(rows)).predict(rows)


CONTENDERS = {
    "learn=True, live": live,
    "fit, gaussian": fitted("gaussian"),
    "fit, autoregressive": fitted("autoregressive"),
    "hmmlearn": hmm,
}


def simulations():
    rows, seed = [], SEED
    for kind in simulated.KINDS:
        behind = []
        for count in COUNTS:
            for length in LENGTHS:
                seed += 1
                # The seed also chooses the duration law, which so meets every length.
                model = simulated.random_model(kind, count, length, seed + count * 1000)
                behind.append(
                    simulated.behind(model, *simulated.scored_sample(model, length, seed))
                )
        rows.append((kind, np.array(behind)))
    rows.append(("All", np.concatenate([behind for _, behind in rows])))
    header = ["Regimes differ in", "Adjusted Rand index", "Nats", "Models within 0.05 of both"]
    cells = [
        (kind, *(f"{m:.3f}" for m in b.mean(axis=0)), f"{(b < 0.05).all(axis=1).sum()} of {len(b)}")
        for kind, b in rows
    ]
    print_table("Behind the true model's filter, after 20 visits to each regime", header, cells)


def noise():
    rng, rows = np.random.default_rng(SEED), []
    for name, draw in NOISES.items():
        alone = [
            sum(len(set(live(draw(rng, n), 1))) == 1 for _ in range(20)) for n in (1000, 50_000)
        ]
        rows.append((name, *alone))
    print_table("Of 20 streams, those with one name", ["Noise", "Of 1,000", "Of 50,000"], rows)


def speed():
    rng, short = np.random.default_rng(SEED), filter_benchmark.steps(20_000)
    few, many = (simulated.steps(5 * rng.integers(0, n, 800), 250) for n in (3, 12))
    vectors = simulated.steps(5 * rng.normal(size=(3, 4))[rng.integers(0, 3, 200)], 250)

    def learner():
        return sh.Detector(learn=True)

    contenders = {
        "changepoint-doctor": (short, lambda: filter_benchmark.doctor().update_many(short)),
        "fast-bocpd": (short, lambda: filter_benchmark.fast().batch_update(short)),
        "3 regimes": (few, lambda: learner().update_many(few)),
        "12 regimes": (many, lambda: learner().update_many(many)),
        "3 regimes, update": (short, filter_benchmark.one_by_one(learner, few[:20_000].tolist())),
        "3 regimes, 4 channels": (vectors, lambda: learner().update_many(vectors)),
    }
    seconds = best_times({name: run for name, (_, run) in contenders.items()}, rounds=5)
    each = {name: seconds[name] / len(values) for name, (values, _) in contenders.items()}
    peer = min(list(each.values())[:2])
    rows = [(name, f"{1e6 * cost:.2f}", f"{peer / cost:.1f}") for name, cost in each.items()]
    print_table("Speed", ["Detector", "µs an observation", "Times the fastest Bayesian peer"], rows)
    full = learner()
    full.update_many(many)
    print(f"\nThe state of a plain series takes {len(full.to_bytes()) / 1000:.1f} kB.")


def agreement(truth, names):
    """When each name stands for its commonest stage, and when only two names may stand for one."""
    from scipy.optimize import linear_sum_assignment

    table = pd.crosstab(np.asarray(names), np.asarray(truth)).to_numpy()
    paired = table[linear_sum_assignment(table, maximize=True)].sum()
    return f"{table.max(axis=1).sum() / len(truth):.1%}, {paired / len(truth):.1%}"


def real_series(folder):
    frames = [pd.read_csv(path) for path in sorted((folder / "mocap").glob("*.csv"))]
    recordings = [(frame.pop("activity"), frame.to_numpy(float)) for frame in frames]
    run = pd.read_csv(folder / "run_log_stages.csv")
    rows = []
    for name, label in CONTENDERS.items():
        scores = [adjusted_rand_index(y, label(xs, y.nunique())) for y, xs in recordings]
        parts = thirds(scores)
        running = agreement(run.Stage.str.isdigit(), label(run.Pace.to_numpy(), 2))
        rows.append((name, *(f"{np.mean(part):.3f}" for part in parts.values()), running))
    header = ["Motion capture, adjusted Rand index", *parts, "Run: by commonest, one to one"]
    print_table("Real series", header, rows)


def main():
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    speed()
    simulations()
    noise()
    if folder := data_folder():
        real_series(folder)


if __name__ == "__main__":
    main()
