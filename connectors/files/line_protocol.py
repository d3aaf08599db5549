"""InfluxDB's line protocol: `cpu,host=a usage=21.5,cores=4i 1710406800000000000`."""

import re
from typing import Any

from ..text import quoted

_NAME = r"(?:[^\\ ,=]|\\.)++"
_TAG = rf"({_NAME})=((?:[^\\ ,]|\\.)++)"
_FIELD = rf'({_NAME})=("(?:[^\\"]|\\.)*+"|[^ ,"]++)'
_LINE = re.compile(
    rf"(?P<name>{_NAME})(?P<tags>(?:,{_TAG})*+) +"
    rf"(?P<fields>{_FIELD}(?:,{_FIELD})*+)(?: +(?P<timestamp>-?[0-9]{{1,19}}))?"
)
_TAGS, _FIELDS = re.compile(_TAG), re.compile(_FIELD)
_INTEGER = re.compile(r"-?[0-9]+[iu]")
_ESCAPE = re.compile(r'\\([ ,="\\])')
_TRUTHS = {"t": "true", "f": "false"}


def is_point(line: str) -> bool:
    return bool(_LINE.fullmatch(line.strip()))


def parse_point(line: str) -> dict[str, Any]:
    """The record that Telegraf writes in JSON for the same point, with its numbers as text."""
    found = _LINE.fullmatch(line.strip())
    if found is None:
        raise ValueError(f"{quoted(line)} is not a point in Influx line protocol")
    return {
        "name": _unescaped(found["name"]),
        "tags": {_unescaped(name): _unescaped(tag) for name, tag in _TAGS.findall(found["tags"])},
        "fields": {_unescaped(name): _field(x) for name, x in _FIELDS.findall(found["fields"])},
        "timestamp": found["timestamp"],
    }


def _field(text: str) -> str:
    if text.startswith('"'):
        return _unescaped(text[1:-1])
    return text[:-1] if _INTEGER.fullmatch(text) else _TRUTHS.get(text.lower(), text)


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text
