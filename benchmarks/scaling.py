"""Time and memory at ten times the rows, the keys and the channels."""

import functools
import os
import tracemalloc

import numpy as np

import streamhsmm as sh
from benchmarks.measure import best_times, print_table

MODES = {"Default": {}, "learn": {"learn": True}, "incidents": {"incidents": True}}
# Rows for each key, keys and channels, and which of them grows.
SIZES = {"Rows": (20_000, 1, 0), "Keys": (200, 100, 0), "Channels": (4000, 1, 4)}


def feed(rows, keys, channels):
    """Unit noise about one of three levels, which changes every 250 rows."""
    rng, shape = np.random.default_rng(0), (channels,) * (channels > 0)
    levels = rng.normal(0, 4, (3, *shape))[np.arange(rows * keys) // keys // 250 % 3]
    return np.arange(rows * keys) % keys, levels + rng.normal(size=levels.shape)


def follow(options, keys, values):
    fleet = sh.KeyedDetector(**options)
    fleet.update_many(keys, values)
    return fleet


def memory(run):
    """The peak, which holds the batch's results too, and the snapshots of all series."""
    tracemalloc.start()
    fleet, (_, peak) = run(), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak, sum(len(fleet.snapshot(key)) for key in fleet)


def main():
    os.environ["OMP_NUM_THREADS"] = "1"
    rows = []
    for mode, options in MODES.items():
        for place, (grown, small) in enumerate(SIZES.items()):
            large = [10 * n if i == place else n for i, n in enumerate(small)]
            runs = {
                i: functools.partial(follow, options, *feed(*n))
                for i, n in enumerate([small, large])
            }
            seconds = best_times(runs, rounds=3)
            before, after = (np.array([seconds[i], *memory(run)]) for i, run in runs.items())
            sizes = f"{grown}, {small[place]:,} to {large[place]:,}"
            rows.append((mode, sizes, *(f"{ratio:.1f}" for ratio in after / before)))
    print_table(
        "Times as much", ["Detector", "Ten times the", "Time", "Peak memory", "State"], rows
    )


if __name__ == "__main__":
    main()
