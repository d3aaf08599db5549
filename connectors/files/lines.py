"""From bytes to whole lines of text, whatever the encoding and line ends."""

import codecs
import io
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

from .table import Note

BLOCK_BYTES = 1 << 19
MAX_LINE = 1 << 20

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = (
    "this is not text, Parquet or xlsx, nor text in gzip, bz2, xz or zip: unpack it, or save CSV"
)


class Block(NamedTuple):
    """Lines that each end in a line feed, and the number of the first."""

    line: int
    text: str

    def numbered_lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.text.split("\n")[:-1], self.line)


class Source(io.RawIOBase):
    """A binary stream whose first bytes are known. A read never waits once it has something."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self.stream = stream
        self.head = stream.read1(BLOCK_BYTES)
        # Four bytes tell the formats apart, but a live "5\n" must not wait for more.
        while 0 < len(self.head) < 4 and not self.head.endswith((b"\n", b"\r")):
            if not (more := stream.read1(BLOCK_BYTES)):
                break
            self.head += more
        self._unread = self.head
        self.count = 0
        """Of the bytes that have been read."""

    def read(self, size: int = -1) -> bytes:
        size = BLOCK_BYTES if size < 0 else size
        data, self._unread = self._unread[:size], self._unread[size:]
        data = data or self.stream.read1(size)
        self.count += len(data)
        return data

    def whole(self, cleanup: ExitStack) -> Any:
        """For formats that keep their index at the end. A pipe is copied to disk first."""
        if self.stream.seekable():
            return self.stream
        copy = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(self, copy)
        return copy


def read_text(data: Iterator[bytes], encoding: str | None, note: Note) -> Iterator[str]:
    """Pieces of text, as soon as they arrive, in which each line ends in a line feed."""
    line, after_return = 1, False
    try:
        for text in filter(None, _decode(data, encoding, note)):
            if after_return:  # a CR LF that was cut in two
                text = text.removeprefix("\n")
            after_return = text.endswith("\r")
            if "\r" in text:
                text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            yield text.replace("\ufeff", "")
            line += text.count("\n")
    except UnicodeError as error:
        name = encoding or getattr(error, "encoding", "Unicode")
        name = "UTF-8 or Windows-1252" if name == "charmap" else name
        raise ValueError(
            f"line {line} is not {name} text: name its code page with --encoding, "
            "such as shift_jis, gbk or cp1251"
        ) from None


def read_blocks(pieces: Iterator[str]) -> Iterator[Block]:
    """Each line is given as soon as its end has arrived."""
    line, unfinished = 1, ""
    for text in pieces:
        if len(unfinished) + len(text.partition("\n")[0]) > MAX_LINE:
            raise ValueError(f"line {line} is longer than the limit of {MAX_LINE:,} characters")
        text = unfinished + text
        end = text.rfind("\n") + 1
        text, unfinished = text[:end], text[end:]
        if text:
            yield Block(line, text)
            line += text.count("\n")
    if unfinished := unfinished.rstrip("\x1a"):  # the end-of-file mark of DOS
        yield Block(line, unfinished + "\n")


def _decode(pieces: Iterator[bytes], encoding: str | None, note: Note) -> Iterator[str]:
    """Text that has been plain ASCII and then fails as UTF-8 is taken for Windows-1252."""
    data = next(pieces, b"")
    declared = _marked_encoding(data) or encoding
    decoder: Any = codecs.getincrementaldecoder(declared or "utf-8")()
    undecided = declared is None
    while True:
        state = decoder.getstate()
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeDecodeError as error:
            good = data[: max(len(data) - len(error.object) + error.start, 0)]
            if undecided and good.isascii():
                note("the text is not UTF-8, and is read as Windows-1252 (see --encoding)")
                decoder, undecided = codecs.getincrementaldecoder("cp1252")(), False
                data = state[0] + data
                continue
            decoder.setstate(state)
            yield decoder.decode(good)
            raise
        undecided = undecided and text.isascii()
        yield text
        if not data:
            return
        data = next(pieces, b"")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # UTF-16 with no mark: digits and line ends leave every other byte zero.
    even, odd = head[:1000:2], head[1:1000:2]
    for high, low, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    if b"\0" in head[:1000] or head.startswith((b"\x28\xb5\x2f\xfd", b"%PDF")):  # or zstd
        raise ValueError(_NOT_TEXT)
    return None
