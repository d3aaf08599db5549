"""Cut the lines of a text table into cells, and pass over those that are not its rows."""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence

from .cells import Kind, kind_of
from .lines import Block
from .table import Note, Rows, rows_in_chunk

ALIGNED, SPACES, ONE_COLUMN = "  ", " ", "\x1f"
COMMENT = re.compile(r"#(?!N/?A\b)", re.IGNORECASE)

Line = tuple[int, str]

_SPACED_CELL = {
    ALIGNED: re.compile(r'"[^"]*"|\S+(?: \S+)*'),
    SPACES: re.compile(r'"[^"]*"|(?:\d+[-/.]\w+[-/.]\d+ )?\d\d?:\d\d\S*(?: [AP]M\b)?|\S+'),
}
_RULE = re.compile(r"[-=+|: \t\u2500-\u257f]{4,}")
_STROKES = "---", "===", "\u2500"
_PROSE = re.compile(r"[^\W\d]{2}[,.:]? [^\W\d]{2}|\d rows?\b")


def is_rule(line: str) -> bool:
    """A line such as `+-----+---+`, which databases draw around a table, or Markdown's fence."""
    if line.startswith("```"):
        return True
    return bool(_RULE.fullmatch(line)) and any(stroke in line for stroke in _STROKES)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter in _SPACED_CELL:
        return [cell.strip('"') for cell in _SPACED_CELL[delimiter].findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return line.split(delimiter)


class Splitter:
    """Cuts blocks of lines into rows of as many cells as there are `names`.

    The lines `above` the data may come again, in files that were joined and in what monitors print.
    """

    def __init__(
        self, blocks: Iterator[Block], delimiter: str, names: Sequence[str], above: Sequence[str]
    ) -> None:
        self._blocks, self._delimiter, self._width = blocks, delimiter, len(names)
        worded = [text for text in above if re.search(r"[^\W\d]", text)]
        self._above = {" ".join(text.split()) for text in worded}
        self._signs = ["#", "`", *_STROKES, *worded[-3:], *worded[:1]]
        """Of a block that must be read line by line."""
        self._comments = {text.split(delimiter)[0] for text in worded if COMMENT.match(text)}
        self._names = (
            list(names[1:]) if len(names) > 2 and kind_of(names[-1]) is Kind.TEXT else None
        )
        self._pending: deque[Line] = deque()
        self._spans: list[tuple[int, int]] = []  # of the cells of the last full row, if spaced
        self._has_remarks = False

    def chunks(self, note: Note) -> Iterator[Rows]:
        most = rows_in_chunk(self._width)
        for block in self._blocks:
            if rows := self._at_once(block):
                yield rows
                continue
            self._pending.extend(block.numbered_lines())
            lines, cells = [], []
            try:
                for line, row in self._one_by_one(note):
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
        # A search for one character is much the quicker, and mostly settles it.
        if delimiter in _SPACED_CELL or any(s[-1] in text and s in text for s in self._signs):
            return None
        count = text.count("\n")
        if '"' in text:
            return self._quoted(block, count)
        cells = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
        cells.pop()
        if len(cells) != count * stride or cells[stride - 1 :: stride].count("\n") != count:
            return None
        if stride == 2 and not all(map(str.strip, cells[::2])):  # a blank line
            return None
        columns = [cells[column::stride] for column in range(self._width)]
        return Rows(range(block.line, block.line + count), columns)

    def _quoted(self, block: Block, count: int) -> Rows | None:
        texts = block.text.split("\n")[:-1]
        try:
            rows = list(
                csv.reader(texts, delimiter=self._delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            return None
        if (
            len(rows) != count
            or set(map(len, rows)) != {self._width}
            or not all(map(str.strip, texts))
        ):
            return None
        return Rows.of(range(block.line, block.line + count), rows)

    def _one_by_one(self, note: Note) -> Iterator[tuple[int, list[str]]]:
        spaced = self._delimiter in _SPACED_CELL
        reader = csv.reader(self._texts(), delimiter=self._delimiter[0], skipinitialspace=True)
        while self._pending:
            line, text = self._pending[0]
            if not text.strip() or self._is_furniture(text):
                self._pending.popleft()
                continue
            if self._is_remark(text):
                if not self._has_remarks:
                    note(f"line {line} is a remark, and is left out, as are any others like it")
                self._has_remarks = True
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
                    raise ValueError(f"line {line} {problem} (see --delimiter and --header-row)")
                row = (row + [""] * self._width)[: self._width]
            if row[1:] != self._names:  # `sar` begins its header with the time
                yield line, row

    def _is_furniture(self, text: str) -> bool:
        return " ".join(text.split()) in self._above or is_rule(text) or self._is_comment(text)

    def _is_remark(self, text: str) -> bool:
        """Words that do not fill a row, such as `(60 rows)` or a program's farewell."""
        if self._width == 1 or not _PROSE.search(text) or text.count('"') % 2:
            return False
        if len(cells := split(text, self._delimiter)) == self._width:
            return False
        kinds = list(map(kind_of, cells))
        if self._delimiter not in _SPACED_CELL:
            return set(kinds) == {Kind.TEXT} and len(cells) < self._width
        is_stamped = kinds[0] is Kind.TIME and self._width < 4  # it may be a row with a gap
        return Kind.NUMBER not in map(kind_of, text.split()[1:]) and not is_stamped

    def _is_comment(self, text: str) -> bool:
        """A row may begin with a key such as `#12`, and an error such as `#DIV/0!` is a cell."""
        if not (text.startswith("#") and COMMENT.match(text)):
            return False
        if self._width == 1:
            return not text.rstrip().endswith(("!", "?")) or " " in text
        is_known = text.startswith("# ") or text.split(self._delimiter)[0] in self._comments
        return is_known or len(split(text, self._delimiter)) != self._width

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
