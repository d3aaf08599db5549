"""Find the series, observations and time in a record, whatever its producer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..events import Timestamp
from ..files.line_protocol import is_point, parse_point
from ..files.records import MissingFieldError, Selection, flattened, joined_key
from ..payloads import envelopes
from ..payloads.registry import HEADER_BYTES, Registry, has_header
from ..web import Server
from .client import Record
from .records import Numbers, checked_timestamp, observations_in, read_json, read_key, read_numbers
from .settings import ClientSettings
from .topics import MAX_RECORD_BYTES

Reading = tuple[str, list[Any] | None, Timestamp]
"""A series, its observations (None forgets it), and their time."""


@dataclass(frozen=True)
class Layout:
    """`--column`, `--key` and `--time`, as they were typed."""

    columns: tuple[str, ...] = ()
    key: str | None = None
    time: str | None = None


def open_registry(url: str | None, settings: ClientSettings) -> Registry | None:
    """The settings are those of Confluent's clients."""
    given = {name.removeprefix("schema.registry."): value for name, value in settings.given.items()}
    if not (url := url or given.get("url")):
        return None
    user, _, password = given.get("basic.auth.user.info", "").partition(":")
    try:
        return Registry(
            Server(url, lambda: password or given.get("bearer.auth.token", ""), user=user)
        )
    except ValueError as error:
        raise ValueError(f"the schema registry: {error}") from None


class Reader:
    def __init__(self, topic: str, layout: Layout, registry: Registry | None = None) -> None:
        self.layout, self._registry, self._topic = layout, registry, topic
        self._is_plain = layout == Layout()
        key, time = (None if path == "none" else path for path in (layout.key, layout.time))
        self._as_given = Selection(layout.columns, key, time)
        self._stamped = Selection(layout.columns, key, time or "timestamp")

    def read(self, record: Record) -> list[Reading | ValueError]:
        """A row that cannot be read gives its error, and does not spoil the record's others."""
        try:
            key = self._own_key(record) if self.layout.key is None else None
            if record.value is None:  # with a key from the payload, this names no series
                return [] if key is None else [(key, None, None)]
            if has_header(record.value):
                contents = [self._registered(record.value)]
            elif key is None or not self._is_plain:
                contents = _parsed(record.value)
            elif envelopes.opened(content := read_json(record.value)) is None:
                return [(key, *observations_in(content))]
            else:
                contents = [content]
            return [reading for content in contents for reading in self._readings(content, key)]
        except ValueError as error:
            return [error]
        except RecursionError:
            return [ValueError("the value is nested too deeply")]

    def read_at_once(self, records: Sequence[Record]) -> Numbers | None:
        """What `read` would give for each, if all are of the commonest forms."""
        return read_numbers(records) if self._is_plain and not self._registry else None

    def _own_key(self, record: Record) -> str:
        if not (self._registry and record.key and has_header(record.key)):
            return read_key(record.key)
        fields = list(flattened([self._registered(record.key)]).values())
        return _checked_key(joined_key(fields) or "")

    def _registered(self, value: bytes) -> Any:
        if self._registry and not self._registry.is_json(value):
            return self._registry.read_avro(value)
        try:
            return read_json(value[HEADER_BYTES:])
        except ValueError:
            if self._registry:
                raise
            raise ValueError(
                "the value has a schema registry's header: see --schema-registry"
            ) from None

    def _readings(self, content: Any, key: str | None) -> Iterator[Reading | ValueError]:
        if isinstance(content, ValueError):
            yield content
            return
        rows = envelopes.opened(content)
        for row in [content] if rows is None else rows:
            whole = self._reading(row, key)
            parts = envelopes.spread(row) if isinstance(whole, ValueError) else []
            found = [self._reading(part, key) for part in parts] or [whole]
            wanted = [each for each in found if not _lacks_column(each)]
            is_other_metric = self.layout.columns and envelopes.is_metric(row)
            yield from wanted or ([] if is_other_metric else found[:1])

    def _reading(self, row: Any, key: str | None) -> Reading | ValueError:
        row = {"value": row} if type(row) is list and self._is_plain else row
        fields = row if type(row) is dict else {}
        is_stamped = "timestamp" in fields and self.layout.time != "none"
        selection = self._stamped if is_stamped else self._as_given
        try:
            if "values" in fields and not self.layout.columns:
                xs, _ = observations_in(fields)
                found, time, _ = selection.read(fields | {"values": None, "value": None})
            else:
                found, time, x = selection.read(row)
                xs = [x]
            if key is None:
                key = self._topic if found is None else _checked_key(found)
            return key, xs, checked_timestamp(time)
        except ValueError as error:
            return error


def _parsed(value: bytes) -> list[Any]:
    """One JSON value, or else one on each line, or else lines of Influx line protocol."""
    try:
        return [read_json(value)]
    except ValueError:
        if len(value) > MAX_RECORD_BYTES:
            raise
    lines = [line for line in value.splitlines() if line.strip() and not line.startswith(b"#")]
    if not 1 <= len(lines) <= envelopes.MAX_ROWS:
        raise ValueError(f"the value must have 1 to {envelopes.MAX_ROWS} lines")
    contents = list(map(_line, lines))
    if isinstance(contents[0], ValueError) and lines[0].lstrip().startswith((b"{", b"[")):
        return [read_json(value)]  # a broken document, whose other lines are no records
    return contents


def _line(line: bytes) -> Any:
    try:
        if not line.startswith(b"{") and is_point(text := line.decode()):
            return parse_point(text)
        return read_json(line)
    except ValueError as error:
        return error


def _checked_key(key: str) -> str:
    return read_key(key.encode(errors="surrogatepass"))


def _lacks_column(reading: Reading | ValueError) -> bool:
    return isinstance(reading, MissingFieldError) and str(reading).startswith("--column")
