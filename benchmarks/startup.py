"""`streamhsmm detect` on a small file, against importing numba and calling one cached function."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

from .measure import best_times, print_table

FLOOR = """
import numba

@numba.njit(cache=True)
def double(x):
    return 2 * x

double(1.0)
"""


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
        run = functools.partial(subprocess.run, stdout=subprocess.DEVNULL, check=True)
        # The first round fills the caches, and the best round counts.
        seconds = best_times({name: functools.partial(run, c) for name, c in commands.items()})
    least = seconds["numba and one cached function"]
    print_table(
        "Start-up with a warm cache (the aim for detect is a ratio of at most 2)",
        ["", "Seconds", "Ratio"],
        [(name, f"{time:.2f}", f"{time / least:.2f}") for name, time in seconds.items()],
    )


if __name__ == "__main__":
    main()
