"""What `fit` chooses when left to itself, and its regimes on motion capture."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import streamhsmm as sh
from benchmarks.measure import print_table
from benchmarks.real_data import data_folder
from tests.regimes.simulated import adjusted_rand_index

POINTS, DRAWS = 1200, 2
NOISES = {
    "normal": lambda rng: rng.normal(size=POINTS),
    "exponential": lambda rng: rng.exponential(size=POINTS),
    "log-normal": lambda rng: rng.lognormal(0, 0.8, POINTS),
    "Student-t(3)": lambda rng: rng.standard_t(3, POINTS),
    "AR(1), 0.8": lambda rng: lfilter([0.6], [1, -0.8], rng.normal(size=POINTS)),
}
CONTENDERS = {
    "`gaussian`": {},
    "`student_t`": {"emission": "student_t"},
    "`autoregressive`": {"emission": "autoregressive"},
    "`autoregressive`, `min_duration=1`": {"emission": "autoregressive", "min_duration": 1},
    "`gaussian`, `min_duration=250`": {"min_duration": 250},
}


def counts():
    """Levels 5 apart take turns, for 50 to 150 steps each."""
    rows = []
    for name, noise in NOISES.items():
        right = np.zeros(2, int)
        for count, seed in np.ndindex(3, DRAWS):
            rng = np.random.default_rng([count, seed])
            levels = np.repeat(np.arange(30) % (count + 1), rng.integers(50, 150, 30))[:POINTS]
            xs = 5 * levels + noise(rng)
            fitted = sh.fit(xs, duration="geometric", restarts=2, tolerance=1e-3)
            chosen = len(fitted.regimes), min(fitted.scores, key=fitted.scores.get)
            right += np.equal(chosen, count + 1)
        rows.append((name, *right))
    title = f"Right counts, of {3 * DRAWS} series with 1 to 3 levels"
    print_table(title, ["Noise", "`fit`", "BIC alone"], rows)


def motion_capture(folder):
    frames = {path.stem: pd.read_csv(path) for path in sorted((folder / "mocap").glob("*.csv"))}
    rows = []
    for name, arguments in CONTENDERS.items():
        scores = []
        for frame in frames.values():
            xs = frame.drop(columns="activity")
            model = sh.fit(xs, frame.activity.nunique(), tolerance=1e-3, **arguments).model
            scores.append(adjusted_rand_index(frame.activity, sh.segment(model, xs).regimes))
        rows.append((name, *(f"{score:.2f}" for score in (*scores, np.mean(scores)))))
    print_table("Motion capture: adjusted Rand index", ["Family", *frames, "Mean"], rows)


def main():
    if folder := data_folder():
        motion_capture(folder)
    counts()


if __name__ == "__main__":
    main()
