"""False-alarm budgets: whether they are kept, and the delay that they buy."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import streamhsmm as sh
from benchmarks.accuracy import QUIET
from benchmarks.detectors import focus_on_unit_noise, ours
from benchmarks.measure import print_table

INTERVAL, BEFORE, RUNS = 2000, 500, 400
STEPS = [0.5, 0.75, 1, 1.5, 2, 3, 5]


def kept_budgets():
    rng, rows, budgets = np.random.default_rng(7), [], (500, 5000, 50_000)
    sources = [("the model", "normal")] + [
        ("5,000 quiet values", name) for name in [*list(QUIET)[:3], "Poisson(0.3)"]
    ]
    for source, noise in sources:
        cells = []
        for interval in budgets:
            calibration = sh.calibrate(
                interval, quiet=None if source == "the model" else QUIET[noise](rng, 5000)
            )
            raised = sum(
                len(ours(QUIET[noise](rng, 20 * interval), *calibration)) for _ in range(5)
            )
            cells.append(f"{100 * interval / max(raised, 1):,.0f}")
        rows.append((source, noise, *cells))
    print_table(
        "Measured observations between false alarms",
        ["Calibrated from", "Noise", *(f"Budget {b:,}" for b in budgets)],
        rows,
    )


def cusum(xs, threshold, step):
    """An oracle: it knows the level before, the noise, and the step with its sign."""
    total, found = 0.0, []
    for t, evidence in enumerate((step * (xs - step / 2)).tolist()):
        total = max(total + evidence, 0)
        if total >= threshold:
            total = 0.0
            found.append((t, t))
    return found


def at_the_budget(detect, noise):
    """The detector with the threshold that gives the budget's rate on this noise."""
    low, high = 1.0, 15.0
    for _ in range(9):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if len(detect(noise, middle)) * INTERVAL > len(noise) else (low, middle)
        )
    return lambda xs: detect(xs, (low + high) / 2)


def delays():
    rng = np.random.default_rng(8)
    noise, t = rng.normal(size=100 * INTERVAL), np.arange(-BEFORE, 600)
    calibration, focus = sh.calibrate(INTERVAL), at_the_budget(focus_on_unit_noise, noise)
    curves = {"streamhsmm": [], "FOCuS, told the noise": [], "CUSUM, told the step too": []}
    for step in STEPS:
        oracle = at_the_budget(lambda xs, threshold, step=step: cusum(xs, threshold, step), noise)
        streams = rng.normal(size=(RUNS, len(t))) + step * (t >= 0)
        for curve, detect in zip(
            curves.values(), (lambda xs: ours(xs, *calibration), focus, oracle), strict=True
        ):
            # A stream with a false alarm is left out, since a restart would handicap FOCuS.
            first = np.array([next((d for d, _ in detect(xs)), len(t)) for xs in streams])
            curve.append(first[first >= BEFORE].mean() - BEFORE + 1)
    rows = [(name, *(f"{delay:.1f}" for delay in curve)) for name, curve in curves.items()]
    print_table(
        f"Mean delay at one false alarm in {INTERVAL:,}", ["Step, in deviations", *STEPS], rows
    )
    return curves


def draw(curves, path):
    figure = Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, curve), colour, marker in zip(
        curves.items(), ("#0072b2", "#e69f00", "#555555"), "os^", strict=True
    ):
        axes.loglog(STEPS, curve, color=colour, marker=marker, label=name)
    axes.set(
        xlabel="Step, in deviations",
        ylabel="Mean delay, in observations",
        title=f"At one false alarm in {INTERVAL:,}",
    )
    axes.set_xticks(STEPS, map(str, STEPS))
    axes.set_yticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.minorticks_off()
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--plot", metavar="FILE", help="where to draw delay against step size")
    path = parser.parse_args().plot
    kept_budgets()
    curves = delays()
    if path:
        draw(curves, path)


if __name__ == "__main__":
    main()
