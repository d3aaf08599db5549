"""Compile kernels on first use, and keep them in numba's disk cache."""

import functools
import hashlib
import logging
import os
import stat
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent
_lock = threading.RLock()


def inline(function: Function) -> Function:
    """Let kernels call `function`, and compile it into each of them."""
    register_jitable(forceinline=True, error_model="numpy")(function)
    return function


def shared(function: Function) -> Function:
    """Let kernels call `function`, which is too long to be compiled into each caller."""
    register_jitable(forceinline=False, error_model="numpy")(function)
    return function


@functools.cache
def compile_kernel(function: Function) -> Function:
    """Compile a function of integers and addresses, to be called from Python without the GIL."""

    def build(cache: bool) -> Any:
        kernel = numba.njit(cache=cache, nogil=True, error_model="numpy")(function)
        # What `compile` returns skips the dispatch on argument types.
        return kernel.compile(_arguments(function))

    kernel: Function = _cached(build, function, function.__name__)
    return kernel


def compile_callback(function: Callable[..., None], owner: type) -> Any:
    """Compile a closure over `owner`'s hooks. Kernels call the result through its `address`."""

    def build(cache: bool) -> Any:
        return numba.cfunc(numba.void(*_arguments(function)), cache=cache, error_model="numpy")(
            function
        )

    source = getattr(sys.modules[owner.__module__], "__file__", None)
    if source is None or not Path(source).is_file():
        return build(False)
    return _cached(build, function, f"{owner.__name__}_{function.__name__}_{_digest(Path(source))}")


def _arguments(function: Callable[..., Any]) -> tuple[Any, ...]:
    return (numba.int64,) * function.__code__.co_argcount


def _cached(build: Callable[[bool], Any], function: Callable[..., Any], name: str) -> Any:
    with _lock, event.install_listener("numba:compile", _NOTICE):
        # numba names cache files after the function and misses edits to its callees. A name that
        # holds a digest of the sources mends that, and keeps closures out of each other's files.
        function.__qualname__ = f"{name}_{_digest(*sorted(_PACKAGE.rglob('*.py')))}"
        try:
            return build(True)
        except OSError:  # a full disk
            return build(False)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
        with _temporary_cache() as usable:
            return build(usable)


@functools.cache
def _digest(*sources: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


@contextmanager
def _temporary_cache() -> Iterator[bool]:
    """Point numba at a private temporary folder, if there can be one.

    This serves a read-only install with no writable home. numba runs what it finds in its cache,
    so a folder that anyone else could have written is not used.
    """
    try:
        folder = Path(tempfile.gettempdir()) / f"streamhsmm-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        private = found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700
    except (OSError, AttributeError):  # Windows has no getuid
        private = False
    if not (private and os.access(folder, os.W_OK)):
        yield False
        return
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield True
    finally:
        numba.config.CACHE_DIR = previous


class _Notice(event.Listener):  # type: ignore[misc]
    """Explains the pause, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, _: object) -> None:
        if not self.given:
            self.given = True
            logging.getLogger("streamhsmm").warning(
                "streamhsmm: compiling for this machine, which takes a few seconds the first time"
            )

    def on_end(self, _: object) -> None:
        """Nothing is left to say."""


_NOTICE = _Notice()
