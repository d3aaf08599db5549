"""Join columns of text into rows, with no Python code run for each cell."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.pointers import address_of, as_integers, skip
from streamhsmm.compiled.texts import SPAN, copy_span

KERNEL_AFTER = 50_000
"""Rows that a process joins in Python, so that a small job never waits for the kernel."""

_woven = 0


class Cells(NamedTuple):
    """A column in UTF-8. Each cell is followed by the byte `end`, which none of them holds."""

    text: bytes
    end: bytes
    rows: int

    @classmethod
    def of_numbers(cls, numbers: NDArray[Any], otherwise: bytes = b"") -> Self:
        """In the fewest digits that read back the same. `otherwise` is for those not finite."""
        text = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
        text = text.replace(b"null", otherwise) if b"n" in text else text
        return cls(text[1:-1] + b"," if len(numbers) else b"", b",", len(numbers))

    @classmethod
    def of_texts(cls, texts: Sequence[str]) -> Self:
        return cls(("\n".join(texts) + "\n").encode() if texts else b"", b"\n", len(texts))

    @classmethod
    def sparse(cls, rows: int, positions: Sequence[int], texts: Sequence[bytes]) -> Self:
        """Empty but at the sorted `positions`. Texts at the same one run together."""
        pieces = zip([b"", *texts], [0, *positions], [*positions, rows], strict=True)
        return cls(
            b"".join(text + bytes(stop - start) for text, start, stop in pieces), b"\0", rows
        )

    @classmethod
    def of_spaces(cls, counts: NDArray[np.intp]) -> Self:
        codes = np.full(counts.sum() + len(counts), ord(" "), np.uint8)
        codes[(counts + 1).cumsum() - 1] = 0
        return cls(codes.tobytes(), b"\0", len(counts))

    def split(self) -> list[bytes]:
        return self.text.split(self.end)[:-1]

    def sizes(self) -> NDArray[np.intp]:
        """Of each cell, in bytes."""
        ends = np.flatnonzero(np.frombuffer(self.end + self.text, np.uint8) == ord(self.end))
        return ends[1:] - ends[:-1] - 1


Part = Cells | bytes
"""Plain bytes are the same in every row, and hold no zero."""


def woven(parts: Sequence[Part]) -> memoryview:
    r"""Each row's parts side by side, and one row after another.

    >>> numbers = Cells.of_numbers(np.array([0.5, np.inf]))
    >>> bytes(woven([Cells.of_texts("ab"), b"=", numbers, b"\n"]))
    b'a=0.5\nb=\n'
    """
    global _woven
    (rows,) = {part.rows for part in parts if isinstance(part, Cells)}
    _woven += rows
    if _woven <= KERNEL_AFTER:
        cells = ([part] * rows if isinstance(part, bytes) else part.split() for part in parts)
        return memoryview(b"".join(map(b"".join, zip(*cells, strict=True))))
    columns: list[Any] = []
    filled = (part for part in parts if isinstance(part, bytes) or len(part.text) > rows)
    for kind, alike in itertools.groupby(filled, type):
        run: list[Any] = list(alike)
        columns += [Cells(b"".join([*run, b"\0"]), b"\0", 1)] if kind is bytes else run
    source = np.frombuffer(b"".join([*(each.text for each in columns), bytes(SPAN)]), np.uint8)
    strands, start, size = [], address_of(source), 0
    for text, end, count in columns:
        strands.append((start, ord(end), count == rows))
        size += (len(text) - count) * (1 if count == rows else rows)
        start += len(text)
    table, whole = np.array(strands, np.int64), np.empty(size + SPAN, np.uint8)
    compile_kernel(weave)(address_of(table), len(columns), rows, address_of(whole))
    return whole[:size].data


def woven_text(parts: Sequence[Part]) -> str:
    return str(woven(parts), "utf-8")


def weave(table_at: int, parts: int, rows: int, out_at: int) -> None:
    """For each part, the table has its next cell's address, its end byte, and 1 if it moves on.

    This copies whole spans, so both buffers need one to spare.
    """
    for _ in range(rows):
        for part in range(parts):
            strand = skip(as_integers(table_at), 3 * part)
            size, place = 0, SPAN
            while place == SPAN:
                place = copy_span(strand[0] + size, out_at + size, strand[1])
                size += place
            strand[0] += strand[2] * (size + 1)
            out_at += size
