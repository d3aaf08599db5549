"""Records with named fields, from JSON or from line protocol, as a table."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from .documents import INSIDE, Row, spellings
from .line_protocol import parse_point
from .lines import Block
from .records import flattened, matching
from .table import Options, Rows, Table, check_width, rows_in_chunk

Record = tuple[int, Row]

_TAG = re.compile(r"(^|\.)(tags|labels|metric|dimensions)\.(?!\d+$)[^.]+$", re.IGNORECASE)


def table_of(batches: Iterator[list[Record]], labels: Collection[str], is_document: bool) -> Table:
    """The columns are the fields of the first records. `{"a": {"b": [7]}}` has one, `a.b.1`."""
    batches = (batch for batch in batches if batch)
    first = next(batches, [])
    found = dict.fromkeys(name for _, record in first for name in record)
    vectors = {_vector(name) for name in found if _vector(name) != name}
    fields = [name for name in found if name not in vectors]  # a null may stand for a vector
    check_width(len(fields))
    step = rows_in_chunk(len(fields))
    chunks = (
        _rows(batch[start : start + step], fields)
        for batch in itertools.chain([first], batches)
        for start in range(0, len(batch), step)
    )
    tags = {at for at, field in enumerate(fields) if _TAG.search(field)}
    if "name" in fields and any(field.startswith("fields.") for field in fields):
        tags.add(fields.index("name"))  # Influx's measurement
    return Table(
        _short_names(fields, labels),
        chunks,
        unit="row" if is_document else "line",
        aliases=list(map(spellings, fields)),
        labels=frozenset(at for at, field in enumerate(fields) if field in labels),
        tags=frozenset(tags),
        is_document=is_document,
    )


def read_points(blocks: Iterator[Block], options: Options) -> Table:
    """A file often mixes measurements, so points with none of the chosen fields are left out."""
    asked = [name for text in options.columns for name in text.split(",") if not name.isdecimal()]
    met: dict[str, None] = {}

    @functools.lru_cache(maxsize=256)
    def is_wanted(paths: tuple[str, ...]) -> bool:
        met.update(dict.fromkeys(paths if len(met) < 100 else ()))
        return not asked or any(matching(paths, name) for name in asked)

    def batches() -> Iterator[list[Record]]:
        is_empty = True
        for block in blocks:
            records: list[Record] = []
            for line, text in block.numbered_lines():
                if not text.strip() or text.lstrip().startswith("#"):
                    continue
                try:
                    record = flattened(parse_point(text))
                except ValueError as error:
                    yield records
                    raise ValueError(f"line {line}: {error}") from None
                if is_wanted(tuple(record)):
                    records.append((line, record))
            is_empty = is_empty and not records
            yield records
        if is_empty:  # so that the message lists the fields that there are
            yield [(1, dict.fromkeys(met, ""))]

    return table_of(batches(), (), False)


def _short_names(fields: Sequence[str], labels: Collection[str]) -> list[str]:
    """Without the path to the table, but for as much of its end as tells them apart."""
    if not any(INSIDE in field for field in fields):
        return list(fields)
    cuts = [field.rpartition("." if field in labels else INSIDE) for field in fields]
    steps = [[*filter(None, path.split(".")), name] for path, _, name in cuts]
    names, kept = [path[-1] for path in steps], 1
    while kept < max(map(len, steps)):
        counts, kept = Counter(names), kept + 1
        longer = (".".join(path[-kept:]) for path in steps)
        names = [new if counts[old] > 1 else old for old, new in zip(names, longer, strict=True)]
    return [name.removesuffix(".value") for name in names]


def _rows(records: list[Record], names: list[str]) -> Rows:
    """A vector of another length must not pass for gaps, so its cells are made unreadable."""
    known = set(names)
    for _, record in records:
        if record.keys() != known:
            odd = {_vector(name) for name in record.keys() - known if record[name]}
            filled = {_vector(name) for name, cell in record.items() if cell}
            odd |= {_vector(name) for name in known - record.keys()} & filled
            record |= {name: "(another length)" for name in names if _vector(name) in odd}
    columns = [[record.get(name, "") for _, record in records] for name in names]
    return Rows([line for line, _ in records], columns)


def _vector(name: str) -> str:
    """The field of which a column is an entry, or else the column itself."""
    field, _, entry = name.rpartition(".")
    return field if entry.isdecimal() else name
