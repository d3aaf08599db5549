"""The records of the state topic. docs/kafka.md describes them."""

import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import shown

from .client import Record
from .models import Edition

FORMAT = 1
HEAD = b"head"
ENTRY_BYTES = 1 << 19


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


class Entry(NamedTuple):
    """A step of the journal: series took in `values`, or without an edition were forgotten."""

    clock: int
    edition: str | None
    keys: Sequence[str]
    values: Array


class SavedSeries(NamedTuple):
    """One series, as it was before the journal's entry number `entry`."""

    entry: int
    last_seen: int
    edition: str
    snapshot: bytes


@dataclass
class Stored:
    """What a partition of the state topic holds."""

    head: Head | None = None
    editions: dict[str, Edition] = field(default_factory=dict)
    journal: dict[int, bytes] = field(default_factory=dict)
    series: dict[str, SavedSeries] = field(default_factory=dict)


def edition_key(edition: str) -> bytes:
    return f"model/{edition}".encode()


def entry_key(number: int) -> bytes:
    return b"journal/%d" % number


def series_key(key: str) -> bytes:
    return f"series/{key}".encode()


def encode_head(head: Head) -> bytes:
    return _pack(head._asdict())


def encode_edition(edition: Edition) -> bytes:
    return _pack(edition.to_dict())


def encode_series(series: SavedSeries) -> bytes:
    header = series._asdict()
    return _pack(header, header.pop("snapshot"))


def encode_entry(entry: Entry) -> bytes:
    header = {"clock": entry.clock, "edition": entry.edition, "shape": entry.values.shape}
    keys = zlib.compress(json.dumps(entry.keys).encode(), 1)
    return _pack(header, entry.values.astype("<f8").tobytes() + keys)


def decode_entry(value: bytes) -> Entry:
    header, payload = _unpack(value)
    values = np.frombuffer(payload, "<f8", int(np.prod(header["shape"]))).reshape(header["shape"])
    keys = json.loads(zlib.decompressobj().decompress(payload[values.nbytes :], ENTRY_BYTES))
    return Entry(header["clock"], header["edition"], keys, values.copy())


def load(records: Iterable[Record]) -> Stored:
    latest: dict[bytes, bytes] = {}
    for record in records:
        if record.value is None:
            latest.pop(record.key or b"", None)
        else:
            latest[record.key or b""] = record.value
    stored = Stored()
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
                stored.series[name] = SavedSeries(**header, snapshot=payload)
            case _:
                raise ValueError(f"it holds a record with the unknown key {shown(key)}")
    return stored


def _pack(header: dict[str, Any], payload: bytes = b"") -> bytes:
    return b"%d\n%s\n%s" % (FORMAT, json.dumps(header).encode(), payload)


def _unpack(value: bytes) -> tuple[dict[str, Any], bytes]:
    version, _, rest = value.partition(b"\n")
    if version != b"%d" % FORMAT:
        found = shown(version.decode(errors="replace"))
        raise ValueError(f"it holds a record of format {found}, and this release reads {FORMAT}")
    header, _, payload = rest.partition(b"\n")
    return json.loads(header), payload
