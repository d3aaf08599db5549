"""The real series behind `--data DIR`, and the scores of van den Burg and Williams (2020)."""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd

MARGIN = 5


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
