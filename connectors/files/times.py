"""Read a column of times."""

import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..events import Timestamp
from ..text import quoted
from . import dates
from .cells import Kind
from .numbers import is_gap
from .table import CellError, read_names

_EPOCH, _TICK, _NOT_A_TIME = datetime(1970, 1, 1), timedelta(microseconds=1), -(2**63)
_DAY = 86_400


class Times(NamedTuple):
    timestamps: Sequence[Timestamp]
    """As the events will show them."""
    moments: Sequence[Any]
    """Numbers or datetimes that sort as the times do, and None where there is no time."""


def time_reader(kind: Kind, order: str | None) -> Callable[[Sequence[str]], Times]:
    return {Kind.NUMBER: read_counts, Kind.TIME: DateReader(order).read}.get(kind, read_labels)


class DateReader:
    """The order of day and month is settled by the first cells that need one."""

    def __init__(self, order: str | None) -> None:
        self.order = order
        self._clock: float | None = None

    def read(self, cells: Sequence[str]) -> Times:
        with contextlib.suppress(ValueError):
            return _read_iso(cells)
        with contextlib.suppress(ValueError):
            return _read_iso(self._with_iso_days(cells))
        orders = (self.order,) if self.order else dates.possible_orders(cells)
        self.order = orders[0] if len(orders) == 1 else None
        timestamps: list[Timestamp] = []
        moments: list[datetime | float | None] = []
        for position, cell in enumerate(cells):
            found = dates.parse(cell, self.order) if len(cell) < 80 else None
            if found is None and not is_gap(cell):
                raise CellError(self._problem(cell), position)
            moments.append(found and self._placed(found[0]))
            timestamps.append(found and found[1])
        return Times(timestamps, moments)

    def _placed(self, moment: datetime) -> datetime | float:
        """A bare time of day is within twelve hours of the last, so that midnight is no fall."""
        if moment.year > 1:
            return moment
        seconds = dates.seconds(moment)
        last = seconds if self._clock is None else self._clock
        self._clock = seconds + _DAY * round((last - seconds) / _DAY)
        return self._clock

    def _with_iso_days(self, cells: Sequence[str]) -> list[str]:
        """For the likes of `31/01/2024 09:30`, where each day need only be read once."""
        days, _, clocks = zip(*map(operator.methodcaller("partition", " "), cells), strict=True)
        ending = {frozenset({5}): ":00", frozenset({8}): ""}.get(frozenset(map(len, clocks)))
        if ending is None or "".join(clocks).encode().translate(None, b"0123456789:"):
            raise ValueError
        found = {day: dates.parse(day, self.order) for day in set(days)}
        iso = {day: read[1] if read else "" for day, read in found.items()}
        return [f"{iso[day]} {clock}{ending}" for day, clock in zip(days, clocks, strict=True)]

    def _problem(self, cell: str) -> str:
        if not dates.is_time(cell):
            return f"{quoted(cell)} is not a date or a time (see --time)"
        if self.order:
            return f"{quoted(cell)} is not a date in the order {self.order} (see --date-order)"
        return f"{quoted(cell)} could have the day or the month first: say --date-order dmy or mdy"


def _read_iso(cells: Sequence[str]) -> Times:
    return Times(cells, list(map(datetime.fromisoformat, cells)))


def read_counts(cells: Sequence[str]) -> Times:
    """Epoch times, years, steps and the like stay the numbers that they are."""
    numbers: list[int | float | None]
    try:
        numbers = list(map(int, cells))
    except ValueError:
        numbers = [_count(cell, position) for position, cell in enumerate(cells)]
    return Times(numbers, numbers)


def read_labels(cells: Sequence[str]) -> Times:
    """Text that names a time in some way of its own."""
    return Times(read_names(cells), [None] * len(cells))


def read_count(cell: str) -> int | float | None:
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return None
    if not math.isfinite(number):
        return None
    return int(cell) if cell.strip().lstrip("-").isdecimal() else number


def instants(timestamps: Sequence[Timestamp]) -> NDArray[Any] | None:
    """Seconds since 1970, or `datetime64` if the times have no zone. None if none is a date."""
    texts: Sequence[Any] = timestamps
    moments: list[datetime | None]
    try:
        moments = list(map(datetime.fromisoformat, texts))
    except (TypeError, ValueError):
        moments = list(map(dates.moment, timestamps))
    zones = {moment.tzinfo for moment in moments if moment}
    if not zones:
        return None
    if zones == {None}:
        ticks = [(moment - _EPOCH) // _TICK if moment else _NOT_A_TIME for moment in moments]
        return np.array(ticks).view("datetime64[us]")
    return np.array([dates.seconds(moment) if moment else math.nan for moment in moments])


def _count(cell: str, position: int) -> int | float | None:
    number = read_count(cell)
    if number is None and not is_gap(cell):
        raise CellError(f"{quoted(cell)} is not a number, as the times before it are", position)
    return number
