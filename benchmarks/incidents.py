"""Incidents: the Numenta Anomaly Benchmark, false ones on noise, and what they cost."""

import math
import time

import numpy as np
import pandas as pd
from scipy import signal

import streamhsmm as sh
from benchmarks import real_data
from benchmarks.measure import print_table
from benchmarks.real_data import data_folder

SEED = 2027  # no constant was chosen with this seed
STREAMS, LENGTH, SETTLED = 20, 101_000, 1000
FALSE_WEIGHT = 0.11

NOISES = {
    "Normal": lambda rng: rng.normal(size=LENGTH),
    "Normal, in 4 channels": lambda rng: rng.normal(size=(LENGTH, 4)),
    "Uniform": lambda rng: rng.uniform(size=LENGTH),
    "AR(1) at 0.8": lambda rng: signal.lfilter([1], [1, -0.8], rng.normal(size=LENGTH)),
    "Poisson, mean 3": lambda rng: rng.poisson(3, LENGTH),
    "Poisson, mean 0.05": lambda rng: rng.poisson(0.05, LENGTH),
    "Exponential": lambda rng: rng.exponential(size=LENGTH),
    "Student's t, 5 degrees": lambda rng: rng.standard_t(5, LENGTH),
    "Student's t, 3 degrees": lambda rng: rng.standard_t(3, LENGTH),
    "Log-normal": lambda rng: rng.lognormal(size=LENGTH),
    "Poisson, mean 0.005": lambda rng: rng.poisson(0.005, LENGTH),
}


def _sigmoid(y):
    return -1.0 if y > 3 else 2 / (1 + math.exp(5 * y)) - 1


def unscored(length):
    return min(int(0.15 * length), 750)


def raw_score(detected, windows, length):
    """One feed's sum under the standard profile of Lavin and Ahmad (2015)."""
    detected, total = [at for at in detected if at >= unscored(length)], 0.0
    for first, last in windows:
        inside = [at for at in detected if first <= at <= last]
        early = inside and _sigmoid(-(last - inside[0] + 1) / (last - first + 1))
        total += early / _sigmoid(-1) if inside else -1
    for at in detected:
        if not any(first <= at <= last for first, last in windows):
            after = [(at - last) / (last - first) for first, last in windows if last < at]
            total += FALSE_WEIGHT * (_sigmoid(after[-1]) if after else -1)
    return total


def standard_score(results):
    """Of (detections, windows, length) for each feed."""
    windows = sum(len(each) for _, each, _ in results)
    return 50 * (sum(raw_score(*each) for each in results) + windows) / windows


def numenta(folder):
    def by_clock(name, values):
        times = pd.read_csv(folder / "nab" / f"{name}.csv", parse_dates=["timestamp"]).timestamp
        detector = sh.Detector(incidents=True, every=times.diff().median())
        return detector.update_many(values, times=times).incidents

    ways = {
        "Alarms": lambda _, values: sh.Detector().update_many(values).alarms,
        "Incidents": lambda _, values: sh.Detector(incidents=True).update_many(values).incidents,
        "Incidents, with `every`": by_clock,
    }
    feeds, rows = list(real_data.numenta_feeds(folder)), []
    for label, detect in ways.items():
        found = [([e.detected_at for e in detect(n, xs)], spans, len(xs)) for n, xs, spans in feeds]
        counts = [real_data.caught_and_others(at, spans, unscored(n)) for at, spans, n in found]
        scores = [f"{standard_score(part):.1f}" for part in real_data.thirds(found).values()]
        rows.append((label, *scores, *np.sum(counts, axis=0)))
    title = (
        f"NAB standard score, on {len(feeds)} feeds with {sum(len(f[2]) for f in feeds)} windows"
    )
    print_table(title, ["", *real_data.thirds([]), "Windows caught", "Others"], rows)


def noise():
    rng, rows = np.random.default_rng(SEED), []
    for name, draw in NOISES.items():
        traces = (sh.Detector(incidents=True).update_many(draw(rng)) for _ in range(STREAMS))
        count = sum(each.detected_at >= SETTLED for trace in traces for each in trace.incidents)
        rows.append((name, f"{count / STREAMS:.2f}"))
    print_table("Incidents in 100,000 points of noise", ["Noise", "Mean"], rows)


def cost():
    values = np.random.default_rng(SEED).normal(size=200_000)
    times, few = 60.0 * np.arange(len(values)), values[:4000].tolist()
    settings = {"Neither": {}, "`incidents`": {"incidents": True}, "`every`": {"every": "1min"}}
    settings["Both"] = settings["`incidents`"] | settings["`every`"]

    def seconds(options, one_by_one):
        detector, start = sh.Detector(**options), time.process_time()
        if not one_by_one:
            detector.update_many(values, times=times if "every" in options else None)
        for i, x in enumerate(few if one_by_one else ()):
            detector.update(x, time=60.0 * i if "every" in options else None)
        return time.process_time() - start

    least = np.min(
        [[[seconds(o, way) for way in (False, True)] for o in settings.values()] for _ in range(3)],
        axis=0,
    )
    sizes = [len(sh.Detector(**options).to_bytes()) for options in settings.values()]
    rows = [
        (name, *(f"{share:.0%}" for share in least[0] / own), f"{(size - sizes[0]) / 1000:.1f}")
        for name, own, size in zip(settings, least, sizes, strict=True)
    ]
    header = ["With", "`update_many`", "`update`", "More state, kB"]
    print_table("Pace, as a share of the default's", header, rows)


def main():
    if folder := data_folder():
        numenta(folder)
    noise()
    cost()


if __name__ == "__main__":
    main()
