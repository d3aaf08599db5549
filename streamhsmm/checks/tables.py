"""Plain tables, for summaries that are printed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np


def printable(name: str) -> str:
    return name if name.isprintable() else ascii(name)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def levels(values: Any, spreads: Any) -> str:
    """With enough digits to show a change of a fraction of the spread."""
    texts = []
    for value, spread in zip(np.ravel(values), np.ravel(spreads), strict=True):
        extra = math.log10(abs(value) / spread) if abs(value) > spread > 0 else 0
        texts.append("-" if math.isnan(value) else f"{value:.{min(3 + math.ceil(extra), 12)}g}")
    return " ".join(texts)
