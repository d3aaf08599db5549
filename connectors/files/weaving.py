"""Join columns of text into the lines of a CSV file."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.pointers import address_of, as_bytes, as_integers

KERNEL_AFTER = 50_000
"""Rows that Python joins before the kernel is loaded, which a small file never waits for."""

_COMMA, _LINE_FEED = b",\n"


class Cells(NamedTuple):
    """A column's cells in UTF-8, each followed by the byte `end`, which none of them holds."""

    text: bytes
    end: bytes


class Weaver:
    def __init__(self) -> None:
        self._rows = 0

    def lines(self, columns: Sequence[Cells], rows: int) -> str:
        """Each column must hold so many cells."""
        self._rows += rows
        if self._rows <= KERNEL_AFTER:
            cells = (text.split(end)[:-1] for text, end in columns)
            return b"\n".join([*map(b",".join, zip(*cells, strict=True)), b""]).decode()
        texts = [np.frombuffer(text, np.uint8) for text, _ in columns]
        cursors = np.array(list(map(address_of, texts)), np.int64)
        ends = np.array([ord(end) for _, end in columns], np.int64)
        lines = np.empty(sum(map(len, texts)), np.uint8)
        compile_kernel(weave)(*map(address_of, (cursors, ends, lines)), len(columns), rows)
        return str(lines.data, "utf-8")


def weave(cursors_at: int, ends_at: int, lines_at: int, columns: int, rows: int) -> None:
    cursors, ends, length = as_integers(cursors_at), as_integers(ends_at), 0
    for _ in range(rows):
        for column in range(columns):
            cell, end, out = as_bytes(cursors[column]), ends[column], as_bytes(lines_at + length)
            size = 0
            while cell[size] != end:
                out[size] = cell[size]
                size += 1
            out[size] = _COMMA if column + 1 < columns else _LINE_FEED
            cursors[column] += size + 1
            length += size + 1
