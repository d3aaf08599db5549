"""Choose the columns that tell the series of a long table apart."""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence

from . import dates
from .cells import KEY_WORDS, TIME_WORDS, Kind
from .numbers import read_plain
from .order import Direction
from .survey import Survey
from .table import WARNING
from .time_columns import PART_WORDS

_MOST_NAMED, _MOST_CANDIDATES, _MOST_COLUMNS = 32, 8, 3  # which bound the search
# These name a series only where their cells keep changing. Elsewhere they label stretches of one.
_LOOSE_KEY_WORDS = frozenset({"tag", "tagname", "parameter", "measurement", "field", "signal"})
_CALENDAR_WORDS = (TIME_WORDS | PART_WORDS | {"weekday", "dow", "interval", "slot"}) - {"tag"}


def named_keys(survey: Survey, values: list[int]) -> list[int]:
    """Columns with a name such as `host` or `sensor_id` whose cells could be keys, or else tags."""
    named, tags = [at for at in survey.free if _is_named(survey, at)], survey.table.tags
    could_be_values = tags.intersection(values) or not survey.leaves_values(tags)
    if could_be_values or not tags.issuperset(named):
        return named
    return [at for at in survey.free if at in tags]


def doubt_of_one_series(survey: Survey, values: int) -> str | None:
    """What to say of a column that may hold keys, when all rows are taken for one series."""
    doubts = []
    for at in survey.free:
        is_text = survey.kinds[at] is Kind.TEXT and at not in survey.table.labels
        doubt = f"all rows are one series: use --key if {survey.listed([at])} names several"
        is_mixed = _changes_often(survey, at) and not _is_calendar(survey, at)
        if is_mixed and (
            (is_text and _takes_turns(survey, at)) or _parts_levels(survey, at, values)
        ):
            return WARNING + doubt
        if is_text and (is_mixed or survey.count < 4):
            doubts.append(doubt)
    return next(iter(doubts), None)


class KeyFinder:
    """`times` are the sample's as written, and `moments` the same as numbers. Both may be empty."""

    def __init__(
        self, survey: Survey, times: Sequence[str], moments: Sequence[float | None]
    ) -> None:
        self._survey, self._moments = survey, moments
        pairs = itertools.zip_longest(times, moments)  # a bare time of day comes again each day
        self._times = [time if moment is None else moment for time, moment in pairs]

    def choose(self, named: list[int], is_live: bool) -> list[int]:
        """The named columns that vary, and any others that the times show to be needed."""
        survey = self._survey
        key = self._fewest([at for at in named if survey.varies(at)][:_MOST_NAMED])
        if self._times:
            if self._repeats(key) > 0.25:
                key += self._making_unique(key)
            key += self._restarting(key) or self._polled(key)
        if len(key) > 1 and self._times and not set(key) <= survey.table.tags:
            self._check_all_are_needed(key, named)
        if is_live and survey.count < 100 and survey.table.tags.issuperset(named):
            key = list({*key, *named})  # any tag may yet vary
        plain = [at for at in named if _is_named(survey, at)]
        return sorted(key) or plain[:1]

    def _fewest(self, columns: list[int]) -> list[int]:
        """Without those that follow from the others, as a host's site does."""
        for at in sorted(columns, key=lambda at: (self._survey.kinds[at] is Kind.TEXT, -at)):
            others = [other for other in columns if other != at]
            if self._count(others) == self._count(columns):
                columns = others
        return columns

    def _check_all_are_needed(self, key: list[int], named: list[int]) -> None:
        if set(key) <= set(named) and any(self._repeats([at]) == 0 for at in key):
            raise ValueError(
                f"several columns could name the series: {self._survey.listed(key)}. "
                "Choose with --key NAME, several names, or none"
            )

    def _making_unique(self, key: list[int]) -> list[int]:
        """The fewest columns that tell apart the rows of one time."""
        survey, times = self._survey, len(set(self._times))

        def fits(columns: list[int]) -> bool:
            # Measures tell rows apart too, but do not come back at every time as keys do.
            is_grid = self._count(key + columns) * times <= 2 * survey.count and times > 2
            is_text = all(survey.kinds[at] is Kind.TEXT for at in columns)
            return (is_grid or is_text) and self._repeats(key + columns) < 0.02

        candidates = self._candidates(key)
        for size in range(1, _MOST_COLUMNS + 1):
            for columns in map(list, itertools.combinations(candidates, size)):
                if survey.leaves_values(key + columns) and fits(columns):
                    return columns
        return []

    def _restarting(self, key: list[int]) -> list[int]:
        """A column at whose every change time starts again, over the same stretch."""
        if self._runs_one_way(key):
            return []
        for at in self._candidates(key):
            if 5 * self._count([*key, at]) <= self._survey.count and self._runs_one_way([*key, at]):
                spans = self._spans([*key, at])
                if 2 * (sum(spans) - sum(self._spans(key))) >= statistics.median_low(spans) > 0:
                    return [at]
        return []

    def _polled(self, key: list[int]) -> list[int]:
        """Cells that take turns, in bursts that are short beside the wait between them."""
        for at in self._candidates(key):
            if _takes_turns(self._survey, at):
                steps, own = self._steps(key), self._steps([*key, at])
                series = self._count([*key, at]) / self._count(key)
                if own and 4 * series * steps[len(steps) // 4] < own[len(own) // 4]:
                    return [at]
        return []

    def _candidates(self, key: list[int]) -> list[int]:
        """Text before numbers, and then those with the fewest different cells."""
        survey, found = self._survey, []
        for at in survey.free:
            kind, cells = survey.kinds[at], set(survey.cells[at])
            fits = kind in (Kind.TEXT, Kind.NUMBER) and 1 < len(cells) < survey.count
            if (
                fits
                and at not in key
                and not _is_calendar(survey, at)
                and survey.leaves_values([*key, at])
            ):
                found.append((kind is Kind.NUMBER, len(cells), at))
        return [at for _, _, at in sorted(found)[:_MOST_CANDIDATES]]

    def _keys(self, columns: list[int]) -> list[tuple[str, ...]]:
        cells = [self._survey.cells[at] for at in columns]
        return list(zip(*cells, strict=True)) if cells else [()] * self._survey.count

    def _count(self, columns: list[int]) -> int:
        return len(set(self._keys(columns)))

    def _repeats(self, columns: list[int]) -> float:
        """The share of rows whose time has already come in their series."""
        rows = set(zip(self._times, self._keys(columns), strict=True))
        return 1 - len(rows) / self._survey.count

    def _runs_one_way(self, columns: list[int]) -> bool:
        direction = Direction()
        return not (direction.falls(self._moments, self._keys(columns)) and direction.rises)

    def _series(self, columns: list[int]) -> list[list[float]]:
        series = defaultdict(list)
        for key, moment in zip(self._keys(columns), self._moments, strict=False):
            if moment is not None:
                series[key].append(moment)
        return list(series.values())

    def _spans(self, columns: list[int]) -> list[float]:
        return [max(moments) - min(moments) for moments in self._series(columns)]

    def _steps(self, columns: list[int]) -> list[float]:
        series = self._series(columns)
        return sorted(abs(b - a) for moments in series for a, b in itertools.pairwise(moments))


def _is_named(survey: Survey, at: int) -> bool:
    words, cells, kind = survey.words[at], survey.cells[at], survey.kinds[at]
    subject = words[:-1] if words[-1:] in (["id"], ["name"]) else words
    if not words or kind is Kind.TIME or not survey.leaves_values([at]):
        return False
    if words == ["key"]:  # but some name a bucket of time by its start, in milliseconds
        return not all(cell.endswith("000") and dates.moment(cell) for cell in cells)
    repeats = 2 * len(set(cells)) <= len(cells)
    if kind is Kind.NUMBER:  # `sensor` may be a reading, but `sensor_id` is not
        whole = all(cell.strip().isdecimal() for cell in cells)
        if not whole or (subject == words and not repeats):
            return False
    if len(subject) == 1 and subject[0] in KEY_WORDS:
        return kind is not Kind.GAP
    if len(subject) == 1 and subject[0] in _LOOSE_KEY_WORDS and kind is Kind.TEXT:
        return _changes_often(survey, at) or (subject != words and repeats)
    return subject != words and repeats and kind is not Kind.GAP and at not in survey.table.labels


def _is_calendar(survey: Survey, at: int) -> bool:
    """Whether the column is a part of the time, such as an hour or a weekday."""
    words = survey.words[at]
    has_digits = any(map(str.isdigit, max(survey.cells[at])))
    return bool(_CALENDAR_WORDS.intersection(words if has_digits else words[:1]))


def _changes_often(survey: Survey, at: int) -> bool:
    cells = survey.cells[at]
    turns = sum(a != b for a, b in itertools.pairwise(cells))
    return 2 * len(set(cells)) <= len(cells) < 3 * turns


def _takes_turns(survey: Survey, at: int) -> bool:
    """Whether a few cells come round in the same order, as the series of a poll do."""
    cells = survey.cells[at]
    period = len(set(cells))
    again = sum(a == b for a, b in zip(cells, cells[period:], strict=False))
    return 1 < period <= len(cells) / 5 and again > 0.9 * (len(cells) - period)


def _parts_levels(survey: Survey, at: int, values: int) -> bool:
    """Whether the values move far less from row to row among rows with the same cell here."""
    if len(set(survey.cells[at])) > survey.count / 10:
        return False
    series: dict[str | None, list[float]] = defaultdict(list)
    for cell, value in zip(survey.cells[at], map(read_plain, survey.cells[values]), strict=True):
        if value is not None and math.isfinite(value):
            series[None].append(value)
            series[cell].append(value)
    moves = {key: sum(abs(b - a) for a, b in itertools.pairwise(x)) for key, x in series.items()}
    whole = moves.pop(None, 0)
    return 0 < 4 * sum(moves.values()) < whole
