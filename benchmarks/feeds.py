"""The default detector on ordinary signals and on real feeds, with one setting for all."""

import numpy as np

import streamhsmm as sh
from benchmarks import real_data
from benchmarks.detectors import DETECTORS, ours
from benchmarks.measure import print_table
from benchmarks.real_data import data_folder
from tests.changes import kinds, signals

DRAWS, SEED = 20, 2027  # no constant was chosen with this seed


def ordinary_signals():
    verdicts = {name: check() for name, check in signals.CASES.items()}
    rows = [(name, "yes" if right else "NO", figure) for name, (right, figure) in verdicts.items()]
    title = f"{sum(right for right, _ in verdicts.values())} of {len(rows)} ordinary signals"
    print_table(title, ["Signal", "Right", "Figure"], rows)


def drawn_signals():
    rng = np.random.default_rng(SEED)
    rows = [
        (name, f"{np.mean([len(ours(draw(rng))) for _ in range(DRAWS)]):.1f}")
        for name, draw in kinds.QUIET.items()
    ]
    print_table("Alarms in 10,000 points with no change", ["Kind", "Mean alarms"], rows)
    rows = []
    for name, (draw, within, words) in kinds.CHANGING.items():
        firsts = [kinds.first_alarm(draw(rng)) for _ in range(DRAWS)]
        timely = [a for a in firsts if a and a.detected_at < kinds.CHANGE + within]
        delay = np.median([a.detected_at - kinds.CHANGE + 1 for a in timely])
        named = sum(alarm.change in words for alarm in timely)
        rows.append((name, within, len(timely), named, f"{delay:.0f}"))
    header = ["Kind", "Within", "Found", "And named right", "Median delay"]
    print_table(f"One change, in {DRAWS} draws", header, rows)


def mean_of(score):
    def summarise(detect, series):
        found = [(labels, [at for _, at in detect(xs)], len(xs)) for _, xs, labels in series]
        return f"{np.mean([score(*each) for each in found]):.3f}"

    return summarise


def windows_of(unscored):
    def summarise(detect, series):
        counts = [
            real_data.caught_and_others([time for time, _ in detect(xs)], windows, unscored(xs))
            for _, xs, windows in series
        ]
        caught, others = np.sum(counts, axis=0)
        return f"{caught} of {sum(len(windows) for *_, windows in series)}, {others}"

    return summarise


covering = mean_of(real_data.covering)
f1 = mean_of(lambda labels, predicted, _: real_data.f1(labels, predicted))
pump_windows = windows_of(lambda _: real_data.PUMP_WARM_UP)
numenta_windows = windows_of(lambda xs: min(int(0.15 * len(xs)), 750))

MEASURES = {
    "TSSB covering": (real_data.waveforms, covering),
    "Motion capture covering": (real_data.recordings, covering),
    "TCPD F1": (real_data.turing_series, f1),
    "TCPD covering": (real_data.turing_series, covering),
    "SKAB changes caught, other alarms": (real_data.pump_runs, pump_windows),
    "NAB windows caught, other alarms": (real_data.numenta_feeds, numenta_windows),
}


def real_feeds(folder):
    rows = []
    for name, (read, summarise) in MEASURES.items():
        parts = real_data.thirds(read(folder))
        rows.append((name, *(summarise(ours, series) for series in parts.values())))
    print_table("Real feeds", ["Measure", *parts], rows)


def with_suggested_period(xs):
    """The period comes from the first fifth of the feed."""
    return ours(xs, sh.Model.default(sh.find_period(xs[: len(xs) // 5])))


def peers(folder):
    waveforms, feeds = list(real_data.waveforms(folder)), list(real_data.numenta_feeds(folder))
    live = {name: detect for name, detect in DETECTORS.items() if "offline" not in name}
    live["streamhsmm, with the period found in the first fifth"] = with_suggested_period
    rows = [
        (name, covering(detect, waveforms), numenta_windows(detect, feeds))
        for name, detect in live.items()
    ]
    print_table("Peers", ["Detector", "TSSB covering", "NAB windows caught, other alarms"], rows)


def main():
    ordinary_signals()
    drawn_signals()
    if folder := data_folder():
        real_feeds(folder)
        peers(folder)


if __name__ == "__main__":
    main()
