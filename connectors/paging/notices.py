"""An incident's beginning or end, read from an event, and put into words for a person."""

import datetime
import hashlib
import json
import math
from dataclasses import dataclass
from typing import Any

from ..text import printable

LONGEST_EVENT = 1 << 20

_LONGEST_TEXT = 1000
_NUMBERS = "detected_at", "began_at", "channel", "expected", "observed", "severity"
_TIMES = "began_time", "detected_time", "resolved_time"
_UNITS = ("days", 86400), ("hours", 3600), ("minutes", 60)


@dataclass(frozen=True)
class Notice:
    """`event` holds the fields that are sent on, each of its proper type or None."""

    event: dict[str, Any]

    @classmethod
    def parse(cls, line: bytes) -> "Notice | None":
        """None for an event of another kind. What is no event raises `ValueError`."""
        if len(line) > LONGEST_EVENT:
            raise ValueError(f"it is over the limit of {LONGEST_EVENT >> 20} MB")
        try:
            given = json.loads(line)
            name = given["event"]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise ValueError("it is not an event in JSON, as --format jsonl writes") from None
        return cls(_checked(given)) if name in ("incident", "ongoing") else None

    @property
    def is_firing(self) -> bool:
        return bool(self.event["status"] == "firing")

    @property
    def subject(self) -> tuple[str | None, str]:
        """A series has one incident of a kind at a time."""
        return self.event["key"], self.event["kind"]

    @property
    def identity(self) -> str:
        """The same for an incident's beginning, its end, and any repeat of either."""
        fields = [*self.subject, self.event["detected_at"], self.event["detected_time"]]
        return _digest(json.dumps(fields))

    def seconds(self, field: str) -> float | None:
        """A time, since 1970. Alertmanager takes none that is much earlier."""
        return max(moment.timestamp(), 1) if (moment := _moment(self.event[field])) else None

    def sentence(self) -> str:
        key, channel = self.event["key"], self.event["channel"]
        who = shortened(key) if key else "The feed"
        text = f"{who}{f' (channel {channel:g})' if channel else ''} {self._what_happened()}."
        began, ended = _moment(self.event["began_time"]), _moment(self.event["resolved_time"])
        if began:
            text += f" It began at {began:%H:%M:%S} UTC on {began.day} {began:%B %Y}"
            if ended and not self.event["expired"]:
                text += f", and lasted {_duration((ended - began).total_seconds())}"
            text += "."
        if self.event["expired"]:
            return f"No longer watched, and not seen to recover: {text}"
        return text if self.is_firing else f"Resolved: {text}"

    def _what_happened(self) -> str:
        kind, usual, seen = (self.event[field] for field in ("kind", "expected", "observed"))
        if usual is None or seen is None:
            return f"had an incident: {shortened(kind).replace('_', ' ')}"
        if kind == "silent" and self.event["detected_time"]:
            wait = f"no reading for {_duration(seen)}"
            return f"went silent: {wait}, where the usual wait is {_duration(usual)}"
        if kind == "silent":
            return f"went silent: no value in {seen:.0f} records in a row"
        if kind == "overdue":
            return f"stayed in one state for {seen:.0f} readings, where about {usual:.0f} is usual"
        reached, expected = _told_apart(seen, usual)
        verb = "spiked to" if seen > usual else "dipped to"
        if kind != "spike":
            verb = "began to behave as it has not before: it was at"
        return f"{verb} {reached}, where about {expected} is usual"


def written(seconds: float) -> str:
    """In RFC 3339, to the second."""
    return f"{datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%dT%H:%M:%SZ}"


def shortened(text: str) -> str:
    """A user's text, safe to show, of a length that receivers take, and still unlike any other."""
    shown = printable(text)
    return shown if len(shown) <= _LONGEST_TEXT else f"{shown[:_LONGEST_TEXT]}... {_digest(text)}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    event = {"event": "incident"} | {
        field: given.get(field) for field in ("key", "status", "kind", *_NUMBERS, *_TIMES)
    }
    wrong = [field for field in _NUMBERS if event[field] is not None and not _is_real(event[field])]
    wrong += [field for field in _TIMES if event[field] is not None and not _moment(event[field])]
    wrong += ["key"] * (not isinstance(event["key"], str | None))
    wrong += ["kind"] * (not (isinstance(event["kind"], str) and event["kind"]))
    wrong += ["status"] * (event["status"] not in ("firing", "resolved"))
    if wrong:
        raise ValueError(f"its {wrong[0]} is not that of an incident")
    return event | {"expired": given.get("expired") is True}


def _is_real(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def _moment(text: Any) -> datetime.datetime | None:
    try:
        moment = datetime.datetime.fromisoformat(text)
        return moment.astimezone(datetime.UTC) if moment.tzinfo else None
    except (ValueError, TypeError, OverflowError):
        return None


def _told_apart(*numbers: float) -> list[str]:
    """With three digits, or as many more as it takes for them to differ."""
    for digits in range(3, 16):
        texts = [_rounded(number, digits) for number in numbers]
        if len(set(texts)) == len(set(numbers)):
            break
    return texts


def _rounded(number: float, digits: int) -> str:
    if not 1000 <= abs(number) < 1e15:
        return f"{number:.{digits}g}".replace("1e+03", "1,000")
    return f"{number:,.{max(digits - 1 - int(math.log10(abs(number))), 0)}f}"


def _duration(seconds: float) -> str:
    for unit, length in _UNITS:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return "1 second" if seconds == 1 else f"{seconds:.3g} seconds"
