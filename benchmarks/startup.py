"""The wait for a first result, with a warm cache and with an empty one."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .measure import best_times, print_table

RELEASE = "9884425"
FLOOR = """
import numba

@numba.njit(cache=True)
def double(x):
    return 2 * x

double(1.0)
"""


def cold(feed, folder):
    """Each command compiles from nothing. The release comes from this clone's history."""
    root, old = Path(__file__).parents[1], folder / "release"
    old.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=root)
    subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)
    (old / "connectors").rename(old / "streamhsmm_connectors")

    def run(arguments, place):
        env = os.environ | {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
        command = [sys.executable, "-m", "streamhsmm_connectors", *arguments]
        subprocess.run(command, cwd=place, env=env, capture_output=True, check=True)
        for kernel in old.rglob("*.nbc"):
            kernel.unlink()

    commands = {
        "The first release's detect": (["detect", feed], old),
        "detect": (["detect", feed], root),
        "demo": (["demo"], root),
    }
    seconds = best_times({name: functools.partial(run, *c) for name, c in commands.items()}, 2)
    show("Start-up with an empty cache", seconds)


def show(title, seconds):
    first = next(iter(seconds.values()))
    rows = [(name, f"{time:.2f}", f"{time / first:.2f}") for name, time in seconds.items()]
    print_table(title, ["", "Seconds", "Ratio"], rows)


def main():
    with tempfile.TemporaryDirectory() as folder:
        floor, feed = Path(folder) / "floor.py", Path(folder) / "feed.csv"
        floor.write_text(FLOOR)
        rows = (f"2024-01-01 {i // 60:02}:{i % 60:02}:00,{i**3 % 1009}.5\n" for i in range(1000))
        feed.write_text("timestamp,value\n" + "".join(rows))
        command = [sys.executable, "-m", "streamhsmm_connectors"]
        commands = {
            "numba and one cached function": [sys.executable, floor],
            "detect, 1,000 rows": [*command, "detect", feed],
            "demo": [*command, "demo"],
            "detect --help": [*command, "detect", "--help"],
        }
        run = functools.partial(subprocess.run, capture_output=True, check=True)
        # The first round fills the caches, and the best round counts.
        seconds = best_times({name: functools.partial(run, c) for name, c in commands.items()})
        show("Start-up with a warm cache", seconds)
        cold(feed, Path(folder))


if __name__ == "__main__":
    main()
