"""What a cell, a column or a column's name seems to be."""

import enum
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from . import dates
from .numbers import is_gap, is_number

TIME_WORDS = frozenset(
    {"time", "timestamp", "date", "datetime", "t", "ts", "ds", "epoch", "unix", "unixtime"}
    | {"year", "month", "week", "day", "period", "step", "tick", "seconds", "elapsed"}
    | {
        "datum",
        "zeit",
        "zeitstempel",
        "monat",
        "fecha",
        "temps",
        "dt",
        "日付",
        "日時",
        "日期",
        "时间",
        "дата",
    }
)
KEY_WORDS = frozenset(
    {"key", "series", "sensor", "device", "host", "hostname", "instance", "machine", "server"}
    | {"symbol", "ticker", "station", "site", "meter", "metric", "node", "channel"}
    | {"variable", "entity"}
)
ROW_NUMBER_NAMES = frozenset(
    {"", "unnamed 0", "index", "idx", "id", "row", "no", "n", "i", "record"}
)
_HEADINGS = TIME_WORDS | KEY_WORDS | {"value", "values", "index"}


class Kind(enum.Enum):
    GAP = enum.auto()
    NUMBER = enum.auto()
    TIME = enum.auto()
    TEXT = enum.auto()


@functools.lru_cache(maxsize=1024)
def kind_of(cell: str) -> Kind:
    if is_gap(cell):
        return Kind.GAP
    if is_number(cell):
        return Kind.NUMBER
    return Kind.TIME if dates.is_time(cell) else Kind.TEXT


def column_kind(cells: Iterable[str]) -> Kind:
    """The commonest kind, so that one bad cell is reported and does not hide its column."""
    counts = Counter(kind_of(cell) for cell in cells)
    kinds = [kind for kind in (Kind.NUMBER, Kind.TIME, Kind.TEXT) if counts[kind]]
    return max(kinds, key=counts.__getitem__, default=Kind.GAP)


def folded(name: str) -> str:
    """A name without its case, padding and punctuation: `Sensor_ID ` is `sensor id`."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def words_of(name: str) -> list[str]:
    """The same, as words, with `sensorId` taken for two."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).split()


def is_usual_heading(cell: str) -> bool:
    return folded(cell) in _HEADINGS
