"""Run kernels side by side, on the cores that this process may use.

Threads last for one call. So there is no pool to be left half alive by `fork`.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

# Spark, joblib and Dask set these in their workers, which share the machine.
_LIMITS = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"
_CGROUP = Path("/sys/fs/cgroup")


def allowed() -> int:
    """The least of the process's affinity, its container's quota and the usual variables."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    asked = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMITS)
    limits = [int(text) for text in asked if text.isdecimal()]
    return max(min(cores, _quota(_CGROUP) or cores, *limits), 1)


def side_by_side(kernels: Sequence[Callable[[], Result]]) -> list[Result]:
    """Call each on a thread of its own. None is still running when this returns or raises."""
    results: dict[int, Result] = {}
    waiting, running = list(enumerate(kernels)), [threading.Lock() for _ in kernels[1:]]

    def work() -> None:
        with contextlib.suppress(IndexError):  # nothing is left
            while True:
                place, kernel = waiting.pop()
                results[place] = kernel()

    def help_out(busy: "threading.Lock") -> None:
        with busy:
            work()

    try:
        with contextlib.suppress(RuntimeError):  # the system has no more threads to give
            for busy in running:
                threading.Thread(target=help_out, args=[busy], name="streamhsmm").start()
        work()
    finally:
        _finish(work, running)
    return [results[place] for place in range(len(kernels))]


def _finish(work: Callable[[], None], running: list["threading.Lock"]) -> None:
    """Kernels write to raw addresses, so even Ctrl-C must wait for them."""
    try:
        work()
        for busy in running:
            with busy:
                pass
    except KeyboardInterrupt:
        _finish(work, running)
        raise


@functools.cache
def _quota(cgroup: Path) -> int | None:
    for files in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            time, period = " ".join((cgroup / name).read_text() for name in files).split()
            return math.ceil(int(time) / int(period)) if int(time) > 0 else None
    return None
