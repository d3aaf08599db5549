"""The two slow peers: ClaSS for changes of shape, and a Random Cut Forest for incidents."""

import time

import krcf
import numpy as np
from claspy.streaming.segmentation import StreamingClaSPSegmentation

import streamhsmm as sh
from benchmarks import real_data
from benchmarks.incidents import standard_score
from benchmarks.measure import print_table
from benchmarks.real_data import data_folder, thirds

WINDOW = 10_000
THRESHOLDS, PAUSE = np.arange(1, 6, 0.25), 100  # readings in which the forest raises no second


def class_changes(xs):
    """At its defaults, so its width is learned from the first window."""
    window = min(WINDOW, len(xs))
    stream = StreamingClaSPSegmentation(window, window, log_cps=True)
    for x in xs:
        stream.update(x)
    return [at for at in stream.change_points if 0 < at < len(xs)]


def forest_scores(xs):
    options = {"dimensions": 1, "shingle_size": 4, "num_trees": 30, "sample_size": 256}
    forest, scores = krcf.RandomCutForest(options | {"random_seed": 1}), []
    for x in xs.tolist():
        scores.append(forest.score([x]))
        forest.update([x])
    return np.array(scores)


def above(scores, threshold):
    raised = []
    for at in np.flatnonzero(scores > threshold).tolist():
        if not raised or at - raised[-1] > PAUSE:
            raised.append(at)
    return raised


def timed(detect, series):
    """What it finds in each, and its µs an observation once it has compiled."""
    detect(series[0][1])
    start = time.perf_counter()
    found = [detect(xs) for _, xs, _ in series]
    return found, 1e6 * (time.perf_counter() - start) / sum(len(xs) for _, xs, _ in series)


def show(title, rows):
    ours = rows[0][-1]
    cells = [(*row[:-1], f"{row[-1]:.1f}", f"{row[-1] / ours:.0f}") for row in rows]
    print_table(title, ["", *thirds([]), "µs an observation", "Times ours"], cells)


def shapes(folder):
    def ours(xs):
        return [alarm.changed_at for alarm in sh.Detector().update_many(xs).alarms]

    series, rows = list(real_data.waveforms(folder)), []
    for name, detect in ("streamhsmm", ours), ("ClaSS", class_changes):
        found, cost = timed(detect, series)
        pairs = zip(series, found, strict=True)
        scores = [real_data.covering(labels, at, len(xs)) for (_, xs, labels), at in pairs]
        rows.append((name, *(f"{np.mean(part):.3f}" for part in thirds(scores).values()), cost))
    show("TSSB covering", rows)


def incidents(folder):
    def ours(xs):
        return [each.detected_at for each in sh.Detector(incidents=True).update_many(xs).incidents]

    def scores(found):
        results = [(at, spans, len(xs)) for at, (_, xs, spans) in zip(found, feeds, strict=True)]
        return [standard_score(part) for part in thirds(results).values()]

    feeds = list(real_data.numenta_feeds(folder))
    (own, cost), (theirs, their_cost) = timed(ours, feeds), timed(forest_scores, feeds)
    # Like ours, its threshold is the best for the feeds that are tuned on.
    best, threshold = max((scores([above(each, t) for each in theirs]), t) for t in THRESHOLDS)
    rows = [
        ("streamhsmm", *(f"{score:.1f}" for score in scores(own)), cost),
        (f"Random Cut Forest, over {threshold}", *(f"{score:.1f}" for score in best), their_cost),
    ]
    show("NAB standard score", rows)


def main():
    if folder := data_folder():
        incidents(folder)
        shapes(folder)


if __name__ == "__main__":
    main()
