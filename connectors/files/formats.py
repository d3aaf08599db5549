"""Tell a file's format from its content, whatever its name."""

import itertools
import re
from collections.abc import Iterator
from contextlib import ExitStack

from . import archives
from .delimited import read_delimited
from .fields import read_points
from .jsonl import is_json, read_json
from .line_protocol import is_point
from .lines import MAX_LINE, Source, read_blocks, read_text
from .table import Note, Options, Table

_PARQUET, _OLD_EXCEL = b"PAR1\x15", b"\xd0\xcf\x11\xe0"
# The first line that is neither a comment nor only the opening of indented JSON.
_TELLING_LINE = re.compile(r"^(?![ \t]*+(#|//|```)|[\[{ \t]*+$).++\n", re.MULTILINE)


def read_table(source: Source, options: Options, note: Note, cleanup: ExitStack) -> Table:
    if source.head.startswith(_OLD_EXCEL):
        raise ValueError("this is an old or a locked Excel file: save it as xlsx or CSV")
    if options.sheet is not None and not source.head.startswith(archives.ZIP):
        raise ValueError("--sheet is for xlsx files and zip archives, and this is neither")
    if source.head.startswith(_PARQUET):
        from .packed import read_parquet

        return read_parquet(source.whole(cleanup))
    if source.head.startswith(archives.ZIP):
        archive = cleanup.enter_context(archives.open_zip(file := source.whole(cleanup)))
        if any(name.startswith("xl/") for name in archive.namelist()):
            from .packed import read_xlsx

            return read_xlsx(file, archive, options, cleanup)
        data = archives.unpacked_member(archive, options.sheet)
    else:
        data = archives.unpacked(source)
    pieces = read_text(data, options.encoding, note)
    opening, first_line = _opening(pieces)
    pieces = itertools.chain([opening], pieces)
    if options.delimiter is None and options.header_row is None:
        if is_json(opening):
            return read_json(pieces, options, note, is_live=not source.stream.seekable())
        if is_point(first_line):
            return read_points(read_blocks(pieces), options)
    if re.match(r"<(\?xml|!doctype|html)", first_line, re.IGNORECASE):
        raise ValueError("this is a web page or XML, and not a table: export CSV or JSON")
    return read_delimited(read_blocks(pieces), options, note)


def _opening(pieces: Iterator[str]) -> tuple[str, str]:
    """Enough of the text to tell its format, and the first line that says something."""
    text = ""
    for piece in pieces:
        text += piece
        if (found := _TELLING_LINE.search(text)) or len(text) > MAX_LINE:
            return text, found[0] if found else ""
    return text, text.rpartition("\n")[2]
