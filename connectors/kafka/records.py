"""The service's own forms of record, their limits, and the record of a rejection."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from streamhsmm import Model, ObservationError
from streamhsmm.checks.fields import shown
from streamhsmm.clock import times as clock
from streamhsmm.filter.settings import Settings
from streamhsmm.model import observations

from ..events import Timestamp
from .client import Record
from .topics import MAX_RECORD_BYTES

MAX_KEY_BYTES = 1024
MAX_OBSERVATIONS = 10_000
MAX_TIMESTAMP_LENGTH = 64

_QUOTED_BYTES = 1024


class _Stamped(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    value: float | None
    timestamp: Any = None


class Numbers(NamedTuple):
    """Records of one number each, as columns."""

    keys: list[str]
    values: list[Any]
    timestamps: list[Timestamp]


_decode = msgspec.json.Decoder().decode
_decode_number = msgspec.json.Decoder(float | _Stamped | None).decode


def read_key(key: bytes | None) -> str:
    if key is None:
        raise ValueError("the record has no key")
    if len(key) > MAX_KEY_BYTES:
        raise ValueError(f"the key is longer than {MAX_KEY_BYTES} bytes")
    try:
        return key.decode()
    except UnicodeDecodeError:
        raise ValueError("the key is not UTF-8") from None


def read_json(value: bytes) -> Any:
    if len(value) > MAX_RECORD_BYTES:
        raise ValueError(f"the value is longer than {MAX_RECORD_BYTES} bytes")
    try:
        try:
            return _decode(value)
        except ValueError:  # Python's own reader also takes NaN, and explains a mistake better
            return json.loads(value.strip().decode())
    except RecursionError:
        raise ValueError("the value is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"the value is not JSON: {error}") from None


def read_numbers(records: Sequence[Record]) -> Numbers | None:
    """All at once, if each is a good record of one number, with or without its timestamp."""
    keys: list[Any] = [record.key for record in records]
    values: list[Any] = [record.value for record in records]
    try:
        if max(map(len, keys)) > MAX_KEY_BYTES or max(map(len, values)) > MAX_RECORD_BYTES:
            return None
        keys, values = list(map(bytes.decode, keys)), list(map(_decode_number, values))
        if _Stamped not in set(map(type, values)):
            return Numbers(keys, values, [None] * len(values))
        stamped = [x if type(x) is _Stamped else _Stamped(x) for x in values]
        timestamps = [checked_timestamp(each.timestamp) for each in stamped]
        return Numbers(keys, [each.value for each in stamped], timestamps)
    except (TypeError, ValueError, RecursionError):
        return None


def observations_in(content: Any) -> tuple[list[Any], Timestamp]:
    """A number, a vector, or an object with "value" or "values"."""
    if type(content) is not dict:
        return [content], None
    return _observations(content), checked_timestamp(content.get("timestamp"))


def channels_of(xs: list[Any]) -> int | None:
    """None if they are all gaps."""
    for x in xs:
        if type(x) is list:
            if any(entry is not None and entry == entry for entry in x):
                return len(x)
        elif x is not None and x == x:
            return 1
    return None


def for_model(xs: list[Any], model: Model) -> list[Any]:
    """Observations as the model takes them. A `ValueError` says why not."""
    # Most records hold one plain number, which needs no array to check.
    if (
        len(xs) == 1
        and type(xs[0]) in (float, int)
        and -1e308 < xs[0] < 1e308
        and model.support.low < xs[0] < model.support.high
        and model.outcomes is None
        and model.transform is None
        and not model.shape
    ):
        return xs
    try:
        checked = observations.for_model(observations.as_array(xs), model)
    except ObservationError as error:
        place = "the value" if len(xs) == 1 else f"values[{error.position}]"
        raise ValueError(f"{place} {error.problem}") from None
    listed: list[Any] = checked.tolist()
    return listed


def rejection(
    record: Record, topic: str, partition: int, reason: str
) -> tuple[bytes | None, bytes]:
    """The key and value for the topic of rejected records."""
    quoted = record.value and record.value[:_QUOTED_BYTES].decode(errors="backslashreplace")
    origin = {"topic": topic, "partition": partition, "offset": record.offset}
    value = {"reason": reason, **origin, "value": "" if quoted == b"" else quoted}
    return record.key and record.key[:MAX_KEY_BYTES], json.dumps(value).encode()


def _observations(content: dict[str, Any]) -> list[Any]:
    if ("value" in content) == ("values" in content):
        raise ValueError('an object must have one of "value" and "values"')
    if "value" in content:
        return [content["value"]]
    xs = content["values"]
    if type(xs) is not list or not 1 <= len(xs) <= MAX_OBSERVATIONS:
        raise ValueError(f'"values" must be a list of 1 to {MAX_OBSERVATIONS} observations')
    return xs


def checked_timestamp(timestamp: Any) -> Timestamp:
    if (
        timestamp is None
        or (type(timestamp) is int and abs(timestamp) < 2**64)
        or (type(timestamp) is float and math.isfinite(timestamp))
        or (type(timestamp) is str and len(timestamp) <= MAX_TIMESTAMP_LENGTH)
    ):
        return timestamp
    raise ValueError(
        f'"timestamp" must be a 64-bit number, or text of at most {MAX_TIMESTAMP_LENGTH} characters'
    )


def is_timed(settings: Settings) -> bool:
    return bool(settings.every or settings.incidents)


def times_of(
    timestamp: Timestamp, record: Record, count: int, settings: Settings
) -> list[Timestamp]:
    """For each of a record's values. Under `every`, several are ticks that end at its time."""
    if not is_timed(settings):
        return []
    time = record.timestamp / 1000 if timestamp is None else timestamp
    is_plain = not isinstance(time, str) and 0 <= time < 1e11
    if not settings.every or (is_plain and count == 1):
        return [time] * count
    seconds, is_local = clock.read_one(time)
    if math.isnan(seconds):
        raise ValueError(f"the time {shown(time)} is not ISO 8601, or a count since 1970")
    if count == 1:
        return [time]
    if is_local:
        (seconds,) = clock.read([time], clock.zone_of(settings.timezone)).seconds.tolist()
    if not seconds - settings.every * count > 0:
        raise ValueError(f"{count} values that end at {shown(time)} would start before 1970")
    return [seconds - settings.every * ago for ago in range(count - 1, -1, -1)]
