"""Open the envelopes of Kafka Connect, Debezium and Telegraf, and cut batches into rows."""

import base64
from decimal import Decimal
from typing import Any

MAX_ROWS = 10_000

_MAX_REPEATED_CHARACTERS = 5_000_000
_MAX_DECIMAL_CHARACTERS = 1000


def opened(content: Any) -> list[Any] | None:
    """The rows in an envelope, or None if this is not one. A deletion has none."""
    if type(content) is not dict:
        return None
    if content.keys() == {"schema", "payload"}:
        try:
            payload = _with_decimals(content["payload"], content["schema"])
        except (ValueError, TypeError, KeyError, AttributeError, ArithmeticError, RecursionError):
            raise ValueError("the payload does not follow its schema") from None
        rows = [] if payload is None else opened(payload)
        return [payload] if rows is None else rows
    if content.keys() >= {"op", "before", "after"} and isinstance(content["after"], dict | None):
        # The row's own columns come to the top, so that their bare names mean them.
        rest = {name: value for name, value in content.items() if name != "before"}
        return [] if content["after"] is None else [rest | content["after"]]
    if content.keys() == {"metrics"} and _is_batch(content["metrics"]):
        return _limited(content["metrics"])
    return None


def is_metric(row: Any) -> bool:
    """Whether this is Telegraf's, which sends metrics of every kind to one topic."""
    return type(row) is dict and row.keys() >= {"name", "fields"}


def spread(content: Any) -> list[Any]:
    """A row for each object in a record's one list of objects, with the fields around that list."""
    if _is_batch(content):
        return _limited(content)
    fields = content if type(content) is dict else {}
    lists = [name for name, value in fields.items() if _is_batch(value)]
    if len(lists) != 1:
        return []
    around, rows = fields | {lists[0]: None}, _limited(fields[lists[0]])
    if len(rows) * len(str(around)) > _MAX_REPEATED_CHARACTERS:
        raise ValueError(f"its rows would repeat more than {_MAX_REPEATED_CHARACTERS} characters")
    return [around | {lists[0]: row} for row in rows]


def _is_batch(value: Any) -> bool:
    return type(value) is list and bool(value) and all(type(row) is dict for row in value)


def _limited(rows: list[Any]) -> list[Any]:
    if len(rows) > MAX_ROWS:
        raise ValueError(f"the record has more than {MAX_ROWS} rows")
    return rows


def _with_decimals(value: Any, schema: Any) -> Any:
    """Connect writes a decimal's digits in base64, and its scale in the schema."""
    if value is None or schema is None:
        return value
    name = schema.get("name")
    if name == "org.apache.kafka.connect.data.Decimal" and isinstance(value, str):
        return _decimal(value, schema["parameters"]["scale"])
    if name == "io.debezium.data.VariableScaleDecimal":
        return _decimal(value["value"], value["scale"])
    if schema.get("type") == "struct":
        fields = {field["field"]: field for field in schema["fields"]}
        return {name: _with_decimals(entry, fields.get(name)) for name, entry in value.items()}
    if schema.get("type") == "array":
        return [_with_decimals(entry, schema["items"]) for entry in value]
    return value


def _decimal(digits: str, scale: str | int) -> Decimal:
    if len(digits) > _MAX_DECIMAL_CHARACTERS:
        raise ValueError("too many digits")
    whole = int.from_bytes(base64.b64decode(digits, validate=True), signed=True)
    return Decimal(f"{whole}e{-int(scale)}")
