"""Choose the columns of values, keys and times, from the user's options or from the first rows."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..text import listed, quoted
from . import dates
from .cells import KEY_WORDS, ROW_NUMBER_NAMES, TIME_WORDS, Kind, column_kind, folded, words_of
from .numbers import is_gap
from .table import CellError, Note, Options, Rows, numbered
from .times import Direction, read_counts

NONE = "none"
"""For --key and --time: use no column, however obvious."""

_JUDGED_CELLS = 2000


class Roles(NamedTuple):
    """Positions of columns."""

    values: list[int]
    key: int | None
    time: list[int]
    """None, one, or a date and a time of day."""
    time_kind: Kind


def choose_columns(names: Sequence[str], sample: Rows, options: Options, note: Note) -> Roles:
    survey = _Survey(names, sample)
    values = [at for text in options.columns for at in survey.find_several(text)]
    key = survey.find_optional(options.key, "--key")
    time = survey.find_optional(options.time, "--time")
    if len({*values, *key, *time}) < len(values + key + time):
        raise ValueError("a column is named twice among --column, --key and --time")
    survey.claim(values + key + time)
    survey.has_values = bool(values)

    # A column that is turned down with "none" is still found, lest it be taken for the values.
    named_keys = key or survey.named_keys()
    time = time or survey.claim(survey.time(named_keys))
    time += survey.claim(survey.clock_beside(time))
    if options.key is None:
        key = survey.key(named_keys, time)
        if key and len(set(sample.columns[key[0]])) > 1:
            note(f"each {quoted(names[key[0]])} is a series of its own (see --key)")
        if not key and (unused := survey.interleaved_text()) is not None:
            note(f"all rows are one series: use --key if {quoted(names[unused])} names several")
    survey.claim(named_keys + key)
    values = values or survey.values()
    if options.time is not None and not survey.find_optional(options.time, "--time"):
        time = []
    return Roles(values, key[0] if key else None, time, survey.kinds[time[0]] if time else Kind.GAP)


class _Survey:
    """The columns of a sample. Those that have no role yet are `free`."""

    def __init__(self, names: Sequence[str], sample: Rows) -> None:
        self.names, self.cells = names, sample.columns
        judged = min(max(_JUDGED_CELLS // len(names), 5), 50)
        self.kinds = [_kind(cells, judged) for cells in sample.columns]
        self.words = [words_of(name) for name in names]
        self.free = list(range(len(names)))
        self.has_header = list(names) != numbered(len(names))
        self.has_values = False

    def claim(self, columns: list[int]) -> list[int]:
        self.free = [at for at in self.free if at not in columns]
        return columns

    def find_optional(self, name: str | None, option: str) -> list[int]:
        if name is None or (name.lower() in (NONE, "") and not self._matches(NONE)):
            return []
        return [self._find(name, option)]

    def find_several(self, text: str) -> list[int]:
        """A name, names joined by commas, or a JSON field that holds a vector."""
        if not self._matches(text) and (vector := self._vector(text)):
            return vector
        names = [text] if self._matches(text) else text.split(",")
        return [self._find(name, "--column") for name in names]

    def named_keys(self) -> list[int]:
        """Columns with a name such as `host` or `sensor_id`, and cells that could be keys."""
        return [at for at in self.free if self._is_named_key(at)]

    def time(self, keys: list[int]) -> list[int]:
        dated = [at for at in self.free if self.kinds[at] is Kind.TIME]
        if dated:
            return [min(dated, key=lambda at: dates.is_clock(self.cells[at][0]))]
        counted = (at for at in self.free if at not in keys and self._is_counted_time(at, keys))
        others = len(set(self.free) - set(keys)) > 1 or self.has_values
        return list(itertools.islice(counted, 1)) if others else []

    def clock_beside(self, time: list[int]) -> list[int]:
        """The times of day that go with a column of dates."""
        if not time or self.kinds[time[0]] is not Kind.TIME or ":" in self.cells[time[0]][0]:
            return []
        beside = (at for at in (time[0] + 1, time[0] - 1) if at in self.free)
        return [at for at in beside if dates.is_clock(self.cells[at][0])][:1]

    def key(self, named: list[int], time: list[int]) -> list[int]:
        """A column with a key's name, or else one that tells apart rows that share a time."""
        times = list(zip(*(self.cells[at] for at in time), strict=True))
        distinct = len(set(times))
        varied = [at for at in named if len(set(self.cells[at])) > 1]
        if not varied and distinct < 0.75 * len(times):
            varied = [
                at
                for at in self.free
                if self.kinds[at] is Kind.TEXT
                and len(set(self.cells[at])) < len(times)
                and len(set(zip(times, self.cells[at], strict=True))) > 0.98 * len(times)
            ]
        if len(varied) > 1:
            raise ValueError(
                f"several columns could name the series: {self._listed(varied)}. "
                "Choose with --key NAME, or --key none"
            )
        return varied or named[:1]

    def interleaved_text(self) -> int | None:
        """A column that may hold keys: a few words that take turns, or too few rows to tell."""
        for at in self.free:
            cells = self.cells[at]
            turns = sum(a != b for a, b in itertools.pairwise(cells))
            takes_turns = 2 * len(set(cells)) <= len(cells) < 2 * turns
            if self.kinds[at] is Kind.TEXT and (takes_turns or len(cells) < 4):
                return at if self._leaves_values([at]) else None
        return None

    def values(self) -> list[int]:
        numeric = [at for at in self.free if self.kinds[at] is Kind.NUMBER]
        found = [at for at in numeric if not self._is_row_number(at)]
        empty = [at for at in self.free if self.kinds[at] is Kind.GAP and self.names[at]]
        if (vector := self._vector("value")) and set(found) <= set(vector) <= set(self.free):
            return vector
        # Reading a column of text will name the cell that is no number.
        text = [at for at in self.free if self.kinds[at] is Kind.TEXT]
        named = [at for at in empty + text if self.words[at] == ["value"]]
        found = found or named or empty or text or self.free
        if len(found) == 1:
            return found
        if not set(found) & {*numeric, *empty}:
            raise ValueError(
                f"no column holds numbers: there are {listed(self.names)} (see --column)"
            )
        hint = "" if self.has_header else ", or say --decimal comma if that is what the commas are"
        raise ValueError(
            f"several columns could hold the values: {self._listed(found)}. "
            f"Choose with --column{hint if len(self.names) == 2 else ''}"
        )

    def _find(self, name: str, option: str) -> int:
        found = self._matches(name)
        if len(found) > 1:
            numbers = " and ".join(str(at + 1) for at in found[:12])
            raise ValueError(f"{quoted(name)} names columns {numbers}: give {option} a number")
        if found:
            return found[0]
        if name.strip() in numbered(len(self.names)):
            return int(name) - 1
        raise ValueError(f"{option}: no column {quoted(name)} among {listed(self.names)}")

    def _matches(self, name: str) -> list[int]:
        exact = [at for at, own in enumerate(self.names) if own == name.strip()]
        if exact or not folded(name):
            return exact
        return [at for at, own in enumerate(self.names) if folded(own) == folded(name)]

    def _vector(self, field: str) -> list[int]:
        pattern = re.compile(rf"{re.escape(field)}\.\d+")
        return [at for at, name in enumerate(self.names) if pattern.fullmatch(name)]

    def _listed(self, columns: list[int]) -> str:
        return listed([self.names[at] or str(at + 1) for at in columns])

    def _leaves_values(self, taken: list[int]) -> bool:
        others = (self.kinds[at] for at in self.free if at not in taken)
        return self.has_values or any(kind in (Kind.NUMBER, Kind.GAP) for kind in others)

    def _is_named_key(self, at: int) -> bool:
        words, cells = self.words[at], self.cells[at]
        subject = words[:-1] if words[-1:] in (["id"], ["name"]) else words
        if not words or self.kinds[at] is Kind.TIME or not self._leaves_values([at]):
            return False
        if words == ["key"]:
            return True
        repeats = 2 * len(set(cells)) <= len(cells)
        if self.kinds[at] is Kind.NUMBER:  # `sensor` may be a reading, but `sensor_id` is not
            whole = all(cell.strip().isdecimal() for cell in cells)
            if not whole or (subject == words and not repeats):
                return False
        if len(subject) == 1 and subject[0] in KEY_WORDS:
            return self.kinds[at] is not Kind.GAP
        return subject != words and repeats and self.kinds[at] is not Kind.GAP

    def _is_counted_time(self, at: int, keys: list[int]) -> bool:
        """Numbers that are named or sized like times, and move one way as no measure would."""
        words = self.words[at]
        try:
            counts = read_counts(self.cells[at]).moments
        except CellError as error:
            counts = read_counts(self.cells[at][: error.position]).moments
        if not counts or counts[0] is None:
            return False
        is_named = bool(TIME_WORDS.intersection(words)) or words[-1:] == ["at"]
        is_epoch = at == 0 and dates.epoch_unit(counts[0]) is not None
        if not (is_named or (is_epoch and not self.has_header)):
            return False
        if words == ["timestamp"]:
            return True
        direction = Direction()
        falls = len(direction.falls(counts, self.cells[keys[0]] if keys else None))
        if len(counts) < 5 and len(words) > 1:  # too few to tell `time_s` from `wait_time`
            return words[0] in TIME_WORDS or dates.epoch_unit(counts[0]) is not None
        return 9 * min(falls, direction.rises) <= max(falls, direction.rises)

    def _is_row_number(self, at: int) -> bool:
        name, cells = " ".join(self.words[at]), [cell.strip() for cell in self.cells[at][:50]]
        if at == 0 and name in ("", "unnamed 0"):
            return True
        if (at and not self.has_header) or not all(
            cell.isdecimal() and len(cell) < 20 for cell in cells
        ):
            return False
        if name == "index" and cells[0] == "0":
            return True
        numbers = [int(cell) for cell in cells]
        counts = {b - a for a, b in itertools.pairwise(numbers)} in (set(), {1}, {-1})
        return counts and (name in ROW_NUMBER_NAMES or (not self.has_header and len(cells) >= 10))


def _kind(cells: Sequence[str], judged: int) -> Kind:
    """From the first cells that are not gaps."""
    return column_kind(itertools.islice(itertools.filterfalse(is_gap, cells), judged))
