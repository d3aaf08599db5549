"""The columns of a table's first rows: what each seems to hold, and which one a name means."""

import itertools
import re
from collections.abc import Collection, Sequence

from ..text import listed, quoted
from .cells import Kind, column_kind, words_of
from .numbers import is_gap, unit_of
from .records import entries, matching
from .table import Rows, Table, numbered

NONE = "none"
"""For --key and --time: use no column, however obvious."""

_JUDGED_CELLS = 2000
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")


class Survey:
    """Columns that have no role yet are `free`."""

    def __init__(self, table: Table, sample: Rows, missing: set[str], has_values: bool) -> None:
        self.table, self.names, self.cells = table, table.names, sample.columns
        self.count = len(sample)
        judged = min(max(_JUDGED_CELLS // len(self.names), 5), 50)
        self.kinds = [_kind(cells, judged, missing) for cells in self.cells]
        self.words = [words_of(name) for name in self.names]
        self.free = list(range(len(self.names)))
        self.has_header = list(self.names[:2]) != numbered(len(self.names))[:2]
        self.has_values = has_values

    def claim(self, columns: list[int]) -> list[int]:
        self.free = [at for at in self.free if at not in columns]
        return columns

    def find(self, text: str | None, option: str) -> list[int]:
        """A name, names joined by commas, or a JSON field that holds a vector."""
        if text is None:
            return []
        if not matching(self.names, text) and (vector := entries(self.names, text)):
            return vector
        if self._matches(text):
            return [self._find_one(text, option)]
        if option != "--column" and text.lower() in (NONE, ""):
            return []
        return [self._find_one(name, option) for name in text.split(",")]

    def varies(self, at: int) -> bool:
        return len(set(self.cells[at])) > 1

    def leaves_values(self, taken: Collection[int]) -> bool:
        others = (self.kinds[at] for at in self.free if at not in taken)
        return self.has_values or any(kind in (Kind.NUMBER, Kind.GAP) for kind in others)

    def listed(self, columns: Sequence[int]) -> str:
        return listed([self.names[at] or str(at + 1) for at in columns])

    def _find_one(self, name: str, option: str) -> int:
        found = self._matches(name)
        if len({self.names[at] for at in found}) > 1:
            raise ValueError(f"{option}: {quoted(name)} could be any of {self.listed(found)}")
        if len(found) > 1:
            numbers = " and ".join(str(at + 1) for at in found[:12])
            raise ValueError(f"{quoted(name)} names columns {numbers}: give {option} a number")
        if found:
            return found[0]
        if name.strip() in numbered(len(self.names)):
            return int(name) - 1
        hint = "" if self.has_header or self.table.is_document else " (see --header-row)"
        raise ValueError(f"{option}: no column {quoted(name)} among {listed(self.names)}{hint}")

    def _matches(self, name: str) -> list[int]:
        """By its own name, or else by another, or else without a unit in brackets."""
        if (found := matching(self.names, name)) or name.strip() in numbered(len(self.names)):
            return found
        others = [(at, alias) for at, aliases in enumerate(self.table.aliases) for alias in aliases]
        others += [(at, _UNIT.sub("", own)) for at, own in enumerate(self.names)]
        return sorted({others[at][0] for at in matching([alias for _, alias in others], name)})


def _kind(cells: Sequence[str], judged: int, missing: set[str]) -> Kind:
    """From the first cells that are not gaps. Any word that all of them end in is a unit."""
    present = (cell for cell in cells if not (is_gap(cell) or cell.strip().lower() in missing))
    first = list(itertools.islice(present, judged))
    kind = column_kind(first)
    if kind is Kind.TEXT and len(set(first)) > 2 and len(units := set(map(unit_of, first))) == 1:
        return Kind.NUMBER if units != {""} else kind
    return kind
