"""Avro and JSON behind a schema registry's header: a zero byte, and the schema's ID in four."""

import functools
import io
import json
import urllib.parse
from typing import Any

from ..web import RequestError, Server

HEADER_BYTES = 5

_SCHEMAS_KEPT = 1000
_MAX_REFERENCES = 100
_REPLY_BYTES = 1 << 22
_SECONDS = 10
_NO_SUCH_SCHEMA = "40403"  # the registry's own code, which a 404 from a wrong URL lacks


def has_header(value: bytes) -> bool:
    return len(value) >= HEADER_BYTES and value[0] == 0


class Registry:
    """A `ValueError` is the record's fault. An `OSError` is not, so the record must wait."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._schema = functools.lru_cache(_SCHEMAS_KEPT)(self._fetch)

    def is_json(self, value: bytes) -> bool:
        return self._schema(_id_in(value)) is None

    def read_avro(self, value: bytes) -> Any:
        schema, body = self._schema(_id_in(value)), io.BytesIO(value[HEADER_BYTES:])
        try:
            content = _avro().schemaless_reader(body, schema, None)
        except Exception as error:  # the library has no error of its own for bad data
            raise ValueError(f"it is not Avro of schema {_id_in(value)}: {error!r:.200}") from None
        if body.read(1):
            raise ValueError(f"it has more bytes than schema {_id_in(value)} describes")
        return content

    def _fetch(self, number: int) -> Any:
        """A parsed Avro schema, or None for JSON, which can be read without one."""
        try:
            entry = self._get(f"/schemas/ids/{number}")
        except RequestError as error:
            if error.status == 404 and _NO_SUCH_SCHEMA in str(error):
                raise ValueError(f"the registry has no schema {number}") from None
            raise
        if (kind := entry.get("schemaType", "AVRO")) == "JSON":
            return None
        if kind != "AVRO":
            raise ValueError(f"schema {number} is {kind!s:.40}, and only Avro and JSON are read")
        try:
            return self._parsed(entry, {}, set())
        except OSError:
            raise
        except Exception as error:
            raise ValueError(f"schema {number} cannot be used: {error!r:.200}") from None

    def _parsed(self, entry: dict[str, Any], named: dict[str, Any], seen: set[str]) -> Any:
        for reference in entry.get("references") or ():
            subject = urllib.parse.quote(reference["subject"], safe="")
            if (path := f"/subjects/{subject}/versions/{int(reference['version'])}") not in seen:
                seen.add(path)
                if len(seen) > _MAX_REFERENCES:
                    raise ValueError(f"it has more than {_MAX_REFERENCES} references")
                self._parsed(self._get(path), named, seen)
        return _avro().parse_schema(json.loads(entry["schema"]), named)

    def _get(self, path: str) -> dict[str, Any]:
        body = self._server.get(path, {}, _REPLY_BYTES, _SECONDS).body
        try:
            entry = json.loads(body)
        except (ValueError, RecursionError):
            entry = None
        if type(entry) is not dict or "schema" not in entry:
            raise RequestError(f"{self._server.name} does not answer as a schema registry does")
        return entry


def _avro() -> Any:
    try:
        import fastavro
    except ModuleNotFoundError:
        raise OSError("a record is in Avro, which needs: pip install fastavro") from None
    return fastavro


def _id_in(value: bytes) -> int:
    return int.from_bytes(value[1:HEADER_BYTES])
