"""Read durations, time zones and timestamps. Inside, a time is a float of seconds since 1970."""

import bisect
import functools
import math
import numbers
import re
import zoneinfo
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import ModelError, real, shown

DAY = 86_400.0
WEEK = 7 * DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EARLIEST, _LATEST = -6.2e10, 2.5e11  # a little inside what a `datetime` can hold
_SHORTEST, _LONGEST = 1e-3, 366 * DAY  # a float of seconds resolves about a microsecond
_UNIT_STARTS = 1e11, 1e14, 1e17
_UNITS = {
    name: seconds
    for seconds, names in {
        1e-3: "ms millisecond milliseconds",
        1.0: "s S sec secs second seconds",
        60.0: "m T min mins minute minutes",
        3600.0: "h H hr hour hours",
        DAY: "d D day days",
        WEEK: "w W week weeks",
    }.items()
    for name in names.split()
}
_TERM = r"\s*(\d+(?:\.\d+)?)\s*([A-Za-z]+)"


class Times(NamedTuple):
    """NaN where there is no time, or none that can be read."""

    seconds: Array
    again: Array
    """The same, or the second instant of a local time that the clocks go through twice."""
    offsets: Array
    """Local time less UTC, at `seconds`."""


def seconds_in(duration: object) -> float:
    """Of text such as "5min" or "1h30m", a `timedelta`, or a number of seconds."""
    seconds = math.nan
    if isinstance(duration, timedelta):
        seconds = duration.total_seconds()
    elif isinstance(duration, np.timedelta64):
        seconds = float(duration / np.timedelta64(1, "s"))
    elif isinstance(duration, numbers.Real):
        seconds = real(duration)
    elif isinstance(duration, str) and len(duration) < 100:
        text = duration.strip()
        text = f"1{text}" if text.isalpha() else f"{text}s" if text[-1:].isdigit() else text
        if re.fullmatch(f"({_TERM})+", text):
            terms = re.findall(_TERM, text)
            seconds = sum(float(count) * _UNITS.get(unit, math.nan) for count, unit in terms)
    if math.isnan(seconds):
        raise ModelError(f"must be a duration such as 30s, 5min, 1h or 1d, not {shown(duration)}")
    if not _SHORTEST <= seconds <= _LONGEST:
        raise ModelError(f"must be from a millisecond to a year, not {shown(duration)}")
    return seconds


def zone_name(zone: object) -> str:
    """Check a name from the time zone database, or take that of a `ZoneInfo`."""
    name = str(zone) if isinstance(zone, tzinfo) else zone
    try:
        if isinstance(name, str) and zone_of(name):
            return name
    except (KeyError, ValueError, OSError):
        pass
    raise ModelError(f"must be a time zone such as Europe/Berlin, not {shown(zone)}")


def zone_of(name: str | None) -> tzinfo:
    return UTC if name in (None, "UTC") else zoneinfo.ZoneInfo(str(name))


def as_datetime(seconds: float, zone: tzinfo = UTC) -> datetime | None:
    if not _EARLIEST - WEEK < seconds < _LATEST + WEEK:
        return None
    return (_EPOCH + timedelta(seconds=seconds)).astimezone(zone)


def read(times: Any, zone: tzinfo = UTC) -> Times:
    """Numbers since 1970, ISO 8601 text or dates. One with no zone is a local time in `zone`."""
    seconds, is_local = _as_given(times)
    seconds = np.where((seconds > _EARLIEST) & (seconds < _LATEST), seconds, np.nan)
    if zone is UTC:
        return Times(seconds, seconds, np.zeros(len(seconds)))
    days, of_day = np.unique(np.nan_to_num(seconds) // DAY, return_inverse=True)
    offsets = np.array([_steady_offset(zone, day) for day in days.tolist()])[of_day]
    later, is_local = offsets.copy(), np.broadcast_to(is_local, len(seconds))
    for i in np.flatnonzero(np.isnan(offsets) & ~np.isnan(seconds)).tolist():
        moment = _EPOCH + timedelta(seconds=seconds[i])
        moment = moment.replace(tzinfo=zone) if is_local[i] else moment.astimezone(zone)
        offsets[i] = _offset(moment)
        later[i] = min(_offset(moment.replace(fold=1)), offsets[i])
    return Times(seconds - offsets * is_local, seconds - later * is_local, offsets)


def read_one(time: Any) -> tuple[float, bool]:
    """Seconds since 1970 or NaN, and whether they are by a local clock. Quicker than `read`."""
    count, is_local = _one(time)
    seconds = count / 1000.0 ** bisect.bisect_left(_UNIT_STARTS, abs(count))
    return seconds if _EARLIEST < seconds < _LATEST else math.nan, is_local


def read_in(time: Any, zone: tzinfo) -> tuple[float, float, float]:
    """What `read` gives for one time, with no arrays unless the clocks change near it."""
    seconds, is_local = read_one(time)
    offset = 0.0 if zone is UTC or math.isnan(seconds) else _steady_offset(zone, seconds // DAY)
    if math.isnan(offset):
        (seconds,), (again,), (offset,) = read([time], zone)
        return seconds, again, offset
    seconds -= offset * is_local
    return seconds, seconds, offset


@functools.lru_cache(maxsize=64)
def _steady_offset(zone: tzinfo, day: float) -> float:
    """NaN if the clocks change within a day of this one."""
    first, last = (_offset((_EPOCH + timedelta(day + d)).astimezone(zone)) for d in (-1, 2))
    return first if first == last else math.nan


def _offset(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()


def _as_given(times: Any) -> tuple[Array, NDArray[np.bool_] | bool]:
    """Seconds since 1970, and whether they are by a local clock."""
    if isinstance(times, str | bytes) or not np.iterable(times):
        raise TypeError(f"expected a time for each observation, not {shown(times)}")
    kind = getattr(times, "dtype", None)
    if "period" in str(kind):
        periods: Any = getattr(times, "dt", times)
        times = periods.to_timestamp()
    if getattr(kind, "tz", None) or getattr(kind, "time_zone", None):  # pandas, or Polars
        return _since_1970(np.asarray(times, "datetime64[us]")), False
    if kind is not None:
        times = np.asarray(times)
        if times.ndim == 1 and times.dtype.kind == "M":
            return _since_1970(times), True
        if times.ndim == 1 and times.dtype.kind in "iuf":
            return _in_seconds(times.astype(float)), False
    seconds, is_local = np.array([_one(time) for time in times], float).reshape(-1, 2).T
    return _in_seconds(seconds), is_local > 0


def _since_1970(times: NDArray[Any]) -> Array:
    seconds: Array = (times.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(
        1, "s"
    )
    return seconds


def _in_seconds(counts: Array) -> Array:
    """A count that would pass the year 5000 is of milli-, micro- or nanoseconds."""
    return counts / 1000.0 ** np.searchsorted(_UNIT_STARTS, np.abs(counts))


def _one(time: Any) -> tuple[float, bool]:
    """As a count that `_in_seconds` understands."""
    try:
        if isinstance(time, str):
            is_count = time.replace(".", "", 1).isdigit() and len(time) != 8  # or else 20240314
            time = float(time) if is_count else datetime.fromisoformat(time.strip())
        if isinstance(time, np.datetime64):
            time = time.astype("datetime64[us]").item()
            time = time if isinstance(time, date) else None
        if isinstance(time, date):
            moment = time if isinstance(time, datetime) else datetime(*time.timetuple()[:3])
            is_local = moment.tzinfo is None
            seconds = (moment.replace(tzinfo=UTC) if is_local else moment).timestamp()
            return seconds * (1000 if seconds >= 1e11 else 1), is_local
        return math.nan if isinstance(time, bool) else float(time), False
    except (TypeError, ValueError, OverflowError):
        return math.nan, False
