"""How far `watch` has come, and the file that holds it. docs/formats.md describes that."""

import base64
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamhsmm import KeyedDetector

FORMAT = 1

_LONGEST_LINE = 64 << 20
_DAMAGE = json.JSONDecodeError, UnicodeError, TypeError, LookupError, StopIteration, RecursionError


@dataclass
class Progress:
    question: dict[str, Any]
    """What gives the series and their ticks. A file made for another is refused."""
    detectors: KeyedDetector
    reached: int | None = None
    """The last tick taken in."""
    last_seen: dict[str, int] = field(default_factory=dict)
    """Each series' last tick with a sample."""
    outage: tuple[int, int] | None = None
    """While the server's own silence is an incident: the seconds at which it began and was told."""

    def save(self, path: Path) -> None:
        """Replace the file whole, or not at all."""
        target = path.resolve()
        draft = target.with_name(f".{target.name}.tmp")
        try:
            with draft.open("w", encoding="ascii") as file:
                file.writelines(json.dumps(entry) + "\n" for entry in self._entries())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        finally:
            draft.unlink(missing_ok=True)

    def load(self, path: Path) -> None:
        with path.open("rb") as file:
            try:
                self._take(map(json.loads, iter(lambda: file.readline(_LONGEST_LINE), b"")))
                return
            except _DAMAGE:
                problem = "it is damaged, or not a state file of `watch`"
            except ValueError as error:
                problem = str(error)
        raise ValueError(f"cannot resume from {path}: {problem}. Another --state starts afresh")

    def _entries(self) -> Iterator[object]:
        header = {"streamhsmm": "watch", "format": FORMAT, **self.question, "reached": self.reached}
        yield header | {"series": len(self.last_seen), "outage": self.outage}
        for key, tick in self.last_seen.items():
            snapshot = base64.b64encode(self.detectors.snapshot(key)).decode()
            yield {"key": key, "last_seen": tick, "snapshot": snapshot}

    def _take(self, entries: Iterator[Any]) -> None:
        header = next(entries)
        if header["streamhsmm"] != "watch":
            raise TypeError
        if header["format"] != FORMAT:
            raise ValueError(f"it has format {header['format']}, and this release reads {FORMAT}")
        for option, value in self.question.items():
            if header[option] != value:
                raise ValueError(f"it was made with another --{option}, {header[option]!r}")
        self.reached = _whole(header["reached"])
        for _ in range(header["series"]):
            entry = next(entries)
            self.detectors.restore(str(entry["key"]), base64.b64decode(entry["snapshot"]))
            self.last_seen[str(entry["key"])] = _whole(entry["last_seen"])

        if header["outage"] is not None:
            self.outage = _whole(header["outage"][0]), _whole(header["outage"][1])


def _whole(value: object) -> int:
    if type(value) is not int or not 0 <= value < 2**53:
        raise TypeError
    return value
