"""The models of a service: their versions, and which series runs which."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

from streamhsmm import KeyedDetector, Model
from streamhsmm.checks.fields import shown
from streamhsmm.detector.detector import check_channels
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.settings import Settings
from streamhsmm.model.default import default_model, is_default

from .client import Record
from .records import read_json

FORMAT = 1
MAX_MODEL_BYTES = 900_000  # it must fit in a record
MAX_SERIES_BYTES = 32_000_000  # it must be written before a transaction times out


@dataclass(frozen=True, eq=False)
class Edition:
    """All that decides a series' results, besides its observations."""

    version: int
    model: Model
    settings: Settings

    @classmethod
    def base(cls, path: str | None, settings: Settings) -> Self:
        """Version 0: a model file's, or the default."""
        edition = cls(0, default_model() if path is None else Model.load(path), settings)
        edition.check_size()
        return edition

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(json.dumps(self.to_dict()).encode()).hexdigest()[:16]

    def detectors(self) -> KeyedDetector:
        return KeyedDetector(self.model, **self.settings.to_dict())

    def check_size(self) -> None:
        if (size := len(json.dumps(self.to_dict()))) > MAX_MODEL_BYTES:
            raise ValueError(f"the model takes {size} bytes, and the limit is {MAX_MODEL_BYTES}")
        if (size := 8 * Engine(self.model, self.settings).state_words) > MAX_SERIES_BYTES:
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

    def edition_for(self, key: str) -> Edition:
        return self.by_key.get(key, self.pooled)

    def take(self, records: Iterable[Record], end: int) -> list[Refusal]:
        """Read the records from `offset` up to `end`."""
        refusals = []
        for record in records:
            version = record.offset + 1
            try:
                key, edition = self.examine(record.value or b"", version)
            except ValueError as error:
                refusals.append(Refusal(version, str(error)))
            else:
                if key is None:
                    self.pooled, self.by_key = edition, {}
                else:
                    self.by_key[key] = edition
            self.offset = version
        self.offset = max(self.offset, end)
        return refusals

    def examine(self, value: bytes, version: int) -> tuple[str | None, Edition]:
        """The series that a publication is for, and its model. A `ValueError` refuses it."""
        entry = read_json(value)
        if type(entry) is not dict or not entry.keys() >= {"format", "key", "model"}:
            raise ValueError('expected an object with "format", "key" and "model"')
        if entry["format"] != FORMAT:
            raise ValueError(f"this release reads format {FORMAT}, not {shown(entry['format'])}")
        if not isinstance(entry["key"], str | None):
            raise ValueError('"key" must be text, or null for every series')
        model = self.base.model if entry["model"] is None else Model.from_dict(entry["model"])
        check_channels(self.base.model, model, has_seen=True)
        edition = Edition(version, model, self.base.settings)
        edition.check_size()
        return entry["key"], edition


def publication(key: str | None, model: Model | None) -> bytes:
    """A record for the models topic. No model means the one that each worker was started with."""
    content = None if model is None else model.to_dict()
    return json.dumps({"format": FORMAT, "key": key, "model": content}).encode()
