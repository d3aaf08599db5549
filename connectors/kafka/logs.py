"""Logs as one JSON object a line, on standard error."""

import contextlib
import datetime
import json
import logging
from collections.abc import Iterator, Sequence
from typing import Any

QUIET_SECONDS = 10

_logger = logging.getLogger("streamhsmm")


def info(message: str, **fields: Any) -> None:
    _logger.info(message, extra={"fields": fields})


def warning(message: str, **fields: Any) -> None:
    _logger.warning(message, extra={"fields": fields})


@contextlib.contextmanager
def as_json(secrets: Sequence[str]) -> Iterator[None]:
    """Take over the process's logging. Secrets are kept out of it, and out of a last error."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(secrets))
    handler.addFilter(Throttle())
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    _logger.setLevel(logging.INFO)
    try:
        yield
    except (ValueError, ConnectionError) as error:
        raise ValueError(_redacted(str(error), secrets)) from None


def _redacted(text: str, secrets: Sequence[str]) -> str:
    for secret in secrets:
        text = text.replace(secret, "[secret]")
    return text


class Throttle(logging.Filter):
    """A client without a broker complains many times a second. Each part of it gets one line."""

    def __init__(self) -> None:
        super().__init__()
        self._last: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name != _logger.name:
            if record.created < self._last.get(record.name, 0) + QUIET_SECONDS:
                return False
            self._last[record.name] = record.created
        return True


class JsonFormatter(logging.Formatter):
    """Writes ASCII, so no text of a user's can break a line or steer a terminal."""

    def __init__(self, secrets: Sequence[str]) -> None:
        super().__init__()
        self._secrets = secrets

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC)
        details = {"message": super().format(record), **getattr(record, "fields", {})}
        entry = {
            "time": time.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
        }
        for name, value in details.items():
            entry[name] = _redacted(value, self._secrets) if isinstance(value, str) else value
        return json.dumps(entry)
