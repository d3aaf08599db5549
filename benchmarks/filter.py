"""The filter's speed, error and memory, beside other online detectors."""

import functools
import os
import re
import resource
import subprocess
import sys
import time

import cpd
import fast_bocpd
import numba
import numpy as np
from river import drift

import streamhsmm as sh
from benchmarks.measure import best_times, print_table
from streamhsmm.filter import forward
from streamhsmm.river import DriftDetector
from tests import models

HAZARD, PEER_RUN_LENGTHS, ERROR_POINTS = 1 / 250, 200, 5000
# The prior that changepoint-doctor fixes, so that all three filters run one model.
PRIOR = {"mean": 0, "kappa": 1, "alpha": 1, "beta": 1}
ONE_REGIME = sh.Model.from_dict(
    models.model_of([{"family": "normal_inverse_gamma"} | PRIOR], models.geometric(1 / HAZARD))
)


def steps(n, seed=0):
    """Unit noise about a level that changes every 250 observations on average."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=n) + rng.normal(0, 2, n)[(rng.random(n) < HAZARD).cumsum()]


def doctor():
    return cpd.Bocpd(hazard=HAZARD, max_run_length=PEER_RUN_LENGTHS)


def fast():
    prior = fast_bocpd.GaussianNIG(*PRIOR.values())
    return fast_bocpd.BOCPD(prior, fast_bocpd.ConstantHazard(1 / HAZARD), PEER_RUN_LENGTHS)


def one_by_one(make, values):
    def run():
        update = make().update
        for value in values:
            update(value)

    return run


def speed():
    long, short = steps(200_000), steps(20_000)
    listed, keys = short.tolist(), np.arange(len(long)) % 1000
    errors = (np.random.default_rng(0).random(len(short)) < 0.1).tolist()
    vectors = short[:15_000].reshape(3, -1).T.tolist()
    fleet, crowd = sh.KeyedDetector(), sh.KeyedDetector()
    many_keys = list(range(100_000)) * 2
    crowd.update_many(many_keys * 8, np.tile(long, 8))
    contenders = {
        "changepoint-doctor, batch": (short, lambda: doctor().update_many(short)),
        "changepoint-doctor, update": (short, one_by_one(doctor, listed)),
        "fast-bocpd, batch": (short, lambda: fast().batch_update(short)),
        "fast-bocpd, update": (short, one_by_one(fast, listed)),
        "one regime, update_many": (long, lambda: sh.Detector(ONE_REGIME).update_many(long)),
        "one regime, update": (short, one_by_one(lambda: sh.Detector(ONE_REGIME), listed)),
        "default, update_many": (long, lambda: sh.Detector().update_many(long)),
        "default, update": (short, one_by_one(sh.Detector, listed)),
        "default, 3 channels, update": (vectors, one_by_one(sh.Detector, vectors)),
        "incidents, update_many": (long, lambda: sh.Detector(incidents=True).update_many(long)),
        "default, 1,000 keys": (long, lambda: fleet.update_many(keys, long)),
        "default, 100,000 keys": (long, lambda: crowd.update_many(many_keys, long)),
        "DriftDetector, values": (short, one_by_one(DriftDetector, listed)),
        "DriftDetector, errors": (short, one_by_one(DriftDetector, errors)),
        "river ADWIN": (short, one_by_one(drift.ADWIN, listed)),
        "river PageHinkley": (short, one_by_one(drift.PageHinkley, listed)),
        "river KSWIN": (short[:1000], one_by_one(drift.KSWIN, listed[:1000])),
    }
    seconds = best_times({name: run for name, (_, run) in contenders.items()}, rounds=25)
    each = {name: seconds[name] / len(values) for name, (values, _) in contenders.items()}
    peer = min(each[name] for name in list(contenders)[:4])
    rows = [(name, f"{1e6 * cost:.3f}", f"{peer / cost:.1f}") for name, cost in each.items()]
    print_table("Speed", ["Detector", "µs an observation", "Times the fastest Bayesian peer"], rows)


def avx2():
    """The same kernels, compiled for a processor without AVX-512. Processes take turns."""
    script = "from benchmarks.filter import take_turns; take_turns()"
    targets = {
        "This processor": {},
        "NUMBA_CPU_NAME=haswell": {"NUMBA_CPU_NAME": "haswell"},
        "and NUMBA_CPU_FEATURES=": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""},
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    children = {
        name: subprocess.Popen([sys.executable, "-c", script], env=os.environ | own, **pipes)
        for name, own in targets.items()
    }

    def turn(child, model):
        print(model, file=child.stdin)
        child.stdout.readline()

    rows = []
    for model in "One regime", "Default":
        turns = {name: functools.partial(turn, child, model) for name, child in children.items()}
        own, *others = best_times(turns, rounds=15).values()
        rows.append((model, *(f"{seconds / own:.2f}" for seconds in others)))
    for child in children.values():
        child.communicate()
    print_table("Cost in bulk, times that for this processor", ["", *list(targets)[1:]], rows)


def take_turns():
    xs = steps(100_000)
    for line in sys.stdin:
        sh.Detector(ONE_REGIME if line.startswith("One") else None).update_many(xs)
        print(flush=True)


def run_lengths(detector, xs):
    """The posterior after each observation, with a column for each age."""
    rows = []
    for x in xs:
        detector.update(x)
        rows.append(np.bincount(*detector.run_length_posterior(), minlength=len(xs) + 1))
    return np.array(rows)


def error():
    """Against the exact filter: the posterior's distance, and how often its mode is off."""
    xs = steps(ERROR_POINTS).tolist()
    truth = run_lengths(sh.Detector(ONE_REGIME, len(xs)), xs)
    theirs, other = fast(), doctor()
    # The peers count a segment's first observation as run length 0.
    capped = np.pad([theirs.update(x)[0].copy() for x in xs], [(0, 0), (1, len(xs))])
    found = {
        "streamhsmm": run_lengths(sh.Detector(ONE_REGIME), xs),
        'streamhsmm, pruning="drop"': run_lengths(sh.Detector(ONE_REGIME, pruning="drop"), xs),
        "fast-bocpd": capped[:, : len(xs) + 1],
        "changepoint-doctor": np.array([other.update(x).run_length_mode + 1 for x in xs]),
    }
    ages, rows = truth.argmax(axis=1), []
    young = ages < PEER_RUN_LENGTHS
    for name, posterior in found.items():
        if posterior.ndim == 1:
            off, distances = np.abs(posterior - ages) > 5, ["not given"] * 2
        else:
            off = np.abs(posterior.argmax(axis=1) - ages) > 5
            distance = np.abs((posterior - truth).cumsum(axis=1)).max(axis=1)
            distances = [f"{distance[young].mean():.3f}", f"{distance[~young].mean():.3f}"]
        rows.append((name, *distances, f"{off[young].mean():.1%}", f"{off[~young].mean():.1%}"))
    under, over = f"age under {PEER_RUN_LENGTHS}", "older"
    print_table(
        "Mean error against the exact run-length posterior (river's detectors have none)",
        ["Detector", f"Kolmogorov distance, {under}", over, f"Mode off by over 5, {under}", over],
        rows,
    )


def pruning():
    model = sh.Model.from_dict(models.OVERLAPPING)
    xs, budgets = model.sample(50_000, seed=0).values, [4, 8, 16, 32, 64]
    exact = sh.Detector(model, 1024).update_many(xs).regime_probs

    def distance(n, rule):
        pruned = sh.Detector(model, n, pruning=rule).update_many(xs).regime_probs
        return f"{np.abs(pruned - exact).sum(axis=1).mean() / 2:.4f}"

    rows = [(rule, *(distance(n, rule) for n in budgets)) for rule in ("merge", "drop")]
    print_table(
        "Total variation from the exact regime posterior", ["max_run_lengths", *budgets], rows
    )


def flatness():
    detector, noise, rows = sh.Detector(), np.random.default_rng(0), []
    for million in range(1, 11):
        costs = []
        for _ in range(10):
            xs, start = noise.normal(size=100_000), time.perf_counter()
            detector.update_many(xs)
            costs.append(1e6 * (time.perf_counter() - start) / len(xs))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        if million in (1, 2, 5, 10):
            rows.append(
                (million, f"{np.median(costs):.3f}", f"{peak:.0f}", len(detector.to_bytes()))
            )
    print_table(
        "One default detector over time",
        ["Million observations", "µs each", "Peak MB of the process", "Snapshot bytes"],
        rows,
    )


def vectorisation():
    kernel = numba.njit(error_model="numpy")(forward.kernel_for(2))
    kernel.compile((numba.int64,))
    assembly = kernel.inspect_asm(kernel.signatures[0])
    arithmetic = re.findall(
        r"^\s+v?(?:add|sub|mul|div|min|max|fn?m(?:add|sub)\d+)([ps])d\s", assembly, re.M
    )
    widest = next((name for name in ("zmm", "ymm", "xmm") if name in assembly), "not x86")
    print_table(
        "The filter's machine code",
        ["Packed arithmetic", "Scalar arithmetic", "Widest register"],
        [(arithmetic.count("p"), arithmetic.count("s"), widest)],
    )


def main():
    flatness()  # first, while the process is small
    speed()
    avx2()
    error()
    pruning()
    vectorisation()


if __name__ == "__main__":
    main()
