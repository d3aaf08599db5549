"""The default detector's live alarms, beside its peers': on simulations, then on real series."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import streamhsmm as sh
from benchmarks import real_data
from benchmarks.detectors import DETECTORS, ours
from benchmarks.measure import print_table
from benchmarks.real_data import data_folder

QUIET = {
    "normal": lambda rng, n: rng.normal(size=n),
    "Student-t(3)": lambda rng, n: rng.standard_t(3, n),
    "AR(1), 0.9": lambda rng, n: lfilter([1], [1, -0.9], rng.normal(size=n)),
    "Poisson(0.02)": lambda rng, n: rng.poisson(0.02, n),
    "Poisson(0.3)": lambda rng, n: rng.poisson(0.3, n),
    "bursts in 5% of steps": lambda rng, n: (rng.random(n) < 0.05) * rng.lognormal(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "random walk": lambda rng, n: rng.normal(size=n).cumsum(),
    "random walk of Student-t(4)": lambda rng, n: rng.standard_t(4, n).cumsum(),
}
CHANGES = {
    "level, 3 deviations": lambda noise, t: noise + 3 * (t >= 0),
    "level, 1 deviation": lambda noise, t: noise + (t >= 0),
    "spread, times 3": lambda noise, t: noise * np.where(t >= 0, 3, 1),
    "spread, over 3": lambda noise, t: noise / np.where(t >= 0, 3, 1),
    "trend, 0.1 deviations a step": lambda noise, t: noise + 0.1 * t.clip(min=0),
}


def default_on_simulations():
    rng = np.random.default_rng(2026)
    rows = [
        (
            name,
            *(
                f"{sum(len(ours(draw(rng, n))) for _ in range(500_000 // n)) / 50:.2f}"
                for n in (500, 10_000)
            ),
        )
        for name, draw in QUIET.items()
    ]
    print_table(
        "False alarms in 10,000 points", ["Noise", "Streams of 500", "Streams of 10,000"], rows
    )

    rows = []
    for name, change in CHANGES.items():
        runs = {n: [first_alarm(rng, change, n) for _ in range(101)] for n in (100, 1000, 30_000)}
        delays = [
            np.median([alarm.detected_at - n + 1 if alarm else np.inf for alarm in alarms])
            for n, alarms in runs.items()
        ]
        named = np.mean([name.startswith(a.change) for run in runs.values() for a in run if a])
        rows.append((name, *(f"{delay:.0f}" for delay in delays), f"{named:.0%}"))
    header = ["Change", "After 100", "After 1,000", "After 30,000", "Named right"]
    print_table("Median observations from a change to its alarm, the first included", header, rows)


def first_alarm(rng, change, before):
    t = np.arange(-before, 1000)
    alarms = sh.Detector().update_many(change(rng.normal(size=len(t)), t)).alarms
    return next((alarm for alarm in alarms if alarm.detected_at >= before), None)


def short_series(rng):
    """15 to 100 points, with up to two steps, turns or changes of spread."""
    n = int(rng.integers(15, 101))
    count = min(rng.integers(3), n // 15)
    changes = [int(n * (k + 1 + rng.uniform(-0.25, 0.25)) / (count + 1)) for k in range(count)]
    segment = np.searchsorted(changes, np.arange(n), side="right")
    moves = (rng.choice([-1, 1], count + 1) * rng.uniform(1, 2, count + 1)).cumsum()[segment]
    noise = lfilter([1], [1, -rng.uniform(0, 0.5)], rng.standard_t(8, n))
    kinds = (
        noise + 3 * moves,
        noise + 0.7 * moves.cumsum(),
        (noise + 2 * moves).cumsum(),
        noise * 5.0 ** (segment % 2),
    )
    return "", kinds[rng.integers(4)] * 10 ** rng.uniform(-3, 6), [changes]


def changepoint_table(title, series):
    rows = []
    for name, detect in DETECTORS.items():
        scores, delays = [], []
        for _, xs, annotators in series:
            detected_at = {changed: detected for detected, changed in detect(xs)}
            scores.append(
                (
                    real_data.f1(annotators, detected_at),
                    real_data.covering(annotators, detected_at, len(xs)),
                )
            )
            matched = real_data.matches(set().union(*annotators), detected_at)
            delays += [detected_at[found] - true + 1 for true, found in matched]
        live = delays and "offline" not in name
        rows.append(
            (
                name,
                *(f"{s:.3f}" for s in np.mean(scores, axis=0)),
                f"{np.median(delays):.0f}" if live else "",
            )
        )
    print_table(title, ["Detector", "F1", "Covering", "Median delay of matched alarms"], rows)


def walking_and_running(folder):
    """Two regimes are fitted to the pace without labels, and the faster is taken as running."""
    frame = pd.read_csv(folder / "run_log_stages.csv")
    running, pace, rows = frame.Stage.str.isdigit().to_numpy(), frame.Pace.to_numpy(), []
    for name, learned, scored in (
        ("the whole run", slice(None), slice(None)),
        ("the first half, scored on the second", slice(188), slice(188, None)),
    ):
        model = sh.fit(pace[learned], n_regimes=2).model
        found = sh.Detector(model).update_many(pace).regime_index, sh.segment(model, pace).regimes
        rows.append(
            (name, *(f"{np.mean(((regimes == 0) == running)[scored]):.1%}" for regimes in found))
        )
    print_table("Walking and running: steps right", ["Fitted on", "Live", "segment"], rows)


def main():
    default_on_simulations()
    rng = np.random.default_rng(2026)
    changepoint_table(
        "300 simulated series of 15 to 100 points", [short_series(rng) for _ in range(300)]
    )
    if folder := data_folder():
        series = list(real_data.turing_series(folder))
        changepoint_table(f"The {len(series)} complete univariate TCPD series", series)
        walking_and_running(folder)


if __name__ == "__main__":
    main()
