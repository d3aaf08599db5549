"""Turn one partition's records into the records to write. Nothing here talks to a broker."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamhsmm.clock import times as clock
from streamhsmm.model import observations

from ..events import Events, Timestamp, taken
from ..json_rows import json_rows
from .client import TRANSACTION_RECORDS, Parcel, Record
from .models import Catalog, Edition
from .reader import Reading
from .records import Numbers, channels_of, for_model, is_timed, rejection, times_of
from .service import Service
from .state import PartitionState

_TRANSACTION_NUMBERS = 2 * TRANSACTION_RECORDS  # a record counts as one more
_TRANSACTION_STATE_BYTES = 8 << 20


@dataclass
class Outcome:
    partition: int
    oldest: int
    """The earliest of the records' Kafka timestamps."""
    events: list[Events] = field(default_factory=list)
    alarms: list[tuple[str, bytes]] = field(default_factory=list)
    """Each one's key and event."""
    incidents: list[Events] = field(default_factory=list)
    """Those of `events`, and those that no record brought, in order."""
    rejected: list[tuple[Record, str]] = field(default_factory=list)
    skipped: int = 0
    """Records that hold nothing for this service."""
    newcomers: list[str] = field(default_factory=list)
    forgotten: list[str] = field(default_factory=list)
    state: dict[bytes, bytes | None] = field(default_factory=dict)

    @property
    def state_bytes(self) -> int:
        return sum(len(key) + len(value or b"") for key, value in self.state.items())


@dataclass
class _Columns:
    """Observations for one edition, and the record that each came in."""

    keys: list[str] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    timestamps: list[Timestamp] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    times: list[Timestamp] = field(default_factory=list)
    """Only if the edition goes by them."""


class _Run:
    """Observations that can be filtered together, and the series to forget after them."""

    def __init__(self, catalog: Catalog, state: PartitionState, outcome: Outcome) -> None:
        self._catalog, self._state, self._outcome = catalog, state, outcome
        self._columns: defaultdict[Edition, _Columns] = defaultdict(_Columns)
        self._channels: dict[str, int] = {}  # of the series that the state has yet to get
        self._deleted: dict[str, None] = {}

    def add(self, readings: Sequence[Reading | ValueError], record: Record) -> None:
        """The record is rejected for the first of its readings that cannot be taken."""
        self._outcome.skipped += not readings
        problem = None
        for reading in readings:
            try:
                if isinstance(reading, ValueError):
                    raise reading
                self._add(reading, record)
            except ValueError as error:
                problem = problem or str(error)
        if problem:
            self._outcome.rejected.append((record, problem))

    def _add(self, reading: Reading, record: Record) -> None:
        """A `ValueError` refuses the reading."""
        key, xs, timestamp = reading
        if xs is None:
            self._deleted[key] = None
            return
        if key in self._deleted:
            self.apply()
        held = self._channels.get(key) or self._state.fleet.channels(key)
        channels = channels_of(xs) or held
        if held and channels != held:  # a series' first value settles its channels
            self.apply()
            channels = channels if self._state.fleet.has_only_gaps(key) else held
        edition = self._catalog.edition_for(key, channels)
        xs = for_model(xs, edition.model)
        times = times_of(timestamp, record, len(xs), edition.settings)
        if held is None:
            self._outcome.newcomers.append(key)
        if edition.channels != held:
            self._channels[key] = edition.channels
        columns = self._columns[edition]
        columns.keys += [key] * len(xs)
        columns.values += xs
        columns.timestamps += [timestamp] * len(xs)
        columns.records += [record] * len(xs)
        columns.times += times

    def add_at_once(self, numbers: Numbers, records: Sequence[Record]) -> bool:
        """Fill the run as `add` would. If any record needs a closer look, do nothing."""
        fleet, found = self._state.fleet, {}
        held = fleet.channels_among(numbers.keys)
        if not held <= {None, 1}:
            return False
        for edition, rows in self._catalog.rows_by_edition(numbers.keys).items():
            if edition.channels != 1:
                return False
            found[edition] = own = _Columns(*(taken(each, rows) for each in (*numbers, records)))
            try:
                observations.for_model(np.array(own.values, float), edition.model)
                if is_timed(edition.settings):
                    for timestamp, record in zip(own.timestamps, own.records, strict=True):
                        own.times += times_of(timestamp, record, 1, edition.settings)
            except ValueError:
                return False
        if None in held:
            self._outcome.newcomers += (k for k in dict.fromkeys(numbers.keys) if k not in fleet)
        self._columns.update(found)
        return True

    def apply(self) -> None:
        state, outcome = self._state, self._outcome
        for edition, own in self._columns.items():
            values, times = np.array(own.values, float), own.times or None
            events = state.observe(edition, own.keys, values, own.timestamps, times)
            if times and edition.settings.incidents:
                zone = clock.zone_of(edition.settings.timezone)
                state.feed_clock.hear(clock.read(times[-2:], zone).seconds.tolist())
                outcome.incidents.append(events)
            outcome.events.append(events)
            if positions := events.positions("alarms"):
                alarms = events.columns("alarms")
                alarms["partition"] = [outcome.partition] * len(positions)
                alarms["offset"] = [own.records[at].offset for at in positions]
                for key, event in zip(alarms["key"], json_rows(alarms), strict=True):
                    outcome.alarms.append((key, event))
                    state.note_alarm(key, event)
        state.forget(self._deleted)
        outcome.incidents += state.take_incidents()
        outcome.forgotten += self._deleted
        self._columns, self._channels, self._deleted = defaultdict(_Columns), {}, {}


def process(
    service: Service,
    catalog: Catalog,
    state: PartitionState,
    partition: int,
    records: Sequence[Record],
) -> Outcome:
    """Advance `state` over records that it has not seen."""
    times = [record.timestamp for record in records]
    outcome = Outcome(partition, min(times))
    run = _Run(catalog, state, outcome)
    # One producer with a clock far ahead must not expire everybody's series.
    state.clock = max(state.clock, min(max(times), int(1000 * time.time())))
    numbers = service.reader.read_at_once(records)
    if not (numbers and run.add_at_once(numbers, records)):
        for record in records:
            run.add(service.reader.read(record), record)
    run.apply()
    if service.expire_after is not None:
        outcome.forgotten += state.expire(service.expire_after)
    state.offset = records[-1].offset + 1
    outcome.incidents += state.take_incidents()
    outcome.state = state.flush()
    return outcome


def pass_time(state: PartitionState, partition: int, is_caught_up: bool) -> Outcome | None:
    """The silences that have begun, if any. The wall clock counts only once all is read."""
    now = state.feed_clock.now() if is_caught_up else state.feed_clock.latest
    if now is not None:
        state.advance_to(now)
    if not (incidents := state.take_incidents()):
        return None
    return Outcome(partition, int(1000 * time.time()), incidents=incidents, state=state.flush())


def parcels(service: Service, outcome: Outcome, partitions: Mapping[str, int]) -> list[Parcel]:
    """Results go to the input's partition number, so a series' results stay in order."""

    def parcel(kind: str, keys: Sequence[bytes | None], values: Sequence[bytes | None]) -> Parcel:
        return Parcel(service.topics.of(kind), outcome.partition % partitions[kind], keys, values)

    made = []
    for events in outcome.events:
        keys = [key.encode() for key in events.keys if key is not None]
        for kind in (kind for kind in service.kinds if kind not in ("alarms", "incidents")):
            positions = events.positions(kind)
            if service.latest_only:
                positions = sorted(dict(zip(keys, positions, strict=True)).values())
            if positions:
                made.append(parcel(kind, taken(keys, positions), events.json(kind, positions)))
    if outcome.alarms and "alarms" in service.kinds:
        names, alarms = zip(*outcome.alarms, strict=True)
        made.append(parcel("alarms", [name.encode() for name in names], alarms))
    for events in outcome.incidents if "incidents" in service.kinds else ():
        if names_in := [str(incident.key).encode() for incident in events.incidents]:
            made.append(parcel("incidents", names_in, events.json("incidents")))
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
            size += 2 + (record.value or b"").count(b",")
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
