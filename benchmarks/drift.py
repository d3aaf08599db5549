"""`DriftDetector` beside river's own detectors, all with their default arguments."""

import collections
import itertools
import statistics

import numpy as np
from river import drift, forest, tree
from river.datasets import synth
from scipy.signal import lfilter

from benchmarks.measure import best_times, print_table
from streamhsmm.river import DriftDetector

LENGTH, CHANGE = 3000, 2000
DETECTORS = {
    "streamhsmm": DriftDetector,
    "ADWIN": drift.ADWIN,
    "PageHinkley": drift.PageHinkley,
    "KSWIN": lambda: drift.KSWIN(seed=0),
}
LEGEND = "mean delay / changes missed / false alarms"

# The concepts before and after, and the width of the passage between them.
CONCEPTS = {
    "SEA": (lambda concept, seed: synth.SEA(concept, noise=0.1, seed=seed), 2, 3, 50),
    "STAGGER": (synth.STAGGER, 0, 2, 50),
    "Sine": (synth.Sine, 0, 2, 50),
    "Mixed, gradual": (synth.Mixed, 0, 1, 500),
    "Agrawal": (synth.Agrawal, 0, 3, 50),
}


def simulate(seed):
    """Streams that change once. The delay of a gradual change counts from its start."""
    rng = np.random.default_rng(seed)
    after = np.arange(LENGTH) >= CHANGE
    ramp = np.clip((np.arange(LENGTH) - CHANGE) / 500, 0, 1)
    uniform, noise = rng.random((3, LENGTH)), rng.normal(size=(6, LENGTH))
    return {
        "errors, 5% to 20%": uniform[0] < 0.05 + 0.15 * after,
        "errors, 20% to 30%": uniform[1] < 0.2 + 0.1 * after,
        "errors, 10% to 30%, gradual": uniform[2] < 0.1 + 0.2 * ramp,
        "mean, by 0.3 deviations": noise[0] + 0.3 * after,
        "mean, by 1 deviation": noise[1] + after,
        "the same, times 0.001": (noise[1] + after) / 1000,
        "the same, times 1000": (noise[1] + after) * 1000,
        "deviation, doubled": noise[2] * (1 + after),
        "mean by 3, AR(1) noise of 0.8": lfilter([0.6], [1, -0.8], noise[3]) + 3 * after,
        "exponential, mean doubled": rng.exponential(size=LENGTH) * (1 + after),
    }


def drifting_stream(name, seed):
    generator, before, after, width = CONCEPTS[name]
    stream = synth.ConceptDriftStream(
        generator(before, seed=seed),
        generator(after, seed=seed + 1),
        position=CHANGE + width,  # so that under 2% of it is the new concept at CHANGE
        width=width,
        seed=seed,
    )
    return list(stream.take(LENGTH + 500))


def alarms_of(detector, values):
    alarms = []
    for index, value in enumerate(values.astype(float).tolist()):
        detector.update(value)
        if detector.drift_detected:
            alarms.append(index)
    return alarms


def retrain(detector, stream):
    """The accuracy of a tree that starts afresh at each alarm, and the alarms."""
    learner, right, alarms = tree.HoeffdingTreeClassifier(), 0, []
    # As `DriftRetrainingClassifier(train_in_background=False)` does, with one prediction fewer.
    for index, (x, y) in enumerate(stream):
        predicted = learner.predict_one(x)
        right += predicted == y
        if predicted is not None:
            detector.update(predicted != y)
            if detector.drift_detected:
                learner = learner.clone()
                alarms.append(index)
        learner.learn_one(x, y)
    return right / len(stream), alarms


def accuracy(learner, stream):
    right = 0
    for x, y in stream:
        right += learner.predict_one(x) == y
        learner.learn_one(x, y)
    return right / len(stream)


def summary(runs):
    """The first alarm from the change on finds it, and every other one is false."""
    firsts = [next((index for index in alarms if index >= CHANGE), None) for alarms in runs]
    delays = [index - CHANGE for index in firsts if index is not None]
    delay = f"{statistics.mean(delays):.0f}" if delays else "-"
    return f"{delay} / {len(runs) - len(delays)} / {sum(map(len, runs)) - len(delays)}"


def simulations(seeds):
    runs = collections.defaultdict(list)
    for seed, detector in itertools.product(seeds, DETECTORS):
        if detector == "KSWIN" and seed not in seeds[:2]:  # it takes a hundred times as long
            continue
        for name, values in simulate(seed).items():
            runs[name, detector].append(alarms_of(DETECTORS[detector](), values))
    print_table(
        f"Simulated streams of {LENGTH:,} values: {LEGEND}",
        ["Change", *(f"{d}, {len(runs[name, d])} runs" for d in DETECTORS)],
        [[name, *(summary(runs[name, d]) for d in DETECTORS)] for name in simulate(0)],
    )


def trees(seeds):
    detectors = DETECTORS | {"HDDM-A": drift.binary.HDDMA}  # like ours, it ignores a fall in errors
    detections, accuracies = [], []
    for name in CONCEPTS:
        streams = [drifting_stream(name, seed) for seed in seeds]
        results = [
            list(zip(*(retrain(make(), stream) for stream in streams), strict=True))
            for make in [*detectors.values(), drift.NoDrift]
        ]
        detections.append([name, *(summary(alarms) for _, alarms in results[:-1])])
        accuracies.append([name, *(f"{statistics.mean(scores):.1%}" for scores, _ in results)])
    title = f"A Hoeffding tree retrained at each alarm, {len(seeds)} runs"
    print_table(f"{title}: {LEGEND}", ["Stream", *detectors], detections)
    print_table(f"{title}: accuracy", ["Stream", *detectors, "no detector"], accuracies)


def forests(seed):
    ours = {"drift_detector": DriftDetector(), "warning_detector": DriftDetector(threshold=0.5)}
    rows = []
    for name in CONCEPTS:
        stream = drifting_stream(name, seed)
        learners = [forest.ARFClassifier(5, seed=seed, **detectors) for detectors in (ours, {})]
        rows.append([name, *(f"{accuracy(learner, stream):.1%}" for learner in learners)])
    title = "ARFClassifier of 5 trees, 1 run: accuracy"
    print_table(title, ["Stream", "streamhsmm", "ADWIN, its default"], rows)


def costs():
    streams, rows = simulate(0), []
    for label, name in ("0/1 errors", "errors, 5% to 20%"), ("real values", "deviation, doubled"):
        values = streams[name][:1000]
        contenders = {
            detector: lambda make=make, values=values: alarms_of(make(), values)
            for detector, make in DETECTORS.items()
        }
        times = best_times(contenders, rounds=3).values()
        rows.append([label, *(f"{seconds / len(values) * 1e6:.2f}" for seconds in times)])
    print_table("Microseconds an update", ["Stream", *DETECTORS], rows)


def main():
    # No constant was chosen on these seeds.
    simulations(range(1000, 1020))
    trees(range(1000, 1006, 2))
    forests(1000)
    costs()


if __name__ == "__main__":
    main()
