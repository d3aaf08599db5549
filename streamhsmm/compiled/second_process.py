"""Compile on another core. numba holds a lock as it compiles, so a thread would not do.

The other process hands nothing over, and only fills the cache. Whatever it fails to put there is
compiled here when it is needed.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numba

from streamhsmm.compiled import cores

_CALL = "import pkgutil, sys; pkgutil.resolve_name(sys.argv[1])()"
_PATIENCE = 60  # seconds, once this process has nothing else to do


@contextlib.contextmanager
def running(function: Callable[[], object]) -> Iterator[None]:
    """Call a module's function there while the block runs, and then wait for it."""
    if (process := _start(f"{function.__module__}:{function.__name__}")) is None:
        yield
        return
    try:
        yield
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_PATIENCE)
    finally:
        process.kill()
        process.wait()


def _start(name: str) -> "subprocess.Popen[bytes] | None":
    # In a frozen or an embedding program, the executable is that program.
    if cores.allowed() < 2 or not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    places = {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR),
    }
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _CALL, name],  # -P: import from this process's path alone
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | places,
        )
    except OSError:
        return None
