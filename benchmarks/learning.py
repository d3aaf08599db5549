"""EM's speed beside hmmlearn and on short series, its memory, and the error of pruned smoothing."""

import logging
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from hmmlearn.hmm import GaussianHMM

import streamhsmm as sh
from benchmarks.measure import best_times, print_table
from tests import models

POINTS, ITERATIONS, SHORT_SERIES = 100_000, 20, 500
EMISSIONS = [models.gaussian(mean) for mean in (-2, 0, 2)]
EXPLICIT = models.negative_binomial(60, 5) | {"maximum": 200}


def refit(duration, sequences, iterations=ITERATIONS):
    start = sh.Model.from_dict(
        models.model_of([models.gaussian(mean, 2) for mean in (-1.5, 0.3, 2.5)], duration)
    )
    return sh.fit(sequences=sequences, start=start, max_iterations=iterations, tolerance=0)


def speed():
    """Whole calls, with all their set-up, divided by the iterations."""
    xs = sh.Model.from_dict(models.model_of(EMISSIONS, EXPLICIT)).sample(POINTS, seed=0).values

    def peer():
        model = GaussianHMM(
            3, n_iter=ITERATIONS, tol=-np.inf, init_params="", implementation="scaling"
        )
        model.startprob_, model.transmat_ = np.full(3, 1 / 3), 0.01 + 0.97 * np.eye(3)
        model.means_, model.covars_ = np.c_[[-1.5, 0.3, 2.5]], np.full((3, 1), 2.0)
        assert model.fit(xs[:, None]).monitor_.iter == ITERATIONS

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    seconds = best_times(
        {
            "hmmlearn, scaling": peer,
            "geometric": lambda: refit(models.geometric(50), [xs]),
            "negative binomial, up to 200": lambda: refit(EXPLICIT, [xs]),
            "table of 200": lambda: refit(models.table(*[1 / 200] * 200), [xs]),
        },
        rounds=7,
    )
    rows = [
        (name, f"{1e3 * s / ITERATIONS:.1f}", f"{s / seconds['hmmlearn, scaling']:.2f}")
        for name, s in seconds.items()
    ]
    print_table(
        "An EM iteration: 3 Gaussian regimes, 100,000 points",
        ["Durations", "ms", "Times hmmlearn's"],
        rows,
    )


def short_series():
    """Whole calls again. `segment` takes one series, so it is called for each."""
    model = sh.Model.from_dict(models.model_of(EMISSIONS, EXPLICIT))
    xs = model.sample(POINTS, seed=0).values
    default, jumps = sh.Model.default(), sh.Model.from_dict(models.roomy("jump"))
    levels = jumps.sample(POINTS, seed=0).values
    works = {
        "EM, geometric": (xs, partial(refit, models.geometric(50))),
        "EM, negative binomial up to 200": (xs, partial(refit, EXPLICIT)),
        "EM, negative binomial": (
            xs,
            partial(refit, models.negative_binomial(60, 5), iterations=5),
        ),
        "EM, 2 regimes of the jump family": (
            levels,
            lambda each: sh.fit(sequences=each, start=jumps, max_iterations=5, tolerance=0),
        ),
        "segment": (xs, lambda each: [sh.segment(model, one) for one in each]),
        "segment, default model": (
            xs,
            lambda each: [sh.segment(default, one) for one in each],
        ),
    }
    rows = []
    for name, (values, work) in works.items():
        cut = {count: partial(work, np.split(values, count)) for count in (1, SHORT_SERIES)}
        one, many = best_times(cut, rounds=4).values()
        rows.append((name, f"{one:.3f}", f"{many:.3f}", f"{many / one:.2f}"))
    print_table(
        "100,000 points as one series, and as 500 of 200",
        ["Work", "One, s", "500, s", "Times"],
        rows,
    )


def long_run(n):
    model = sh.Model.from_dict(models.model_of(EMISSIONS, EXPLICIT))
    xs, costs = model.sample(n, seed=0).values, []
    for run in (
        lambda x: sh.smooth(model, x),
        lambda x: sh.segment(model, x),
        lambda x: sh.fit(x, 3),
    ):
        run(xs[:2000])
        start = time.perf_counter()
        run(xs)
        costs.append(f"{time.perf_counter() - start:.2f}")
    return f"{n:,}", *costs, f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}"


def growth():
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = list(pool.map(long_run, [100_000, 300_000, 1_000_000]))
    print_table(
        "Long series", ["Points", "smooth, s", "segment, s", "fit from scratch, s", "Peak MB"], rows
    )


def switching_autoregression():
    model = sh.Model.from_dict(models.switching_autoregression())
    markov, errors = sh.Model.from_dict(models.switching_autoregression(models.geometric(75))), []
    for seed in range(10):
        xs, regimes, _ = model.sample(7500, seed)
        runs = (model, 16), (model, 121), (markov, 16)
        smoothed = [sh.smooth(m, xs, n).regime_probs.argmax(axis=1) for m, n in runs]
        paths = [sh.segment(m, xs, n).regimes for m, n in runs]
        errors.append(100 * np.mean(np.array([smoothed, paths]) != regimes, axis=-1))
    rows = [
        (name, *(f"{e:.1f}" for e in row))
        for name, row in zip(("smooth", "segment"), np.mean(errors, axis=0), strict=True)
    ]
    print_table(
        "Chiappa's switching autoregression: % of steps wrong, over 10 draws",
        ["", "16 run lengths", "Exact", "HMM"],
        rows,
    )


def main():
    growth()
    speed()
    short_series()
    switching_autoregression()


if __name__ == "__main__":
    main()
