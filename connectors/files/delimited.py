"""Text tables: commas, semicolons, tabs, bars or aligned spaces."""

import csv
import dataclasses
import itertools
import re
from collections import deque
from collections.abc import Iterator, Sequence

from .cells import Kind, kind_of
from .header import SAMPLE_ROWS, find_header, usual_width
from .lines import MAX_LINE, Block
from .table import Note, Options, Rows, Table, check_width, numbered, rows_in_chunk

ALIGNED, SPACES, ONE_COLUMN = "  ", " ", "\x1f"

_DELIMITERS = "\t", ";", ",", "|", ONE_COLUMN, ALIGNED, SPACES  # the first wins a tie
_SPACED_CELL = {
    ALIGNED: re.compile(r'"[^"]*"|\S+(?: \S+)*'),
    SPACES: re.compile(r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ \d\d?:\d\d\S*(?: [AP]M\b)?|\S+'),
}
_COMMENT = re.compile(r"#(?!N/?A\b)", re.IGNORECASE)
_DECLARATION = re.compile(r'"?sep=(.)"?', re.IGNORECASE)  # a first line that Excel understands

Line = tuple[int, str]


def read_delimited(blocks: Iterator[Block], options: Options, note: Note) -> Table:
    """Reads no further than the first row of data before it answers."""
    seen: list[Block] = []
    lines: list[Line] = []
    header, delimiter = None, options.delimiter
    for block in blocks:
        seen.append(block)
        filled = (line for line in block.numbered_lines() if line[1].strip(' \t,;|"'))
        lines += filled
        if lines and (declared := _DECLARATION.fullmatch(lines[0][1].strip())):
            options, lines = dataclasses.replace(options, delimiter=declared[1]), lines[1:]
        uncommented = (line for line in lines if not _COMMENT.match(line[1]))
        sample = list(itertools.islice(uncommented, SAMPLE_ROWS))
        if sample:
            delimiter = options.delimiter or _choose_delimiter(sample, options)
            rows = [split(text, delimiter) for _, text in sample]
            header = find_header(rows, options)
        if header or len(sample) == SAMPLE_ROWS or sum(len(b.text) for b in seen) > 4 * MAX_LINE:
            break
    if not lines or not sample or delimiter is None:
        return Table([], iter(()))
    if header is None:  # nothing here is a number, and a later message will say which cell is not
        names, heading, first = [name.strip() for name in rows[0]], sample[0][1], sample[0][0] + 1
    elif header.position is None:
        first = sample[header.start][0]
        names, heading = _commented_names(lines, first, delimiter, len(header.names)), None
    else:
        names, heading = header.names, sample[header.position][1]
        first = sample[header.start - 1][0] + 1
    if header and (titles := header.start if header.position is None else header.position):
        note(f"the table starts at line {sample[titles][0]}, and what is above it is left out")
    check_width(len(names))
    splitter = _Splitter(_from_line(first, itertools.chain(seen, blocks)), delimiter, len(names))
    return Table(names, splitter.chunks(heading), delimiter)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter in _SPACED_CELL:
        return [cell.strip('"') for cell in _SPACED_CELL[delimiter].findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return line.split(delimiter)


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
            delimiter in "\t;|" or not all(set("".join(row)) & set("\t;|") for row in found),
            len(top) >= len(found[0]),
        )

    return max((d for d in tables if len(data[d]) > 0.6 * most), key=neatness)


def _data_rows(rows: Sequence[list[str]], delimiter: str) -> list[list[str]]:
    numeric = [row for row in rows if Kind.NUMBER in map(kind_of, row)]
    if not numeric or ((width := usual_width(numeric)) == 1) != (delimiter == ONE_COLUMN):
        return []
    return [row for row in rows if len(row) == width and set(map(kind_of, row)) != {Kind.TEXT}]


def _commented_names(lines: Sequence[Line], first: int, delimiter: str, width: int) -> list[str]:
    """numpy and gnuplot put the header in a comment just above the data."""
    above = dict(lines).get(first - 1, "")
    names = split(above.lstrip("# "), delimiter) if _COMMENT.match(above) else []
    return [name.strip() for name in names] if len(names) == width else numbered(width)


def _from_line(first: int, blocks: Iterator[Block]) -> Iterator[Block]:
    for line, text in blocks:
        rest = text.split("\n", first - line)[-1] if line < first else text
        if rest:
            yield Block(max(line, first), rest)


class _Splitter:
    """Cuts blocks of lines into rows of `width` cells."""

    def __init__(self, blocks: Iterator[Block], delimiter: str, width: int) -> None:
        self._blocks, self._delimiter, self._width = blocks, delimiter, width
        self._pending: deque[Line] = deque()
        self._spans: list[tuple[int, int]] = []  # of the cells of the last full row, if spaced

    def chunks(self, heading: str | None) -> Iterator[Rows]:
        """`heading` may come again, in files that were joined end to end."""
        most = rows_in_chunk(self._width)
        for block in self._blocks:
            if (heading is None or heading not in block.text) and (rows := self._at_once(block)):
                yield rows
                continue
            self._pending.extend(block.numbered_lines())
            lines, cells = [], []
            try:
                for line, row in self._one_by_one(heading):
                    lines.append(line)
                    cells.append(row)
                    if len(lines) == most:
                        yield Rows.of(lines, cells)
                        lines, cells = [], []
            except ValueError:
                yield Rows.of(lines, cells)
                raise
            yield Rows.of(lines, cells)

    def _at_once(self, block: Block) -> Rows | None:
        """The common case, with no Python code run for each row."""
        text, delimiter, stride = block.text, self._delimiter, self._width + 1
        if delimiter in _SPACED_CELL or '"' in text or "#" in text:
            return None
        count = text.count("\n")
        cells = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
        if len(cells) != count * stride or cells[stride - 1 :: stride].count("\n") != count:
            return None
        if stride == 2 and not all(map(str.strip, cells[::2])):  # a blank line
            return None
        columns = [cells[column::stride] for column in range(self._width)]
        return Rows(range(block.line, block.line + count), columns)

    def _one_by_one(self, heading: str | None) -> Iterator[tuple[int, list[str]]]:
        spaced = self._delimiter in _SPACED_CELL
        reader = csv.reader(self._texts(), delimiter=self._delimiter[0], skipinitialspace=True)
        while self._pending:
            line, text = self._pending[0]
            if text == heading or not text.strip() or self._is_comment(text):
                self._pending.popleft()
                continue
            try:
                row = self._spaced(*self._pending.popleft()) if spaced else next(reader)
            except (csv.Error, EOFError):
                limit = f"{csv.field_size_limit():,} characters"
                problem = f"a quotation mark is never closed, or a cell is longer than {limit}"
                raise ValueError(f"line {line}: {problem}") from None
            if len(row) != self._width:
                if any(map(str.strip, row[self._width :])):
                    problem = f"has {len(row)} cells, but the table has {self._width}"
                    raise ValueError(f"line {line} {problem} (see --delimiter)")
                row = (row + [""] * self._width)[: self._width]
            yield line, row

    def _is_comment(self, text: str) -> bool:
        """A row may begin with a key such as `#12`, and an error such as `#DIV/0!` is a cell."""
        if not (text.startswith("#") and _COMMENT.match(text)):
            return False
        if self._width == 1:
            return not text.rstrip().endswith(("!", "?")) or " " in text
        return text.startswith("# ") or len(split(text, self._delimiter)) != self._width

    def _texts(self) -> Iterator[str]:
        """Lines for the CSV reader, which asks for more only inside quotation marks."""
        while True:
            if not self._pending:
                if (block := next(self._blocks, None)) is None:
                    raise EOFError
                self._pending.extend(block.numbered_lines())
            yield self._pending.popleft()[1] + "\n"

    def _spaced(self, line: int, text: str) -> list[str]:
        """Spaces do not show which cell is empty, so a short row is read by its alignment."""
        found = list(_SPACED_CELL[self._delimiter].finditer(text))
        if len(found) < self._width and len(split(text, SPACES)) == self._width:
            found = list(_SPACED_CELL[SPACES].finditer(text))  # a cell fills its column
        if len(found) >= self._width:
            self._spans = [cell.span() for cell in found]
            return [cell[0].strip('"') for cell in found]
        row = [""] * self._width
        for cell in found:
            under = [a < cell.end() and cell.start() < b for a, b in self._spans]
            if sum(under) != 1 or row[under.index(True)]:
                raise ValueError(f"line {line} has too few cells: write NA for one that is empty")
            row[under.index(True)] = cell[0].strip('"')
        return row
