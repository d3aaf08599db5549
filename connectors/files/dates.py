"""The usual spellings of dates, clock times and time zones."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone

from .months import is_weekday, month_number

DATE_ORDERS = ("dmy", "mdy", "ymd")

# Names such as CST and IST mean several zones, so those are kept as written.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONE_HOURS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[t_]|(?<=\d{4}):|,? |,)(?:at )?"
    r"(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\b\.?)?|\d\d? ?[ap]m\b)"
    r" ?(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?\b|[a-z]{1,5}\b(?!/))?"
    r"(?: ?\[[\w/+-]+\]| \([a-z ]+\)| [a-z]{3,5}$| [a-z]+/[\w/]+$)?"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
# Other spellings, and the usual ones that they are turned into before they are read.
_RESPELLINGS = [
    (re.compile(pattern), usual)
    for pattern, usual in [
        (
            r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일号] ?(?:\w曜日|星期\w|\w요일)?",
            r"\1-\2-\3 ",
        ),
        (r"(\d{4}) ?[年년] ?(\d\d?) ?[月월]", r"\1-\2"),
        (r"(\d) ?[時时点시] ?(\d\d) ?[分분](?: ?(\d\d) ?[秒초])?", r"\1:\2:\3"),
        (r"(\d) ?[時时点시]$", r"\1:00"),
        (r"(?:午前|上午|오전) ?([\d:]+)", r"\1 am"),
        (r"(?:午後|下午|오후) ?([\d:]+)", r"\1 pm"),
        (r"\(\w\)| uhr$|\b(?:de|del|of|den|um|à|às|a las|alle|om|kl|klo)\b\.?", ""),
        (r"(?<=\d{4}) ?(?:года|року|roku|[\u0433\u0440r])\b\.?|(?<=\b1)(?:er|o)\b", ""),
        (r"\b(\d\d?) ?h ?(\d\d)$", r"\1:\2"),
        (r"(?<=\d{4}) +(\d\d?)\.(\d\d)\.(\d\d)$", r" \1:\2:\3"),
        (r"(?<=\d{4}) +(\d\d?)\.(\d\d)$", r" \1:\2"),
        (r"^((?:19|20)\d\d)(\d\d)(\d\d)[ :t_-]+(\d\d):?(\d\d)(?::?(\d\d))?$", r"\1-\2-\3 \4:\5:\6"),
        (r":$", ""),
    ]
]
_USUAL = re.compile(r"\d{1,4}[-/.]\w+[-/.]\d{1,4}(,? \d\d?:[\d:.]+( [a-z]{2})?)?")
_TIME_LIKE = re.compile(r"\d\D+\d|\d{4}\D|\W\d{4}|\d ?[ap]m|[-/']\d\d|[a-z]{3}\d{4}", re.IGNORECASE)
_UNTIL = re.compile(r" (?:-|to|bis|au) | ?[\u2013\u2014~] ?|/(?=\d{4}-\d\d-\d\d|P\w+$)")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_YEAR_MONTH = re.compile(r"(?P<y>\d{4})[-/m](?P<m>\d\d?)|(?P<m2>\d\d?)[-/](?P<y2>\d{4})")
_MONTH_YEAR = re.compile(r"([^\W\d]{3,5})\.?[-/'](\d\d)")  # Apr-23, as spreadsheets show a month
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})")
# Ten digits from 18 are left to be epoch times, which reach them in 2027.
_COMPACT = re.compile(r"((?:19|20)\d\d|1[78]\d\d(?=\d{4}$))(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?")
_NO_DATE = date(1, 1, 2)


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day with no date."""
    return bool(_CLOCK.fullmatch(_tidy(_start(cell))))


def is_time(cell: str) -> bool:
    if len(cell) >= 80 or not _TIME_LIKE.search(cell):
        return False
    return any(parse(cell, order) for order in DATE_ORDERS)


def possible_orders(cells: Iterable[str]) -> tuple[str, ...]:
    """The orders of day, month and year that the cells allow, or none if they need no order."""
    orders: tuple[str, ...] = ()
    for cell in cells:
        day = _CLOCK.sub("", _tidy(_start(cell)), count=1).strip()
        day = re.sub(r"^[^\W\d]+\.?,? ", "", day)  # a weekday
        if not (found := _NUMERIC.fullmatch(day)) or len(found[1]) > 2:
            continue
        # Nobody writes 12.31.2024, and a two-digit year comes first only when it has to.
        usual = ("dmy",) if found[2] == "." else ("dmy", "mdy")
        fitting = tuple(order for order in orders or usual if _date(day, order))
        orders = fitting or orders or tuple(order for order in DATE_ORDERS if _date(day, order))
        if len(orders) == 1:
            break
    return orders


def parse(cell: str, order: str | None) -> tuple[datetime, str] | None:
    """The moment, and its spelling in ISO 8601. A cell that has that spelling is left as it is.

    An interval stands for its start.
    """
    cell = _start(cell)
    if not cell.isdigit():
        try:
            return datetime.fromisoformat(cell), cell
        except ValueError:
            pass
    text = _tidy(cell)
    found = _CLOCK.search(text)
    if found is None:
        day = _date(text, order)
        if day is None:
            return None
        is_period = any(form.fullmatch(text) for form in (_YEAR_MONTH, _MONTH_YEAR, _QUARTER))
        as_written = is_period and text == cell.lower() and text.isascii()
        return datetime.combine(day, time()), cell if as_written else day.isoformat()
    rest = (text[: found.start()] + " " + text[found.end() :]).strip()
    ends_day = bool(re.fullmatch(r"24:00(:00([.,]0+)?)?", found["clock"]))
    day = _date(rest, order) if rest else _NO_DATE
    clock = _clock("0:00" if ends_day else found["clock"], found["zone"])
    if day is None or clock is None or day == date.max:
        return None
    moment = datetime.combine(day, clock) + timedelta(days=ends_day)
    spelling = moment.isoformat(" ") if rest else clock.isoformat()
    unknown_zone = f" {found['zone'].upper()}" if found["zone"] and clock.tzinfo is None else ""
    return moment, spelling + unknown_zone


def moment(timestamp: str | float | None) -> datetime | None:
    """The date and time that a result's timestamp stands for, with a zone only if it has one.

    None for a step, a bare time of day, and anything else that is not on the calendar.
    """
    text = str(timestamp).strip()
    if found := compact(text):
        return found
    try:
        number = float(text)
    except ValueError:
        read = parse(text, None) if len(text) < 80 else None
        return read[0] if read and read[0].year > 1 else None
    unit = epoch_unit(number)
    return datetime.fromtimestamp(number / unit, UTC) if unit else None


def compact(cell: str) -> datetime | None:
    """`20240131`, which may go on to the hour, the minute or the second."""
    if not (found := _COMPACT.fullmatch(cell.strip())):
        return None
    day = _checked(found[1], int(found[2]), found[3])
    hours, minutes, seconds = (int(part or 0) for part in found.group(4, 5, 6))
    if day is None or hours > 24 or minutes > 59 or seconds > 59:
        return None
    return datetime.combine(day, time()) + timedelta(0, seconds, 0, 0, minutes, hours)


def seconds(moment: datetime) -> float:
    """Since 1970. A time with no zone counts as UTC, so that this machine's zone plays no part."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def epoch_unit(number: float) -> float | None:
    """Ticks in a second, if the number looks like an epoch time of 1990 to 2100."""
    return next((unit for unit in (1, 1e3, 1e6, 1e9) if 6.3e8 < number / unit < 4.1e9), None)


def full_year(year: str) -> int:
    if len(year) not in (2, 4):
        raise ValueError
    return int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)  # as in POSIX


def _start(cell: str) -> str:
    """The first half of an interval, or else the whole cell."""
    halves = _UNTIL.split(cell.strip(), maxsplit=1)
    if len(halves) == 2 and ":" in halves[1] and ":" not in halves[0]:  # a day, then its time
        return " ".join(halves)
    return halves[0] if re.search(r"\d", halves[-1]) else cell.strip()


@functools.lru_cache(maxsize=16)
def _tidy(cell: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", cell).lower().split())
    if not _USUAL.fullmatch(text):
        for pattern, usual in _RESPELLINGS:
            text = pattern.sub(usual, text)
    return _WEEKDAY.sub("", " ".join(text.split()))


@functools.lru_cache(maxsize=4096)
def _date(text: str, order: str | None) -> date | None:
    if found := _NUMERIC.fullmatch(text):
        order = "ymd" if len(found[1]) > 2 else order
        parts = dict(zip(order or "", found.group(1, 3, 4), strict=False))
        return _checked(parts["y"], int(parts["m"]), parts["d"]) if parts else None
    if found := _YEAR_MONTH.fullmatch(text):
        return _checked(found["y"] or found["y2"], int(found["m"] or found["m2"]), "1")
    if found := _QUARTER.fullmatch(text):
        return _checked(found[1] or found[4], 3 * int(found[2] or found[3]) - 2, "1")
    if (found := _MONTH_YEAR.fullmatch(text)) and (month := month_number(found[1])):
        return _checked(found[2], month, "1")
    if text.count(" ") > 5 or not re.search(r"\d{4}|\d\D+\d\d", text):  # no date in any language
        return None
    for word, _, rest in text.partition(" "), text.rpartition(" ")[::-1]:
        rest = rest.rstrip(",")
        is_day = len(re.findall(r"\d+", rest)) > 1 and not _YEAR_MONTH.fullmatch(rest)
        if is_day and not re.search(r"\d", word) and _date(rest, order) and is_weekday(word):
            return _date(rest, order)
    words = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    numbers = [word for word in words if word.isdecimal()]
    names = [word for word in words if not word.isdecimal()]
    month = month_number(names[0]) if len(names) == 1 and len(numbers) < 3 else None
    if month is None:
        return None
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return _checked(numbers[0], month, "1")
    if len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _checked(year, month, day)


def _checked(year: str, month: int, day: str) -> date | None:
    try:
        return date(full_year(year), month, int(day)) if len(day) <= 2 else None
    except ValueError:
        return None


@functools.lru_cache(maxsize=4096)
def _clock(text: str, zone: str | None) -> time | None:
    hour, minute, second, fraction = [*re.findall(r"\d+", text), "0", "0", "0"][:4]
    hours = int(hour)
    if "m" in text:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * ("p" in text)
    try:
        return time(hours, int(minute), int(second), int(fraction.ljust(6, "0")[:6]), _zone(zone))
    except ValueError:
        return None


def _zone(text: str | None) -> timezone | None:
    if text in _ZONE_HOURS:
        return timezone(timedelta(hours=_ZONE_HOURS[text]))
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?$", text or ""):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset)
    return None
