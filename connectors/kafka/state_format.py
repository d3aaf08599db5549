"""The records of the state topic. docs/formats.md describes them."""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import shown

from ..events import Timestamp
from .client import Record
from .models import Edition
from .reader import Layout

FORMAT = 2
HEAD = b"head"
SERVICE = b"service"
ENTRY_BYTES = 1 << 19
LATEST = "index", "regime", "run_length", "change_prob", "forecast_mean", "forecast_variance"
PART_BYTES = 900_000  # with a key and a header, this fits a broker's default limit for a record

_READABLE = {b"%d" % version for version in range(1, FORMAT + 1)}


class Head(NamedTuple):
    """Where a partition stands. Every transaction writes it."""

    input: str
    offset: int = 0
    """Of the next input record."""
    first: int = 0
    end: int = 0
    """The journal's entries are numbered from `first`, up to but without `end`."""
    clock: int = 0
    """The latest of the input's Kafka timestamps."""
    input_id: str | None = None
    time: float | None = None
    """By the records' own timestamps, if there are incidents."""


class Entry(NamedTuple):
    """A step of the journal: series took in `values`, or without an edition were forgotten."""

    clock: int
    edition: str | None
    keys: Sequence[str]
    values: Array
    times: Sequence[Timestamp] | None = None
    """Of the values, if the edition uses them."""
    silent_at: float | None = None
    """In place of values: the time by which these series were found silent."""


class SavedSeries(NamedTuple):
    """One series, as it was before the journal's entry number `entry`."""

    entry: int
    last_seen: int
    edition: str
    snapshot: bytes
    latest: Sequence[Any] | None = None
    """The `LATEST` fields of its last step."""


class Charter(NamedTuple):
    """What the workers were started with, for `refit` to read. It is in partition 0."""

    input: str
    base: Edition
    layout: Layout
    false_alarm_interval: float | None


@dataclass
class Stored:
    """What a partition of the state topic holds."""

    head: Head | None = None
    editions: dict[str, Edition] = field(default_factory=dict)
    journal: dict[int, bytes] = field(default_factory=dict)
    series: dict[str, SavedSeries] = field(default_factory=dict)
    parts: dict[str, int] = field(default_factory=dict)
    """How many records each series takes."""
    alarms: dict[str, bytes] = field(default_factory=dict)


def edition_key(edition: str) -> bytes:
    return f"model/{edition}".encode()


def entry_key(number: int) -> bytes:
    return b"journal/%d" % number


def series_keys(key: str, parts: int) -> list[bytes]:
    """The keys of a series that is stored in so many parts."""
    return [(f"part/{n}/{key}" if n else f"series/{key}").encode() for n in range(parts)]


def alarm_key(key: str) -> bytes:
    return f"alarm/{key}".encode()


def encode_alarm(event: bytes) -> bytes:
    return _pack({}, event)


def encode_charter(charter: Charter) -> bytes:
    return _pack(
        charter._asdict() | {"base": charter.base.to_dict(), "layout": asdict(charter.layout)}
    )


def find_charter(records: Iterable[Record]) -> Charter | None:
    """Workers of format 1 left none, so theirs is pieced together from what their series ran."""
    charter, source, base = None, None, None
    for record in records:
        key = record.key or b""
        if record.value is None or not key.startswith((SERVICE, HEAD, b"model/")):
            continue
        header, _ = _unpack(record.value)
        if key == SERVICE:
            charter = header
        elif key == HEAD:
            source = header["input"]
        elif header["version"] == 0:
            base = header
    if charter is None:
        return Charter(source, Edition.from_dict(base), Layout(), None) if source and base else None
    layout = Layout(**charter["layout"] | {"columns": tuple(charter["layout"]["columns"])})
    edition = Edition.from_dict(charter["base"])
    return Charter(charter["input"], edition, layout, charter["false_alarm_interval"])


def encode_head(head: Head) -> bytes:
    return _pack(head._asdict())


def encode_edition(edition: Edition) -> bytes:
    return _pack(edition.to_dict())


def encode_series(series: SavedSeries) -> list[bytes]:
    """Its parts, in the order of `series_keys`."""
    header = series._asdict()
    snapshot = header.pop("snapshot")
    first, *rest = (snapshot[i : i + PART_BYTES] for i in range(0, len(snapshot), PART_BYTES))
    return [_pack(header | {"parts": 1 + len(rest)}, first), *(_pack({}, part) for part in rest)]


def encode_entry(entry: Entry) -> bytes:
    header: dict[str, Any] = {
        "clock": entry.clock,
        "edition": entry.edition,
        "shape": entry.values.shape,
    }
    if entry.silent_at is not None:
        header["silent_at"] = entry.silent_at
    keys = zlib.compress(json.dumps([*entry.keys, *(entry.times or ())]).encode(), 1)
    if entry.times:
        header["has_times"] = True
    return _pack(header, entry.values.astype("<f8").tobytes() + keys)


def decode_entry(value: bytes) -> Entry:
    header, payload = _unpack(value)
    values = np.frombuffer(payload, "<f8", int(np.prod(header["shape"]))).reshape(header["shape"])
    keys = json.loads(zlib.decompressobj().decompress(payload[values.nbytes :], ENTRY_BYTES))
    keys, times = (
        (keys[: len(values)], keys[len(values) :]) if "has_times" in header else (keys, None)
    )
    return Entry(
        header["clock"], header["edition"], keys, values.copy(), times, header.get("silent_at")
    )


def load(records: Iterable[Record]) -> Stored:
    latest: dict[bytes, bytes] = {}
    for record in records:
        if record.value is None:
            latest.pop(record.key or b"", None)
        else:
            latest[record.key or b""] = record.value
    stored = Stored()
    later_parts: defaultdict[str, dict[int, bytes]] = defaultdict(dict)
    while latest:
        key, value = latest.popitem()
        header, payload = _unpack(value)
        match key.decode().partition("/"):
            case "head", "", "":
                stored.head = Head(**header)
            case "model", "/", name:
                stored.editions[name] = Edition.from_dict(header)
            case "journal", "/", number:
                stored.journal[int(number)] = value
            case "series", "/", name:
                stored.parts[name] = header.pop("parts", 1)  # format 1 has no count
                stored.series[name] = SavedSeries(**header, snapshot=payload)
            case "alarm", "/", name:
                stored.alarms[name] = payload
            case "service", "", "":
                pass
            case "part", "/", place:
                number, _, name = place.partition("/")
                later_parts[name][int(number)] = payload
            case _:
                raise ValueError(f"it holds a record with the unknown key {shown(key)}")
    for name, series in stored.series.items():
        stored.series[name] = _joined(name, series, stored.parts[name], later_parts.pop(name, {}))
    if later_parts:
        raise ValueError(f"it holds parts of {shown(min(later_parts))}, but not that series")
    return stored


def _joined(name: str, series: SavedSeries, parts: int, later: dict[int, bytes]) -> SavedSeries:
    """The snapshot's own checksum tells whether its parts belong together."""
    if parts != 1 + len(later):
        raise ValueError(f"it holds {1 + len(later)} parts of {shown(name)}, which has {parts}")
    return series._replace(snapshot=b"".join([series.snapshot, *map(later.pop, sorted(later))]))


def _pack(header: dict[str, Any], payload: bytes = b"") -> bytes:
    return b"%d\n%s\n%s" % (FORMAT, json.dumps(header).encode(), payload)


def _unpack(value: bytes) -> tuple[dict[str, Any], bytes]:
    version, _, rest = value.partition(b"\n")
    if version not in _READABLE:
        found = shown(version.decode(errors="replace"))
        raise ValueError(
            f"it holds a record of format {found}, and this release reads 1 to {FORMAT}"
        )
    header, _, payload = rest.partition(b"\n")
    return json.loads(header), payload
