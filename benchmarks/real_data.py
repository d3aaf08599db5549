"""The real series behind `--data DIR`, and the scores of van den Burg and Williams (2020)."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd

MARGIN = 5
PUMP_WARM_UP = 400  # rows that SKAB does not score


def data_folder():
    parser = argparse.ArgumentParser()
    parser.add_argument("--data", type=Path, metavar="DIR")
    folder = parser.parse_args().data
    if folder is None:
        print("\nThe tables on real series are left out: they need --data DIR (docs/figures.md).")
    return folder


def turing_series(folder):
    """The complete univariate series, each with its annotators' changepoints."""
    labels = json.loads((folder / "tcpd/annotations.json").read_text())
    for path in sorted((folder / "tcpd").glob("*.json")):
        if path.stem in labels:
            channels = json.loads(path.read_text())["series"]
            values = np.array(channels[0]["raw"], dtype=float)
            if len(channels) == 1 and not np.isnan(values).any():
                yield path.stem, values, list(labels[path.stem].values())


def numenta_feeds(folder):
    """Each feed's values, and the first and last index of each incident."""
    for name, windows in sorted(json.loads((folder / "nab/windows.json").read_text()).items()):
        frame = pd.read_csv(folder / "nab" / name, parse_dates=["timestamp"])
        spans = [np.flatnonzero(frame.timestamp.between(*window))[[0, -1]] for window in windows]
        yield name.removesuffix(".csv"), frame.value.to_numpy(float), spans


def waveforms(folder):
    """The Time Series Segmentation Benchmark's series, each with its changes."""
    for name, changes in sorted(json.loads((folder / "tssb/changes.json").read_text()).items()):
        yield name, np.loadtxt(folder / "tssb" / f"{name}.txt"), [changes]


def recordings(folder):
    """Motion capture: four channels, and where the activity changes."""
    for path in sorted((folder / "mocap").glob("*.csv")):
        frame = pd.read_csv(path)
        changes = np.flatnonzero(np.diff(frame.pop("activity"))) + 1
        yield path.stem, frame.to_numpy(float), [changes.tolist()]


def pump_runs(folder):
    """SKAB: eight channels, and the first and last index of the minute after each change."""
    for path in sorted((folder / "skab").glob("*.csv")):
        frame = pd.read_csv(path, sep=";", parse_dates=["datetime"])
        times, changes = frame.pop("datetime"), np.flatnonzero(frame.pop("changepoint"))
        ends = times.searchsorted(times[changes] + pd.Timedelta(seconds=60), "right") - 1
        windows = [pair for pair in zip(changes, ends, strict=True) if pair[0] >= PUMP_WARM_UP]
        yield path.stem, frame.drop(columns="anomaly").to_numpy(float), windows


def thirds(series):
    """Every third series, in order of name, was set aside while the default was tuned."""
    series = list(series)
    tuned = [each for i, each in enumerate(series) if i % 3 != 2]
    return {"Tuned on": tuned, "Set aside": series[2::3], "All": series}


def caught_and_others(detected, windows, unscored):
    """The windows that hold an alarm, and the alarms outside them after the unscored start."""
    times = np.array([time for time in detected if time >= unscored])
    inside = np.array([(first <= times) & (times <= last) for first, last in windows], bool)
    inside = inside.reshape(len(windows), len(times))
    return int(inside.any(axis=1).sum()), int((~inside.any(axis=0)).sum())


def matches(labelled, predicted):
    """Each labelled change takes the nearest unused prediction within the margin."""
    unused, pairs = set(predicted), []
    for change in sorted(labelled):
        nearest = min(unused, key=lambda p: (abs(p - change), p), default=None)
        if nearest is not None and abs(nearest - change) <= MARGIN:
            unused.remove(nearest)
            pairs.append((change, nearest))
    return pairs


def f1(annotators, predicted):
    predicted, annotators = {0, *predicted}, [{0, *changes} for changes in annotators]
    precision = len(matches(set().union(*annotators), predicted)) / len(predicted)
    recall = np.mean([len(matches(changes, predicted)) / len(changes) for changes in annotators])
    return 2 * precision * recall / (precision + recall)


def covering(annotators, predicted, n):
    ours, scores = np.array(sorted({0, n, *predicted})), []
    for changes in annotators:
        theirs = np.array(sorted({0, n, *changes}))[:, None]
        common = np.minimum(theirs[1:], ours[1:]) - np.maximum(theirs[:-1], ours[:-1])
        either = np.maximum(theirs[1:], ours[1:]) - np.minimum(theirs[:-1], ours[:-1])
        scores.append((common / either).max(axis=1) @ np.diff(theirs[:, 0]) / n)
    return np.mean(scores)
