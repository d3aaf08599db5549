"""Unpack gzip, bz2, xz and zip as they are read."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from ..text import listed, quoted
from . import lines
from .lines import Source

MAX_RATIO = 1000
"""Of unpacked to packed bytes. Tables seldom reach 100, and gzip can barely pass this."""
FREE_BYTES = 64 << 20
"""What may be unpacked beyond that."""

ZIP = b"PK\x03\x04"

_STREAMS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda file: gzip.GzipFile(fileobj=file)),
    "bz2": (rb"BZh[1-9](1AY|\x17rE)", bz2.BZ2File),
    "xz": (rb"\xfd7zX", lzma.LZMAFile),
}
_DAMAGE = EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_NOT_DATA = re.compile(
    r"(^|/)(\.|__MACOSX|read.?me|licen[cs]e|metadat)|(/|\.(md|pdf|html?|xml|png|jpe?g))$", re.I
)


def unpacked(source: Source) -> Iterator[bytes]:
    """The source's own bytes, if it is not packed."""
    for name, (mark, unpack) in _STREAMS.items():
        if re.match(mark, source.head):
            return _pieces(name, lambda: unpack(source), lambda: source.count)  # noqa: B023
    return iter(source.read, b"")


def open_zip(file: Any) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(file)
    except (*_DAMAGE, NotImplementedError, ValueError):
        raise ValueError("the zip or xlsx data is damaged or cut short") from None


def unpacked_member(archive: zipfile.ZipFile, name: str | None) -> Iterator[bytes]:
    """The file of that name, or else the only one that could hold data."""
    members = [member for member in archive.infolist() if not member.is_dir()]
    if name is None:
        found = [member for member in members if not _NOT_DATA.search(member.filename)]
    else:
        found = [m for m in members if f"/{m.filename}".lower().endswith(f"/{name}".lower())]
    if len(found) != 1:
        names = listed([member.filename.rpartition("/")[2] for member in found or members])
        problem = f"no one file {quoted(name)}" if name else "not just one data file"
        raise ValueError(f"the archive holds {problem}, but {names}. Choose with --sheet")
    [member] = found
    if member.flag_bits & 1:
        raise ValueError("the archive is locked with a password: unpack it first")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile would unpack the other methods with no bound on memory.
        raise ValueError("the archive is not packed in zip's usual way: unpack it first")
    _check_size(member.file_size, member.compress_size)
    return _pieces("zip", lambda: archive.open(member), lambda: member.compress_size)


def _pieces(name: str, unpack: Callable[[], Any], packed: Callable[[], int]) -> Iterator[bytes]:
    """What exceeds the ratio is held back, so that a refusal comes before the work of reading."""
    size, held = 0, []
    try:
        with unpack() as stream:
            while piece := stream.read(lines.BLOCK_BYTES):
                size += len(piece)
                held.append(piece)
                if name != "gzip":
                    _check_size(size, packed())
                if name == "gzip" or size <= MAX_RATIO * packed():
                    yield from held
                    held.clear()
    except (*_DAMAGE, NotImplementedError):
        raise ValueError(f"the {name} data is damaged or cut short") from None
    yield from held


def _check_size(size: int, packed: int) -> None:
    if size > FREE_BYTES + MAX_RATIO * packed:
        raise ValueError(
            f"this unpacks to over {MAX_RATIO:,} times its size, which is the limit: "
            "if you trust it, unpack it first"
        )
