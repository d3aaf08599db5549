"""`streamhsmm detect` on a big file, against `pandas.read_csv` and `update_many`.

Each contender is a process of its own, so start-up counts on both sides. The peer writes nothing.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from .measure import best_times, print_table

PEER = "streamhsmm.Detector().update_many(pandas.read_csv(sys.argv[1])['value'].to_numpy())"
DETECT = "assert streamhsmm_connectors.cli.main(['detect', *sys.argv[1:]]) == 0"
# Unlike getrusage, this leaves out the memory of the process that started the contender.
PEAK = "sys.stderr.write(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
OUTPUTS = {
    "alarms": ["--emit", "alarms"],
    "all, table": [],
    "all, CSV": ["--format", "csv"],
    "all, JSON Lines": ["--format", "jsonl"],
}
FILES = {"timestamp,value": ["timestamp", "value"], "value": ["value"]}


def write_feed(path, rows, columns):
    rng = np.random.default_rng(0)
    levels = np.repeat(rng.normal(100, 5, rows // 5000 + 1), 5000)[:rows]
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(rows)
    frame = pd.DataFrame({"timestamp": times, "value": (levels + rng.normal(size=rows)).round(4)})
    frame[columns].to_csv(path, index=False)


def run(peaks, name, imports, statement, *arguments):
    code = f"import sys, {imports}; {statement}; {PEAK if sys.platform == 'linux' else ''}"
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=True)
    peaks[name] = f"{int(done.stderr.split()[-1]) >> 10} MB" if sys.platform == "linux" else "?"


def compare(path, rounds):
    peaks = {}
    commands = {"pandas + update_many": ("pandas, streamhsmm", PEER, path)}
    for name, options in OUTPUTS.items():
        commands[f"detect: {name}"] = "streamhsmm_connectors.cli", DETECT, path, *options
    contenders = {name: functools.partial(run, peaks, name, *c) for name, c in commands.items()}
    seconds = best_times(contenders, rounds)
    peer = seconds["pandas + update_many"]
    return [(name, f"{s:.1f}", f"{s / peer:.2f}", peaks[name]) for name, s in seconds.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "feed.csv"
        write_feed(path, 100_000, ["value"])
        run({}, "warm the cache", "streamhsmm_connectors.cli", DETECT, path)
        for name, columns in FILES.items():
            write_feed(path, arguments.rows, columns)
            print_table(
                f"{arguments.rows:,} rows of {name}",
                ["", "Seconds", "Ratio", "Peak memory"],
                compare(path, arguments.rounds),
            )


if __name__ == "__main__":
    main()
