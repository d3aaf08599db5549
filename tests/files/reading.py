"""Read bytes as a command would, from a file or from a pipe."""

import io
from dataclasses import dataclass, field

import numpy as np

from streamhsmm_connectors.files.feed import open_feed
from streamhsmm_connectors.files.table import Options


class Pipe(io.BufferedIOBase):
    """Gives one piece a read."""

    def __init__(self, pieces):
        self.pieces = list(pieces)

    def read1(self, size=-1):
        return self.pieces.pop(0) if self.pieces else b""


@dataclass
class Read:
    values: list = field(default_factory=list)
    """With None for a gap."""
    keys: list = field(default_factory=list)
    times: list = field(default_factory=list)
    notes: list = field(default_factory=list)
    error: str | None = None


def attempt(content, **options):
    content = content.encode() if isinstance(content, str) else content
    stream, found = io.BytesIO(content) if isinstance(content, bytes) else content, Read()
    try:
        with open_feed(stream, Options(**options), found.notes.append) as feed:
            for batch in feed:
                found.values += np.where(np.isnan(batch.values), None, batch.values).tolist()
                found.keys += batch.keys or []
                found.times += batch.timestamps or []
    except ValueError as error:
        found.error = str(error)
    return found


def read(content, **options):
    found = attempt(content, **options)
    assert found.error is None, found.error
    return found
