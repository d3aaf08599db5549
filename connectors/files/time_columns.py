"""Choose the column of times, or the several over which they are split."""

import contextlib
import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

from . import dates
from .cells import TIME_WORDS, Kind, kind_of
from .months import month_number
from .order import Direction
from .survey import Survey
from .times import read_count

_PART_NAMES = {
    "year": "year yr yy yyyy jahr année annee año ano anno jaar rok år 年",
    "month": "month period mo mon mm monat mois mes mês mese maand 月",
    "day": "day dd dy da tag jour dia día giorno dag 日",
    "ordinal": "doy jday yday julian dayofyear day",
    "quarter": "quarter qtr quartal trimestre",
    "week": "week wk kw woche semaine semana",
    "clock": "time hour hours hr hh he hhmm hhmmss zeit uhrzeit stunde heure hora ora uur 時",
    "minute": "minute min mn mm mi minuto 分",
    "second": "second sec ss sekunde 秒",
}
PART_WORDS = frozenset(word for words in _PART_NAMES.values() for word in words.split())
# The parts that may follow each part.
_NEXT = {
    "year": ("month", "ordinal", "quarter", "week"),
    **dict.fromkeys(("date", "day", "ordinal"), ("clock",)),
    "month": ("day",),
    "clock": ("minute",),
    "minute": ("second",),
}
_IN_ORDER = "year", "month", "day", "clock", "minute", "second"
_RANGE = re.compile(r"(.*?\d?\d:\d\d)-(\d?\d:\d\d)")
_DATE_LIKE = re.compile(
    r"\b(19|20)\d\d\D+\d|\d\D+(19|20)\d\d\b|\b\d\d?:\d\d\b|\d+[-/.]\w+[-/.]\d\d"
)
_PERIOD = re.compile(r"(1[6-9]|20)[0-9]{2}(0[1-9]|1[0-2])?")
_JUDGED, _MOST_CANDIDATES = 200, 64


@dataclass(frozen=True)
class TimeColumns:
    parts: dict[str, int] = field(default_factory=dict)
    """The column of each part of the time. A whole time is a `date`."""
    kind: Kind = Kind.GAP
    clock_digits: int = 2
    """Of a time of day that is a number: 2 for `9`, 4 for `930`, 6 for `93000`."""
    has_ranges: bool = False
    """Whether `09:00-10:00` is an hour, and not a time with its zone."""

    @property
    def columns(self) -> list[int]:
        return list(self.parts.values())

    def cells(self, columns: Sequence[Sequence[str]]) -> Sequence[str]:
        """A whole time for each row."""
        parts = {part: columns[at] for part, at in self.parts.items()}
        if self.has_ranges:
            last = list(parts)[-1]
            parts[last] = [cell.rpartition("-")[0] or cell for cell in parts[last]]
        if len(parts) == 1:
            return next(iter(parts.values()))
        if self.kind is Kind.TEXT:
            return list(map(" ".join, zip(*parts.values(), strict=True)))
        clock = [parts.pop(part) for part in ("clock", "minute", "second") if part in parts]
        days = map(functools.partial(_day, tuple(parts)), *parts.values())
        if not clock:
            return list(days)
        clocks: Iterable[str] = map(functools.partial(_clock, self.clock_digits), *clock)
        if clock[0] and ":" in clock[0][0]:  # the common case, which needs no work
            clocks = map(str.strip, clock[0])
        return list(map(" ".join, zip(days, clocks, strict=True)))


def given_time(survey: Survey, columns: list[int]) -> TimeColumns:
    """The columns of `--time`. A date alone is still joined to the time of day beside it."""
    if len(columns) == 1:
        return _from(survey, columns[0], "date")
    for parts in _IN_ORDER, ("date", *_IN_ORDER[3:]), ("year", "ordinal", *_IN_ORDER[3:]):
        for order in columns, columns[2::-1] + columns[3:], columns[::-1]:
            found = _checked(survey, dict(zip(parts, order, strict=False)))
            if found and len(found.parts) == len(columns):
                return _by_names(survey, columns) or found
    return TimeColumns({str(at): at for at in columns}, Kind.TEXT)


def choose_time(survey: Survey, keys: list[int]) -> TimeColumns:
    """Dates before numbers, and times that move before any that stand still."""
    free = sorted(set(survey.free) - set(keys))
    dated = [at for at in free if survey.kinds[at] is Kind.TIME][:_MOST_CANDIDATES]
    clocks = [at for at in dated if dates.is_clock(_first(survey, at))]
    found = [_from(survey, at, "date") for at in dated if at not in clocks]
    if len(free) > 1 or survey.has_values:
        numeric = [at for at in free if survey.kinds[at] is Kind.NUMBER][:_MOST_CANDIDATES]
        found += [_from(survey, at, "date") for at in numeric if _is_compact(survey, at)]
        years = (_from(survey, at, "year") for at in numeric if _is_part(survey, at, "year", {}))
        found += [time for time in years if len(time.parts) > 1]
        found += [_from(survey, at, "date") for at in clocks]
        found += [_from(survey, at, "date") for at in numeric if _is_count(survey, at, keys)]
    found = found or [_from(survey, at, "date") for at in clocks]

    def merit(time: TimeColumns) -> tuple[bool, ...]:
        moves = any(map(survey.varies, time.columns))
        is_named = bool(TIME_WORDS.intersection(survey.words[time.columns[0]]))
        return time.columns[0] not in survey.table.labels, moves, moves or is_named

    best = max(found, key=merit, default=TimeColumns())
    return next((time for time in found if _is_finer(survey, time, best)), best)


def holds_epochs(survey: Survey, at: int) -> bool:
    return dates.moment(survey.cells[at][0]) is not None and _is_count(survey, at, [])


def unread_time(survey: Survey) -> int | None:
    """A column of text that looks like times."""
    for at in survey.free:
        if survey.kinds[at] is Kind.TEXT and (survey.varies(at) or survey.count == 1):
            is_named = TIME_WORDS.intersection(survey.words[at])
            pattern = re.compile(r"\d") if is_named else _DATE_LIKE
            cells = survey.cells[at][:_JUDGED]
            if 2 * sum(bool(pattern.search(cell[:80])) for cell in cells) > len(cells):
                return at
    return None


def _from(survey: Survey, at: int, part: str) -> TimeColumns:
    """This column, and as many finer parts as follow from it."""
    kind = survey.kinds[at]
    time = TimeColumns({part: at}, kind, has_ranges=_has_ranges(survey.cells[at]))
    if part == "date" and not _are_days(survey, at):
        return time
    while longer := next(filter(None, _longer(survey, time)), None):
        time = longer
    return time


def _longer(survey: Survey, time: TimeColumns) -> list[TimeColumns | None]:
    last, at = list(time.parts.items())[-1]
    if last != "date" and last in ("clock", "minute") and ":" in _first(survey, at):
        return []
    nearest = sorted(set(survey.free) - set(time.columns), key=lambda o: (abs(o - at), o < at))
    return [
        _checked(survey, time.parts | {part: other})
        for part in _NEXT.get(last, ())
        for other in nearest[:12]
        if _is_part(survey, other, part, time.parts)
    ]


def _is_part(survey: Survey, at: int, part: str, before: dict[str, int]) -> bool:
    words, columns = survey.words[at], list(before.values())
    if part == "clock" and dates.is_clock(_first(survey, at)):
        return abs(at - columns[-1]) == 1 or bool(set(words) & set(_PART_NAMES[part].split()))
    if not survey.leaves_values([*columns, at]) or (words == ["min"] and ["max"] in survey.words):
        return False
    coarse = set(zip(*(survey.cells[other] for other in columns), strict=True))
    is_needed = not columns or len(coarse) < survey.count
    if not survey.has_header:
        return at == len(columns) and part == _IN_ORDER[at] and is_needed
    is_named = bool(words) and words[0] in _PART_NAMES[part].split()
    if words == ["period"]:  # which need not be a month, unless it is written `M01`
        return is_named and _first(survey, at).startswith("M")
    # Beside dates that do not repeat, `hours` or `time` is something that was measured.
    return is_named and (is_needed or survey.count == 1 or part != "clock" or "year" in before)


def _checked(survey: Survey, parts: dict[str, int]) -> TimeColumns | None:
    """These parts, if they make times."""
    clocks = [cell.strip() for cell in survey.cells[parts["clock"]]] if "clock" in parts else []
    numbers = [cell for cell in clocks if cell.isdecimal() and len(cell) < 7]
    digits = max((max(len(cell), 3 * (int(cell) > 24)) for cell in numbers), default=2)
    time = TimeColumns(parts, Kind.TIME, digits + digits % 2, _has_ranges(clocks))
    cells = time.cells(survey.cells)[:_JUDGED]
    readable = sum(kind_of(cell) is Kind.TIME for cell in cells)
    has_clocks = bool(clocks) and dates.is_clock(clocks[0])
    return time if readable >= (0.5 if has_clocks else 0.9) * len(cells) else None


def _by_names(survey: Survey, columns: list[int]) -> TimeColumns | None:
    """The same columns, if their names tell which part each is."""
    years = (at for at in columns if survey.has_header and _is_part(survey, at, "year", {}))
    free, survey.free = survey.free, columns
    found = [_from(survey, at, "year") for at in years]
    survey.free = free
    return next((time for time in found if len(time.parts) == len(columns)), None)


def _first(survey: Survey, at: int) -> str:
    return next((cell for cell in survey.cells[at] if kind_of(cell) is not Kind.GAP), "")


def _are_days(survey: Survey, at: int) -> bool:
    if survey.kinds[at] is Kind.NUMBER:
        return len(_first(survey, at).strip()) == 8 and _is_compact(survey, at)
    cells = survey.cells[at][:_JUDGED]
    has_clocks = (":" in _without_midnight(cell) for cell in cells if kind_of(cell) is Kind.TIME)
    return survey.kinds[at] is Kind.TIME and not any(has_clocks)


def _is_finer(survey: Survey, time: TimeColumns, days: TimeColumns) -> bool:
    """Whether these are the whole times, of which the others are only the days."""
    if time is days or time.kind is not Kind.TIME or not _are_days(survey, days.columns[-1]):
        return False
    pairs = list(zip(time.cells(survey.cells), days.cells(survey.cells), strict=True))
    return all(fine.startswith(day) and fine != day for fine, day in pairs)


def _has_ranges(cells: Sequence[str]) -> bool:
    """Whether each `09:00-10:00` ends where another starts, as no offset from UTC would."""
    found = [match for cell in cells[:_JUDGED] if (match := _RANGE.fullmatch(cell.strip()))]
    starts, ends = {match[1][-5:] for match in found}, {match[2] for match in found}
    return len(ends) > 2 and 2 * len(ends & starts) > len(ends)


def _is_compact(survey: Survey, at: int) -> bool:
    """Whether numbers such as 20240131 are dates."""
    cells = survey.cells[at][:_JUDGED]
    is_named = TIME_WORDS.intersection(survey.words[at]) or "yyyymmdd" in survey.words[at]
    if not (is_named or len(set(cells)) >= 5) or not dates.compact(cells[0]):
        return False
    return sum(map(bool, map(dates.compact, cells))) >= 0.95 * len(cells)


def _are_periods(survey: Survey, at: int) -> bool:
    """Whether a first column holds each of some years, or of some months such as 202401."""
    cells = [cell.strip() for cell in survey.cells[at][:_JUDGED]]
    if at or not all(map(_PERIOD.fullmatch, cells)) or len(set(cells)) < 5:
        return False
    periods = {12 * int(c[:4]) + int(c[4:]) if c[4:] else int(c) for c in cells}
    return max(periods) - min(periods) == len(periods) - 1


def _is_count(survey: Survey, at: int, keys: list[int]) -> bool:
    """Numbers that are named or sized like times, and move one way as no measure would."""
    words, name = survey.words[at], survey.names[at]
    is_named = bool(TIME_WORDS.intersection(words)) or words[-1:] == ["at"]
    is_named = is_named or (survey.leaves_values([at]) and _are_periods(survey, at))
    if not (is_named or dates.epoch_unit(read_count(survey.cells[at][0]) or 0)):
        return False
    counts = list(map(read_count, survey.cells[at]))
    if counts[0] is None:
        return False
    known = [count for count in counts if count is not None]
    is_stamp = is_named and "".join(words[-1:]) in {*TIME_WORDS, "at", "ms", "utc"}
    if words == ["timestamp"] or (is_stamp and all(map(dates.epoch_unit, known))):
        return True  # in whatever order
    if not is_named:
        steps = Counter(b - a for a, b in itertools.pairwise(known) if a != b)
        is_regular = steps.total() > 4 and 2 * max(steps.values()) > steps.total()
        is_first = name in ("", "1", "index") or name.endswith(".1")
        if not ((is_regular or is_first) and survey.leaves_values([at])):
            return False
    if len(counts) < 5 and len(words) > 1 and is_named:  # `time_s`, or `wait_time`?
        return words[0] in TIME_WORDS
    direction = Direction()
    falls = len(direction.falls(counts, survey.cells[keys[0]] if keys else None))
    return 9 * min(falls, direction.rises) <= max(falls, direction.rises)


@functools.lru_cache(maxsize=4096)
def _day(names: tuple[str, ...], *cells: str) -> str:
    """A date from its parts. What cannot be read is left for the message to show."""
    parts = dict(zip(names, map(_whole, cells), strict=True))
    if "date" in parts:
        found = dates.compact(parts["date"])
        return found.date().isoformat() if found else _without_midnight(parts["date"])
    with contextlib.suppress(ValueError, OverflowError, KeyError):
        year = dates.full_year(parts["year"])
        if "ordinal" in parts and 1 <= int(parts["ordinal"]) <= 366:
            return (date(year, 1, 1) + timedelta(int(parts["ordinal"]) - 1)).isoformat()
        if "quarter" in parts:
            return f"{year}Q{parts['quarter'].upper().lstrip('Q')}"
        if "week" in parts:
            return date.fromisocalendar(year, int(parts["week"]), 1).isoformat()
        month = re.sub(r"^m(?=\d)|\.$", "", parts["month"].lower())
        number = int(month) if month.isdecimal() else month_number(month) or 0
        day = date(year, number, int(parts.get("day", 1))).isoformat()
        return day if "day" in parts else day[:7]
    return " ".join(parts.values())


@functools.lru_cache(maxsize=4096)
def _clock(digits: int, *cells: str) -> str:
    first, *finer = map(_whole, cells)
    first = re.sub(r"^(\d\d?) ?[-\u2013] ?\d\d?$", r"\1", first)  # the hour `09 - 10`
    if not first.isdecimal():
        return first
    parts = re.findall("..", first.zfill(digits)) + [part.zfill(2) for part in finer]
    return ":".join([*parts, "00", "00"][: max(len(parts), 3)])


def _whole(cell: str) -> str:
    """pandas writes `2024.0` in a column that has gaps."""
    return cell.strip().removesuffix(".0")


def _without_midnight(cell: str) -> str:
    return re.sub(r"[ T]0?0:00(:00(\.0+)?)?$", "", cell)
