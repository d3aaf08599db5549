"""JSON Lines: each line is an object or an array. Bare numbers are read as a text table."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from .lines import MAX_LINE, Block
from .table import Rows, Table, check_width, rows_in_chunk

MAX_NESTING = 16

Record = tuple[int, dict[str, str]]

# Numbers stay text, so that they are read by the same rules as in any other file.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{]|(-?[\d.eE+-]+|null|NaN)\s*[,\]]|"))')
_COMMENTS = re.compile(r"\A(\s*(#|//).*)+")
_WORDS = {None: "", True: "true", False: "false"}


def is_json(text: str) -> bool:
    return bool(_OPENING.match(_COMMENTS.sub("", text, count=1)))


def read_jsonl(blocks: Iterator[Block]) -> Table:
    """The columns are the fields of the first records. `{"a": {"b": [7]}}` has one, `a.b.1`."""
    batches = (batch for block in blocks for batch in _records(block) if batch)
    first = next(batches, [])
    fields = dict.fromkeys(name for _, record in first for name in record)
    vectors = {_field(name) for name in fields if _field(name) != name}
    names = [name for name in fields if name not in vectors]  # a null may stand for a vector
    check_width(len(names))
    step = rows_in_chunk(len(names))
    chunks = (
        _rows(batch[start : start + step], names)
        for batch in itertools.chain([first], batches)
        for start in range(0, len(batch), step)
    )
    return Table(names, chunks)


def _rows(records: list[Record], names: list[str]) -> Rows:
    """A vector of another length must not pass for gaps, so its cells are made unreadable."""
    known = set(names)
    for _, record in records:
        if record.keys() != known:
            odd = {_field(name) for name in record.keys() - known if record[name]}
            filled = {_field(name) for name, cell in record.items() if cell}
            odd |= {_field(name) for name in known - record.keys()} & filled
            record |= {name: "(another length)" for name in names if _field(name) in odd}
    columns = [[record.get(name, "") for _, record in records] for name in names]
    return Rows([line for line, _ in records], columns)


def _field(name: str) -> str:
    """The field of which a column is an entry, or else the column itself."""
    field, _, entry = name.rpartition(".")
    return field if entry.isdecimal() else name


def _records(block: Block) -> Iterator[list[Record]]:
    """The block's records. If a line is bad, those before it come first."""
    records: list[Record] = []
    for line, text in block.numbered_lines():
        try:
            if text.strip() and not text.lstrip().startswith(("#", "//")):
                records += [(line, _flattened(entry)) for entry in _observations(_decode(text))]
        except (ValueError, RecursionError) as error:
            yield records
            raise ValueError(f"line {line} {_problem(error, text)}") from None
    yield records


def _observations(entry: Any) -> list[Any]:
    """`values` holds several observations, as it does in a Kafka record."""
    if isinstance(entry, dict) and isinstance(entry.get("values"), list) and "value" not in entry:
        values = entry.pop("values")
        shared = _flattened(entry)
        if len(values) * len(shared) > MAX_LINE:
            raise ValueError(f"repeats its fields into more than the limit of {MAX_LINE:,} cells")
        return [shared | {"value": value} for value in values]
    if isinstance(entry, list) and entry and isinstance(entry[0], dict):
        return entry
    if isinstance(entry, dict):
        return [entry]
    return [{"item" if isinstance(entry, list) else "value": entry}]


def _flattened(entry: Any, prefix: str = "", depth: int = 1) -> dict[str, str]:
    if depth > MAX_NESTING:
        raise RecursionError
    cells = {}
    for name, value in entry.items() if isinstance(entry, dict) else enumerate(entry, 1):
        if isinstance(value, str):
            cells[f"{prefix}{name}"] = value
        elif isinstance(value, dict | list):
            cells |= _flattened(value, f"{prefix}{name}.", depth + 1)
        else:
            cells[f"{prefix}{name}"] = _WORDS[value]
    return cells


def _problem(error: Exception, text: str) -> str:
    if isinstance(error, RecursionError):
        return f"is nested more deeply than the limit of {MAX_NESTING}"
    if text.strip() in ("[", "{"):
        return "opens JSON that spans lines: put one record on each line, as `jq -c '.[]'` does"
    if isinstance(error, json.JSONDecodeError):
        return f"is not one whole JSON record: {error.msg} at character {error.colno}"
    return str(error)
