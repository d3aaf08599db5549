"""The models of a service: their versions, and which series runs which."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from streamhsmm import KeyedDetector, Model
from streamhsmm.checks.fields import MAX_CHANNELS, shown
from streamhsmm.detector.detector import check_channels
from streamhsmm.detector.live import engine_for
from streamhsmm.filter.settings import Settings
from streamhsmm.model.default import default_model, is_default, takes_any_shape, with_shape

from .client import Record
from .records import read_json

FORMAT = 2
MAX_MODEL_BYTES = 900_000  # it must fit in a record
MAX_SERIES_BYTES = 32_000_000  # it must be written before a transaction times out

_KEY_BYTES = 90_000


@dataclass(frozen=True, eq=False)
class Edition:
    """All that decides a series' results, besides its observations."""

    version: int
    model: Model
    settings: Settings
    _resized: dict[int, "Edition"] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def base(cls, model: Model | None, settings: Settings) -> Self:
        """Version 0: the workers' own model, or the default."""
        edition = cls(0, model or default_model(), settings)
        edition.check_size()
        return edition

    @cached_property
    def channels(self) -> int:
        return math.prod(self.model.shape)

    @cached_property
    def adapts(self) -> bool:
        """Whether it is a default model, which takes its units and channels from each series."""
        return takes_any_shape(self.model)

    def resized(self, channels: int) -> "Edition":
        """For a series with so many channels, if it adapts. A `ValueError` says it is too large."""
        if channels == self.channels or not self.adapts:
            return self
        if channels not in self._resized:
            if channels > MAX_CHANNELS:
                raise ValueError(f"the value has more than {MAX_CHANNELS} channels")
            edition = replace(self, model=with_shape(self.model, (channels,) * (channels > 1)))
            edition.check_size()
            self._resized[channels] = edition
        return self._resized[channels]

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(json.dumps(self.to_dict()).encode()).hexdigest()[:16]

    def detectors(self) -> KeyedDetector:
        return KeyedDetector(self.model, **self.settings.to_dict())

    def check_size(self) -> None:
        if (size := len(json.dumps(self.to_dict()))) > MAX_MODEL_BYTES:
            raise ValueError(f"the model takes {size} bytes, and the limit is {MAX_MODEL_BYTES}")
        if (size := 8 * engine_for(self.model, self.settings).state_words) > MAX_SERIES_BYTES:
            raise ValueError(
                f"a series' state takes {size} bytes, and the limit is {MAX_SERIES_BYTES}: "
                "use fewer channels or regimes, or a lower --max-run-lengths"
            )

    def to_dict(self) -> dict[str, Any]:
        # As in a snapshot, the default model goes by name, so that a release may retune it.
        default = is_default(self.model)
        model = {"default": self.model.shape} if default else {"model": self.model.to_dict()}
        return {"version": self.version, "settings": self.settings.to_dict(), **model}

    @classmethod
    def from_dict(cls, entry: dict[str, Any]) -> Self:
        if "default" in entry:
            model = default_model(tuple(entry["default"]))
        else:
            model = Model.from_dict(entry["model"])
        return cls(entry["version"], model, Settings(**entry["settings"]))


class Refusal(NamedTuple):
    version: int
    reason: str


class Catalog:
    """The models topic, as far as it was read. A series runs the newest model that is for it."""

    def __init__(self, base: Edition) -> None:
        self.base = self.pooled = base
        self.by_key: dict[str, Edition] = {}
        self.offset = 0

    @property
    def version(self) -> int:
        """The newest in use."""
        return max(edition.version for edition in (self.pooled, *self.by_key.values()))

    def overridden(self) -> str | None:
        """In words, the series that do not run the model which the workers were given."""
        if is_default(self.base.model):
            return None
        if self.pooled.model != self.base.model:
            return "all"
        count = sum(edition.model is not self.base.model for edition in self.by_key.values())
        return f"{count} named" if count else None

    def edition_for(self, key: str, channels: int | None = None) -> Edition:
        """A series whose channels a published model lacks stays on the workers' own."""
        edition = self.by_key.get(key, self.pooled)
        if channels is None or channels == edition.channels:
            return edition
        return (edition if edition.adapts else self.base).resized(channels)

    def rows_by_edition(self, keys: Sequence[str]) -> Mapping[Edition, Sequence[int]]:
        """The places among `keys` of each edition's series, whatever their channels."""
        if not self.by_key:
            return {self.pooled: range(len(keys))}
        rows = defaultdict(list)
        for row, key in enumerate(keys):
            rows[self.by_key.get(key, self.pooled)].append(row)
        return rows

    def take(self, records: Iterable[Record], end: int) -> list[Refusal]:
        """Read the records from `offset` up to `end`."""
        refusals = []
        for record in records:
            version = record.offset + 1
            try:
                keys, edition = self.examine(record.value or b"", version)
            except ValueError as error:
                refusals.append(Refusal(version, str(error)))
            else:
                if keys is None:
                    self.pooled, self.by_key = edition, {}
                else:
                    self.by_key |= dict.fromkeys(keys, edition)
            self.offset = version
        self.offset = max(self.offset, end)
        return refusals

    def examine(self, value: bytes, version: int) -> tuple[list[str] | None, Edition]:
        """The series that a publication is for, and its model. A `ValueError` refuses it."""
        entry = read_json(value)
        if type(entry) is not dict or not entry.keys() >= {"format", "key", "model"}:
            raise ValueError('expected an object with "format", "key" and "model"')
        if entry["format"] not in range(1, FORMAT + 1):
            found = shown(entry["format"])
            raise ValueError(f"this release reads format 1 to {FORMAT}, not {found}")
        keys = [entry["key"]] if isinstance(entry["key"], str) else entry["key"]
        if keys is not None and not (type(keys) is list and set(map(type, keys)) == {str}):
            raise ValueError('"key" must be text, a list of texts, or null for every series')
        model = self.base.model if entry["model"] is None else Model.from_dict(entry["model"])
        check_channels(self.base.model, model, has_seen=not self.base.adapts)
        threshold = entry.get("threshold", self.base.settings.threshold)
        edition = Edition(version, model, replace(self.base.settings, threshold=threshold))
        edition.check_size()
        return keys, edition


def publication(
    key: str | Sequence[str] | None, model: Model | None, threshold: float | None = None
) -> bytes:
    """A record for the models topic. No model means the one that each worker was started with."""
    entry: dict[str, Any] = {"key": key, "model": None if model is None else model.to_dict()}
    entry |= {} if threshold is None else {"threshold": threshold}
    is_plain = threshold is None and isinstance(key, str | None)  # so older workers can take it
    return json.dumps({"format": 1 if is_plain else FORMAT, **entry}).encode()


def lots_of(keys: Sequence[str]) -> Iterator[list[str]]:
    """As many keys at a time as fit in a record beside any model."""
    lot: list[str] = []
    size = 0
    for key in keys:
        if (size := size + len(json.dumps(key)) + 2) > _KEY_BYTES:
            yield lot
            lot, size = [], len(json.dumps(key)) + 2
        lot.append(key)
    yield lot
