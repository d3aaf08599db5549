"""Turn one partition's records into the records to write. Nothing here talks to a broker."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..events import Events, Timestamp
from .client import Parcel, Record
from .models import Catalog, Edition
from .records import read_key, read_value, rejection
from .service import Service
from .state import PartitionState

_TRANSACTION_NUMBERS = 20_000
_TRANSACTION_STATE_BYTES = 8 << 20


@dataclass
class Outcome:
    partition: int
    oldest: int
    """The earliest of the records' Kafka timestamps."""
    events: list[Events] = field(default_factory=list)
    rejected: list[tuple[Record, str]] = field(default_factory=list)
    forgotten: list[str] = field(default_factory=list)
    state: dict[bytes, bytes | None] = field(default_factory=dict)

    @property
    def state_bytes(self) -> int:
        return sum(len(key) + len(value or b"") for key, value in self.state.items())


class _Run:
    """Observations that can be filtered together, and the series to forget after them."""

    def __init__(self) -> None:
        self.columns: dict[Edition, tuple[list[str], list[Any], list[Timestamp]]] = {}
        self.deleted: dict[str, None] = {}

    def apply(self, state: PartitionState, outcome: Outcome) -> None:
        for edition, (keys, values, timestamps) in self.columns.items():
            outcome.events.append(state.observe(edition, keys, np.array(values, float), timestamps))
        state.forget(self.deleted)
        outcome.forgotten += self.deleted
        self.columns, self.deleted = {}, {}


def process(
    service: Service,
    catalog: Catalog,
    state: PartitionState,
    partition: int,
    records: Sequence[Record],
) -> Outcome:
    """Advance `state` over records that it has not seen."""
    times = [record.timestamp for record in records]
    outcome, run = Outcome(partition, min(times)), _Run()
    # One producer with a clock far ahead must not expire everybody's series.
    state.clock = max(state.clock, min(max(times), int(1000 * time.time())))
    for record in records:
        try:
            key = read_key(record.key)
            if record.value is None:
                run.deleted[key] = None
                continue
            edition = catalog.edition_for(key)
            xs, timestamp = read_value(record.value, edition.model)
        except ValueError as error:
            outcome.rejected.append((record, str(error)))
            continue
        if key in run.deleted:
            run.apply(state, outcome)
        if edition not in run.columns:
            run.columns[edition] = [], [], []
        keys, values, timestamps = run.columns[edition]
        values += xs
        keys += [key] * len(xs)
        timestamps += [timestamp] * len(xs)
    run.apply(state, outcome)
    if service.expire_after is not None:
        outcome.forgotten += state.expire(service.expire_after)
    state.offset = records[-1].offset + 1
    outcome.state = state.flush()
    return outcome


def parcels(service: Service, outcome: Outcome, partitions: Mapping[str, int]) -> list[Parcel]:
    """Results go to the input's partition number, so a series' results stay in order."""

    def parcel(kind: str, keys: Sequence[bytes | None], values: Sequence[bytes | None]) -> Parcel:
        return Parcel(service.topics.of(kind), outcome.partition % partitions[kind], keys, values)

    made = []
    for events in outcome.events:
        keys = [key.encode() for key in events.keys if key is not None]
        for kind in service.kinds:
            positions = events.positions(kind)
            if service.latest_only and kind != "alarms":
                positions = sorted(dict(zip(keys, positions, strict=True)).values())
            if positions:
                values = list(map(str.encode, events.json(kind, positions)))
                made.append(parcel(kind, [keys[i] for i in positions], values))
    for record, reason in outcome.rejected:
        key, value = rejection(record, service.topics.input, outcome.partition, reason)
        made.append(parcel("rejected", [key], [value]))
    return [*made, parcel("state", list(outcome.state), list(outcome.state.values()))]


def portions(
    polled: Mapping[int, Sequence[Record]], offsets: Mapping[int, int]
) -> Iterator[dict[int, list[Record]]]:
    """Cut records into transactions of bounded size, without those before each one's offset."""
    portion: dict[int, list[Record]] = {}
    size = 0
    for partition, offset in offsets.items():
        for record in polled.get(partition, ()):
            if record.offset < offset:
                continue
            offset = record.offset + 1
            portion.setdefault(partition, []).append(record)
            size += 1 + (record.value or b"").count(b",")
            if size >= _TRANSACTION_NUMBERS:
                yield portion
                portion, size = {}, 0
    if portion:
        yield portion


def transactions(outcomes: Iterable[Outcome]) -> Iterator[list[Outcome]]:
    """Group a portion's outcomes, taking each only once the groups before it are dealt with.

    Partitions under an even load snapshot at the same time. With large series, one transaction
    for them all would time out, and so would every retry.
    """
    group: list[Outcome] = []
    size = 0
    for outcome in outcomes:
        group.append(outcome)
        size += outcome.state_bytes
        if size >= _TRANSACTION_STATE_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group
