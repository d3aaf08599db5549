"""Tell a file's format from its content, whatever its name."""

import itertools
from contextlib import ExitStack

from .delimited import read_delimited
from .jsonl import is_json, read_jsonl
from .lines import Source, read_blocks
from .table import Note, Options, Table

_PARQUET, _ZIP, _OLD_EXCEL = b"PAR1\x15", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_table(source: Source, options: Options, note: Note, cleanup: ExitStack) -> Table:
    if source.head.startswith(_OLD_EXCEL):
        raise ValueError("this is an old or a locked Excel file: save it as xlsx or CSV")
    if options.sheet is not None and not source.head.startswith(_ZIP):
        raise ValueError("--sheet is for xlsx files, and this is not one")
    if source.head.startswith((_PARQUET, _ZIP)):
        from . import packed

        if source.head.startswith(_PARQUET):
            return packed.read_parquet(source, cleanup)
        return packed.read_xlsx(source, options, cleanup)
    blocks = read_blocks(source, options.encoding, note)
    first = next((block for block in blocks if block.text.strip()), None)
    if first is None:
        return Table([], iter(()))
    blocks = itertools.chain([first], blocks)
    if is_json(first.text) and options.delimiter is None:
        return read_jsonl(blocks)
    return read_delimited(blocks, options, note)
