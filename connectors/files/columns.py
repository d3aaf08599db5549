"""Choose the columns of values, keys and times, from the user's options or from the first rows."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ..text import listed
from . import dates
from .cells import ROW_NUMBER_NAMES, Kind, kind_of
from .keys import KeyFinder, doubt_of_one_series, named_keys
from .numbers import unit_of
from .order import as_numbers
from .records import entries
from .survey import Survey
from .table import WARNING, CellError, Note, Options
from .time_columns import TimeColumns, choose_time, given_time, holds_epochs, unread_time
from .times import time_reader


class Roles(NamedTuple):
    """Positions of columns."""

    values: list[int]
    key: list[int]
    time: TimeColumns


def choose_columns(survey: Survey, options: Options, note: Note, is_live: bool) -> Roles:
    values = [at for text in options.columns for at in survey.find(text, "--column")]
    key, timed = survey.find(options.key, "--key"), survey.find(options.time, "--time")
    if len({*values, *key, *timed}) < len(values + key + timed):
        raise ValueError("a column is named twice among --column, --key and --time")
    survey.claim(values + key + timed)

    # A column that is turned down with "none" is still found, lest it be taken for the values.
    named = named_keys(survey, values)
    time = given_time(survey, timed) if timed else choose_time(survey, key or named)
    survey.claim(time.columns)
    if options.key is None:
        times = time.cells(survey.cells) if time.parts else ()
        finder = KeyFinder(survey, times, _moments(times, time.kind, options))
        key = survey.claim(finder.choose(named, is_live))
    survey.claim([at for at in named if options.key is None or not key or at in survey.table.tags])
    values = survey.claim(values or _values(survey))
    is_one = options.key is None and not any(map(survey.varies, key))
    if (
        is_one
        and not (key and survey.count < 4)
        and (doubt := doubt_of_one_series(survey, values[0]))
    ):
        note(doubt)

    if options.time is not None and not timed:
        return Roles(values, key, TimeColumns())
    unread = time.columns if time.kind is Kind.TEXT else []
    if not time.parts and (at := unread_time(survey)) is not None:
        unread = [at]
    if unread:
        note(
            f"{WARNING}{listed([survey.cells[unread[0]][0]])} in {survey.listed(unread)} cannot be "
            "read as a time, so rows are taken in the file's order, which must be oldest first "
            "(see --time)"
        )
    return Roles(values, key, time)


def _moments(times: Sequence[str], kind: Kind, options: Options) -> list[float | None]:
    """As far as they can be read."""
    order = options.date_order or next(iter(dates.possible_orders(times)), None)
    try:
        return as_numbers(time_reader(kind, order)(times).moments) if times else []
    except CellError as error:
        return _moments(times[: error.position], kind, options)


def _values(survey: Survey) -> list[int]:
    own = [at for at in survey.free if at not in survey.table.labels] or survey.free
    numeric = [at for at in own if survey.kinds[at] is Kind.NUMBER]
    found = [at for at in numeric if not _is_row_number(survey, at)]
    found = [at for at in found if not _is_no_reading(survey, at)] or found
    empty = [at for at in own if survey.kinds[at] is Kind.GAP and survey.names[at]]
    if (vector := entries(survey.names, "value")) and set(found) <= set(vector) <= set(own):
        return vector
    # Reading a column of text will name the cell that is no number.
    text = [at for at in own if survey.kinds[at] is Kind.TEXT]
    named = [at for at in found or empty + text if survey.words[at] == ["value"]]
    found = named or found or empty or text or own
    if len(found) == 1:
        return found
    if not set(found) & {*numeric, *empty}:
        if survey.table.is_document and survey.count == 1:
            raise ValueError(f"this JSON holds no rows of numbers, but only {listed(survey.names)}")
        raise ValueError(
            f"no column holds numbers: there are {listed(survey.names)} "
            "(see --column, --delimiter and --header-row)"
        )
    raise ValueError(_too_many(survey, found))


def _too_many(survey: Survey, found: list[int]) -> str:
    names = [survey.names[at] for at in found]
    if len(found) > 12 and survey.has_header and all(map(_is_time, names[:12])):
        return "the times run along the header, but each needs a row: transpose the table"
    if len(found) > 12 and survey.count == 1 and survey.table.is_document:
        return (
            f"no table was found in this JSON, which is one record of {len(found):,} numbers: "
            "write one record on each line, as jq -c does, or choose with --column"
        )
    problem = f"several columns could hold the values: {survey.listed(found)}. Choose with --column"
    if survey.table.delimiter == "," and len(survey.names) == 2 and not survey.has_header:
        return f"{problem}, or say --decimal comma if that is what the commas are"
    return problem


def _is_time(name: str) -> bool:
    return kind_of(name) is Kind.TIME or (len(name) == 4 and name.startswith(("19", "20")))


def _is_no_reading(survey: Survey, at: int) -> bool:
    """The time again, or a setting such as `5m` for the length of a bar."""
    is_setting = bool(unit_of(survey.cells[at][0])) and not survey.varies(at)
    return is_setting or holds_epochs(survey, at)


def _is_row_number(survey: Survey, at: int) -> bool:
    name, cells = " ".join(survey.words[at]), [cell.strip() for cell in survey.cells[at][:50]]
    if at == 0 and name in ("", "unnamed 0"):
        return True
    if (at and not survey.has_header) or not all(
        cell.isdecimal() and len(cell) < 20 for cell in cells
    ):
        return False
    if name == "index" and cells[0] == "0":
        return True
    numbers = [int(cell) for cell in cells]
    counts = {b - a for a, b in itertools.pairwise(numbers)} in (set(), {1}, {-1})
    return counts and (name in ROW_NUMBER_NAMES or (not survey.has_header and len(cells) >= 10))
