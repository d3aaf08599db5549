"""Compiled kernels on disk, each in one file that is named after its fingerprint.

This takes the place of numba's own cache, which misses changes to what a function calls, and runs
a damaged file without checking it. numba still writes and reads the contents.
"""

import contextlib
import functools
import hashlib
import logging
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs

from streamhsmm.compiled.fingerprint import fingerprint

_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):  # type: ignore[misc]
    """Numba asks this before it compiles, and tells it after. With no name, nothing is kept."""

    def __init__(self, name: str | None) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if file := self._file(context.codegen()):
            with contextlib.suppress(OSError, ImportError):  # no file, or a helper's module is gone
                if contents := file.read():
                    return CompileResult._rebuild(context, *contents)
        _explain_the_pause()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        holds_addresses = compiled.library.has_dynamic_globals or compiled.lifted
        if not holds_addresses and (file := self._file(compiled.codegen)):
            with contextlib.suppress(OSError):  # a full disk
                file.write(compiled._reduce())

    def is_awaited(self, codegen: Any) -> bool:
        """Whether there is a place for the kernel, with nothing in it yet."""
        file = self._file(codegen)
        return file is not None and not file.path.exists()

    def _file(self, codegen: Any) -> "_CheckedFile | None":
        if self._name and (folder := next(filter(_is_writable, _folders()), None)):
            machine = fingerprint(_VERSIONS, codegen.magic_tuple())[:12]
            return _CheckedFile(folder, f"{self._name}-{machine}.nbc")
        return None


class _CheckedFile(IndexDataCacheFile):  # type: ignore[misc]
    """One of numba's data files, with a checksum at its end. It needs no index."""

    def __init__(self, folder: Path, name: str) -> None:
        super().__init__(str(folder), name, None)
        self.path = folder / name

    def read(self) -> Any:
        """The contents, or None if the file is damaged."""
        data = self.path.read_bytes()
        intact = data[-_CHECKSUM_BYTES:] == self._checksum(data[:-_CHECKSUM_BYTES])
        return self._load_data(self.path.name) if intact else None

    def write(self, contents: Any) -> None:
        """Replace the file in one step."""
        self._save_data(self.path.name, contents)

    def _dump(self, contents: Any) -> bytes:
        data: bytes = super()._dump(contents)
        return data + self._checksum(data)

    def _checksum(self, data: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + data).digest()


def _folders() -> Iterator[Path]:
    """Where the cache may be, the best place first."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "streamhsmm")
    if Path(__file__).is_file():  # and not in an archive
        yield Path(__file__).with_name("__pycache__")
    home = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)
    if home.is_absolute():  # a user with no home is left with "~"
        yield home / "streamhsmm"
    # What is in the cache is run, so a folder that anyone else could have written is not used.
    with contextlib.suppress(OSError, AttributeError):  # Windows has no getuid
        folder = Path(tempfile.gettempdir(), f"streamhsmm-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            yield folder


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache  # so that it is said once
def _explain_the_pause() -> None:
    logging.getLogger("streamhsmm").warning(
        "streamhsmm: compiling for this machine, which may take a minute the first time"
    )
