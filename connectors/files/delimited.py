"""Text tables: commas, semicolons, tabs, bars or aligned spaces."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from .cells import Kind, kind_of
from .header import SAMPLE_ROWS, best_names, find_header, usual_width
from .lines import MAX_LINE, Block
from .splitting import ALIGNED, COMMENT, ONE_COLUMN, SPACES, Line, Splitter, is_rule, split
from .table import Note, Options, Table, check_width, numbered

_BARS = "\t;|\u2502"  # which are seldom anything but delimiters
_DELIMITERS = "\t", ";", ",", "|", "\u2502", ONE_COLUMN, ALIGNED, SPACES  # the first wins a tie
_DECLARATION = re.compile(r'"?sep=(.)"?', re.IGNORECASE)  # a first line that Excel understands


def read_delimited(blocks: Iterator[Block], options: Options, note: Note) -> Table:
    """Reads no further than the first row of data before it answers."""
    seen: list[Block] = []
    lines: list[Line] = []
    sample: list[Line] = []
    header, delimiter = None, options.delimiter
    for block in _from_line(options.header_row or 1, blocks):
        seen.append(block)
        filled = (line for line in block.numbered_lines() if line[1].strip(' \t,;|"'))
        lines += (line for line in filled if not is_rule(line[1]))
        if lines and (declared := _DECLARATION.fullmatch(lines[0][1].strip())):
            options, lines = dataclasses.replace(options, delimiter=declared[1]), lines[1:]
        if lines and options.header_row:
            lines[0] = lines[0][0], lines[0][1].removeprefix("#")
        uncommented = (line for line in lines if not COMMENT.match(line[1]))
        sample = list(itertools.islice(uncommented, SAMPLE_ROWS))
        if sample:
            delimiter = options.delimiter or _choose_delimiter(sample, options)
            rows = [split(text, delimiter) for _, text in sample]
            header = find_header(rows, options)
        if header or len(sample) == SAMPLE_ROWS or sum(len(b.text) for b in seen) > 4 * MAX_LINE:
            break
    if not sample or delimiter is None:
        return Table([], iter(()))
    if header is None:  # nothing here is a number, and a later message will say which cell is not
        names, first = [name.strip() for name in rows[0]], sample[0][0] + 1
    elif header.position is None:
        first = sample[header.start][0]
        names = _commented_names(lines, first, delimiter, len(header.names))
    else:
        names, first = header.names, sample[header.start - 1][0] + 1
    if header and (titles := header.start if header.position is None else header.position):
        note(f"the table starts at line {sample[titles][0]}, and what is above it is left out")
    check_width(len(names))
    above = [text for line, text in lines if line < first]
    splitter = Splitter(_from_line(first, itertools.chain(seen, blocks)), delimiter, names, above)
    return Table(names, splitter.chunks(note), delimiter, aliases=header.aliases if header else ())


def _choose_delimiter(sample: Sequence[Line], options: Options) -> str:
    """Of those that cut most lines into rows of data, the one that leaves the neatest table."""
    texts = [text for _, text in sample]
    texts = texts[:10] + texts[10:][-30:] if len(texts[-1]) < 1000 else texts[:2] + texts[2:][-2:]
    whole = "".join(texts)
    present = (d for d in _DELIMITERS if d in whole or d == ONE_COLUMN)
    tables = {delimiter: [split(text, delimiter) for text in texts] for delimiter in present}
    data = {delimiter: _data_rows(rows, delimiter) for delimiter, rows in tables.items()}
    most = max(map(len, data.values()))
    if most == 0:
        return next(iter(tables))

    def neatness(delimiter: str) -> tuple[bool, ...]:
        rows, found = tables[delimiter], data[delimiter]
        header = find_header(rows, options)
        top = () if header is None or header.position is None else rows[header.position]
        return (
            delimiter != options.decimal or '"' in whole,
            delimiter in _BARS or not all(set("".join(row)) & set(_BARS) for row in found),
            delimiter != ALIGNED or not any(map(_holds_several, found[-1])),
            len(top) >= len(found[0]),
        )

    return max((d for d in tables if len(data[d]) > 0.6 * most), key=neatness)


def _holds_several(cell: str) -> bool:
    """Whether single spaces part numbers that were taken for one cell."""
    kinds = list(map(kind_of, cell.split()))
    return kind_of(cell) is Kind.TEXT and Kind.TEXT not in kinds


def _data_rows(rows: Sequence[list[str]], delimiter: str) -> list[list[str]]:
    numeric = [row for row in rows if Kind.NUMBER in map(kind_of, row)]
    if not numeric or ((width := usual_width(numeric)) == 1) != (delimiter == ONE_COLUMN):
        return []
    return [row for row in rows if len(row) == width and set(map(kind_of, row)) != {Kind.TEXT}]


def _commented_names(lines: Sequence[Line], first: int, delimiter: str, width: int) -> list[str]:
    """numpy, gnuplot and many weather services put the header in comments just above the data."""
    above = [text for line, text in lines if first - 3 <= line < first and COMMENT.match(text)]
    rows = [split(text.lstrip("# "), delimiter) for text in above]
    fitting = [at for at, row in enumerate(rows) if len(row) == width]
    if not fitting or (width == 1 and fitting[-1] != len(rows) - 1):
        return numbered(width)
    return [name.strip() for name in rows[best_names(rows, fitting, width)]]


def _from_line(first: int, blocks: Iterator[Block]) -> Iterator[Block]:
    for line, text in blocks:
        rest = text.split("\n", first - line)[-1] if line < first else text
        if rest:
            yield Block(max(line, first), rest)
