"""What `watch` writes, and whether anyone still reads it."""

import io
import json
import select
from collections.abc import Collection
from typing import TextIO

from ..events import Events
from ..files.results import ResultWriter
from ..pipeline import Batch


class Output:
    def __init__(self, format_name: str, stream: TextIO, kinds: Collection[str]) -> None:
        self._is_json, self._stream, self._kinds = format_name == "jsonl", stream, kinds
        self._writer = ResultWriter(format_name, stream, kinds, ["value"])

    def write(self, batch: Batch | None, events: Events) -> None:
        """`batch` is None for incidents that no sample brought."""
        if batch is not None or "incidents" in self._kinds:
            self._writer.write(batch, events)

    def write_marked(self, events: Events, **fields: object) -> None:
        """Incidents with fields of `watch`'s own, for which only JSON has room."""
        if self._is_json and "incidents" in self._kinds:
            for line in events.json("incidents"):
                print(
                    json.dumps(json.loads(line) | fields, separators=(",", ":")), file=self._stream
                )
            self._stream.flush()
        elif "event" not in fields:
            self.write(None, events)

    def check(self) -> None:
        """Raise `BrokenPipeError` if the reader has gone, even with nothing to write."""
        try:
            poller = select.poll()
            poller.register(self._stream, select.POLLERR)
        except (AttributeError, io.UnsupportedOperation):  # on Windows, or with no real file
            return
        if any(found & (select.POLLERR | select.POLLHUP) for _, found in poller.poll(0)):
            raise BrokenPipeError
