"""Parquet and xlsx, through their optional libraries."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime, time
from decimal import Decimal
from typing import Any

from ..text import listed, quoted
from .cells import folded
from .header import SAMPLE_ROWS, find_header
from .table import Options, Rows, Table, check_width, import_extra, rows_in_chunk

MAX_WORKBOOK_BYTES = 2 << 30

SheetRow = tuple[int, list[str]]


def read_parquet(file: Any) -> Table:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    with _explained("Parquet"):
        file = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    names = [field.name for field in file.schema_arrow if not arrow.types.is_nested(field.type)]
    check_width(len(names))

    def cells(column: Any) -> list[str]:
        if arrow.types.is_timestamp(column.type):
            column = column.cast(arrow.timestamp("us", column.type.tz), safe=False)
            return [_text(moment) for moment in column.to_pylist()]
        texts: list[str] = column.cast(arrow.string()).fill_null("").to_pylist()
        return texts

    def chunks() -> Iterator[Rows]:
        first = 1
        with _explained("Parquet"):
            for batch in file.iter_batches(rows_in_chunk(len(names)), columns=names):
                yield Rows(range(first, first + len(batch)), list(map(cells, batch.columns)))
                first += len(batch)

    headings = ["" if name.startswith("__index_level_") else name.strip() for name in names]
    return Table(headings, chunks(), unit="row")


def read_xlsx(file: Any, archive: zipfile.ZipFile, options: Options, cleanup: ExitStack) -> Table:
    if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
        raise ValueError(f"the workbook unpacks to over {MAX_WORKBOOK_BYTES >> 30} GB, the limit")
    openpyxl = import_extra("openpyxl", "xlsx")
    with _explained("xlsx"), warnings.catch_warnings(action="ignore"):  # of styles that it drops
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
    cleanup.callback(workbook.close)
    rows = _sheet_rows(_choose_sheet(workbook.worksheets, options))
    rows = itertools.dropwhile(lambda row: row[0] < (options.header_row or 0), rows)
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    header = find_header(_padded(sample), options) if sample else None
    if header is None:
        raise ValueError("the sheet holds no numbers")

    def chunks() -> Iterator[Rows]:
        width, rest = len(header.names), itertools.chain(sample[header.start :], rows)
        while chunk := list(itertools.islice(rest, rows_in_chunk(width))):
            yield Rows.of([number for number, _ in chunk], _padded(chunk, width))

    return Table(header.names, chunks(), unit="row", aliases=header.aliases)


def _choose_sheet(sheets: Sequence[Any], options: Options) -> Any:
    """The one that is named, or else the only visible one that holds a table of numbers."""
    if options.sheet is not None:
        for sheet in sorted(sheets, key=lambda sheet: sheet.title != options.sheet):
            if folded(sheet.title) == folded(options.sheet):
                return sheet
        titles = listed([sheet.title for sheet in sheets])
        raise ValueError(f"--sheet: no sheet {quoted(options.sheet)} among {titles}")
    found = [s for s in sheets if s.sheet_state == "visible" and _holds_table(s, options)]
    if len(found) > 1:
        titles = listed([sheet.title for sheet in found])
        raise ValueError(f"several sheets hold numbers: {titles}. Choose with --sheet")
    if not sheets:
        raise ValueError("the workbook has no sheets")
    return (found or sheets)[0]


def _holds_table(sheet: Any, options: Options) -> bool:
    rows = _padded(list(itertools.islice(_sheet_rows(sheet), SAMPLE_ROWS)))
    header = find_header(rows, options) if rows else None
    return header is not None and len(rows) - header.start > 1


def _sheet_rows(sheet: Any) -> Iterator[SheetRow]:
    sheet.reset_dimensions()  # some programs state a size that would cut the sheet short
    with _explained("xlsx"):
        for number, row in enumerate(sheet.iter_rows(), 1):
            cells = [_shown(cell) for cell in row]
            while cells and not cells[-1].strip():
                cells.pop()
            if cells:
                yield number, cells


def _shown(cell: Any) -> str:
    """A cell as Excel would save it in CSV, but with all its digits."""
    value, style = cell.value, (cell.number_format or "").lower()
    if isinstance(value, datetime) and value.time() == time() and "h" not in style:
        return value.date().isoformat()
    if type(value) in (int, float) and style.endswith("%"):
        return f"{Decimal(repr(value)) * 100:f}"
    return _text(value)


def _text(value: object) -> str:
    return "" if value is None else str(value)


def _padded(rows: Sequence[SheetRow], width: int | None = None) -> list[list[str]]:
    width = width or max((len(cells) for _, cells in rows), default=0)
    return [(cells + [""] * width)[:width] for _, cells in rows]


@contextmanager
def _explained(format_name: str) -> Iterator[None]:
    """A damaged file makes these libraries raise errors of every kind."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"cannot be read as {format_name}: {str(error)[:200]}") from None
