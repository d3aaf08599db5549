"""What `watch` writes, and whether anyone still reads it."""

import io
import json
import select
from collections.abc import Collection
from dataclasses import replace
from typing import TextIO

import numpy as np

from ..events import Events
from ..files.results import ResultWriter
from ..pipeline import Batch
from .notices import written


class Output:
    def __init__(self, format_name: str, stream: TextIO, kinds: Collection[str]) -> None:
        self._format, self._stream, self._kinds = format_name, stream, kinds
        self._writer = ResultWriter(format_name, stream, kinds, ["value"])
        self._has_columns = False

    def write(self, batch: Batch | None, events: Events) -> None:
        """`batch` is None for incidents that no sample brought."""
        if self._format == "table":  # for people, who do not read seconds since 1970
            times = [written(float(seconds or 0)) for seconds in events.timestamps or ()]
            batch = batch and replace(batch, timestamps=times)
            events = replace(events, timestamps=times)
        if batch is None and not (events.unprompted and "incidents" in self._kinds):
            return
        if batch is None and not self._has_columns:  # the writer takes them from a batch
            self._writer.write(Batch(np.empty(0), [], []), replace(events, unprompted=()))
        self._writer.write(batch, events)
        self._has_columns = True

    def write_marked(self, events: Events, **fields: object) -> None:
        """Incidents with fields of `watch`'s own, for which only JSON has room."""
        if self._format == "jsonl" and "incidents" in self._kinds:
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
