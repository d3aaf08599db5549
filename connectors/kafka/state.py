"""A partition's series, and the records that let another worker take them over.

A snapshot is hundreds of times the size of an observation. So each transaction only journals its
observations, and now and then a sweep snapshots the series that changed and drops the journal
behind them. The filter is deterministic, so snapshots and journal together restore it exactly.
A snapshot too large for one record is cut into parts, which one transaction writes or deletes.
"""

import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np

from streamhsmm.arrays import Array

from ..clocks import FeedClock
from ..events import Events, Timestamp
from ..pipeline import Batch
from . import state_format as stored
from .client import Record
from .fleet import Fleet
from .models import Edition
from .state_format import Entry, Head, SavedSeries

# Replay is counted in observations. A sweep starts once it would cost more than the snapshots.
_SNAPSHOT_COST = 128
_ENTRY_COST = 64
_LEAST_COST_TO_SWEEP = 10_000
# What one transaction may do besides its own records.
_SWEEP_BYTES = 4 << 20
_DELETIONS = 2000


@dataclass
class _Sweep:
    keys: set[str]
    """Still to be snapshot."""
    end: int
    """Once they are, the entries before this one are not needed."""
    editions: set[str]
    """Nor are these."""


class PartitionState:
    def __init__(self, head: Head) -> None:
        self.offset, self.clock = head.offset, head.clock
        self.input_id = head.input_id
        self.fleet = Fleet()
        self.feed_clock = FeedClock(head.time)
        self._incidents: list[Events] = []  # that no record brought, until they are taken
        self._input, self._first, self._end = head.input, head.first, head.end
        self._last_seen: dict[str, int] = {}
        self._latest: dict[str, Sequence[Any] | None] = {}
        self._alarms: dict[str, bytes] = {}  # each series' last, as its event
        self._next_expiry = 0.0
        self._editions: set[str] = set()  # in the topic
        self._parts: dict[str, int] = {}  # of each series' snapshot in the topic
        self._changed: set[str] = set()  # since their snapshots, or since the sweep began
        self._cost = 0  # of replaying the journal since the last sweep began
        self._fresh_cost = 0  # of this transaction's part
        self._sweep: _Sweep | None = None
        self._obsolete: list[bytes] = []
        self._writes: dict[bytes, bytes | None] = {}

    @classmethod
    def restore(cls, topic: str, records: Iterable[Record]) -> Self:
        """Rebuild from a partition of the state topic. `topic` is the input's name."""
        try:
            return cls._restore(topic, stored.load(records))
        except (KeyError, TypeError, RecursionError, zlib.error) as error:
            raise ValueError(f"it is damaged or incomplete: {error!r}") from None

    def observe(
        self,
        edition: Edition,
        keys: list[str],
        values: Array,
        timestamps: list[Timestamp],
        times: list[Timestamp] | None = None,
    ) -> Events:
        """`timestamps` are copied to the events, and `times` are what the detectors go by."""
        if edition.id not in self._editions:
            self._editions.add(edition.id)
            self._writes[stored.edition_key(edition.id)] = stored.encode_edition(edition)
        if self._sweep:
            self._sweep.editions.discard(edition.id)
        self._journal(edition.id, keys, values, times)
        batch = Batch(values, keys, timestamps, times=times)
        return self._observe(edition, keys, batch, self.clock)

    def advance_to(self, seconds: float) -> None:
        """Raise the silences that begin by this time."""
        for edition, events in self.fleet.advance_to(seconds):
            keys = [str(incident.key) for incident in events.unprompted]
            self._journal(edition.id, keys, np.empty(0), silent_at=seconds)
            self._changed.update(keys)
            self._incidents.append(events)

    def take_incidents(self) -> list[Events]:
        """The silences, and the ends of forgotten series' incidents, since the last call."""
        incidents, self._incidents = self._incidents, []
        return incidents

    def note_alarm(self, key: str, event: bytes) -> None:
        self._alarms[key] = event
        self._writes[stored.alarm_key(key)] = stored.encode_alarm(event)

    def summary(self, key: str) -> dict[str, Any]:
        """A series' last step and last alarm. A snapshot of format 1 does not hold the step."""
        step = self._latest[key] or [None] * len(stored.LATEST)
        alarm = json.loads(self._alarms[key]) if key in self._alarms else None
        return dict(zip(stored.LATEST, step, strict=True)) | {"last_alarm": alarm}

    def forget(self, keys: Iterable[str]) -> None:
        known = [key for key in keys if key in self._last_seen]
        if known:
            self._incidents += self.fleet.closing(
                known, self.feed_clock.latest or self.clock / 1000
            )
            self._journal(None, known, np.empty(0))
            for key in known:
                self._erase(key)
                if self._alarms.pop(key, None):
                    self._writes[stored.alarm_key(key)] = None
            self._forget(known)

    def expire(self, seconds: float) -> list[str]:
        """Forget the series that have been silent for so long, by the input's own clock."""
        if self.clock < self._next_expiry:
            return []
        horizon = self.clock - 1000 * seconds
        idle = (key for key, seen in self._last_seen.items() if seen < horizon)
        expired = list(islice(idle, _DELETIONS))
        if len(expired) < _DELETIONS:
            self._next_expiry = self.clock + 1000 * seconds / 10
        self.forget(expired)
        return expired

    def flush(self) -> dict[bytes, bytes | None]:
        """The records that bring the topic up to date. Commit them, or discard this object."""
        due = self._cost > max(_SNAPSHOT_COST * len(self._changed), _LEAST_COST_TO_SWEEP)
        if due and not self._sweep:
            unused = self._editions - self.fleet.editions.keys()
            self._sweep = _Sweep(self._changed, self._end, unused)
            self._changed, self._cost = set(), 0
        if self._sweep:
            self._continue_sweep(self._sweep)
        self._writes.update(dict.fromkeys(self._obsolete[-_DELETIONS:]))
        del self._obsolete[-_DELETIONS:]
        head = Head(self._input, self.offset, self._first, self._end, self.clock, self.input_id)
        head = head._replace(time=self.feed_clock.latest)
        writes = self._writes | {stored.HEAD: stored.encode_head(head)}
        self._writes, self._fresh_cost = {}, 0
        return writes

    def _journal(
        self,
        edition: str | None,
        keys: list[str],
        values: Array,
        times: list[Timestamp] | None = None,
        silent_at: float | None = None,
    ) -> None:
        widest = 12 * max(map(len, keys)) + 4 + values[:1].nbytes  # JSON may escape each character
        rows = stored.ENTRY_BYTES // (
            widest + (max(map(len, map(ascii, times))) * 2 + 4 if times else 0)
        )
        for start in range(0, len(keys), rows):
            part = slice(start, start + rows)
            entry = Entry(
                self.clock, edition, keys[part], values[part], times and times[part], silent_at
            )
            self._writes[stored.entry_key(self._end)] = stored.encode_entry(entry)
            self._end += 1
            self._cost += _ENTRY_COST + len(entry.keys)
            self._fresh_cost += _ENTRY_COST + len(entry.keys)

    def _observe(self, edition: Edition, keys: Sequence[str], batch: Batch, clock: int) -> Events:
        last = dict(zip(keys, range(len(keys)), strict=True))
        self._last_seen.update(dict.fromkeys(last, clock))
        self._changed.update(last)
        events, rows = self.fleet.observe(edition, batch, last), np.fromiter(last.values(), np.intp)
        columns = (getattr(events.trace, name)[rows].tolist() for name in stored.LATEST)
        self._latest.update(zip(last, zip(*columns, strict=True), strict=True))
        return events

    def _forget(self, keys: Iterable[str]) -> None:
        for key in keys:
            self.fleet.forget(key)
            self._last_seen.pop(key, None)
            self._latest.pop(key, None)
            self._changed.discard(key)
            if self._sweep:
                self._sweep.keys.discard(key)

    def _save(self, key: str, series: SavedSeries) -> None:
        self._erase(key)  # the last snapshot may have had more parts
        parts = stored.encode_series(series)
        self._parts[key] = len(parts)
        self._writes.update(zip(stored.series_keys(key, len(parts)), parts, strict=True))

    def _erase(self, key: str) -> None:
        self._writes.update(dict.fromkeys(stored.series_keys(key, self._parts.pop(key, 0))))

    def _continue_sweep(self, sweep: _Sweep) -> None:
        """Go four times as fast as the journal grows, so that no transaction is held up long."""
        room = _SWEEP_BYTES
        for _ in range(min(len(sweep.keys), 1 + 4 * self._fresh_cost // _SNAPSHOT_COST)):
            key = sweep.keys.pop()
            edition, snapshot = self.fleet.snapshot(key)
            seen, latest = self._last_seen[key], self._latest[key]
            self._save(key, SavedSeries(self._end, seen, edition.id, snapshot, latest))
            self._changed.discard(key)
            if (room := room - len(snapshot)) < 0:
                break
        if not sweep.keys:
            self._obsolete += map(stored.entry_key, range(self._first, sweep.end))
            self._writes.update(dict.fromkeys(map(stored.edition_key, sweep.editions)))
            self._editions -= sweep.editions
            self._first, self._sweep = sweep.end, None

    @classmethod
    def _restore(cls, topic: str, found: stored.Stored) -> Self:
        head = found.head or Head(topic)
        if head.input != topic:
            raise ValueError(f"it belongs to the input topic {head.input}: choose another --name")
        state = cls(head)
        state._editions, state._parts = set(found.editions), found.parts
        state._alarms = found.alarms
        state._obsolete = [stored.entry_key(n) for n in found.journal if n < head.first]
        resumes_at = {}
        while found.series:
            key, series = found.series.popitem()
            state.fleet.restore(key, found.editions[series.edition], series.snapshot)
            state._last_seen[key], resumes_at[key] = series.last_seen, series.entry
            state._latest[key] = series.latest
        for number in range(head.first, head.end):
            entry = stored.decode_entry(found.journal.pop(number))
            state._cost += _ENTRY_COST + len(entry.keys)
            rows = [i for i, key in enumerate(entry.keys) if resumes_at.get(key, 0) <= number]
            keys = [entry.keys[i] for i in rows]
            if entry.edition is None:
                state._forget(keys)
            elif keys and entry.silent_at is not None:
                state.fleet.advance_to(entry.silent_at, keys)
                state._changed.update(keys)
            elif keys:
                times = entry.times and [entry.times[i] for i in rows]
                batch = Batch(entry.values[rows], keys, times=times)
                state._observe(found.editions[entry.edition], keys, batch, entry.clock)
        return state
