import csv
import io
import json
import math

import numpy as np
import pytest

from streamhsmm_connectors import weaving
from streamhsmm_connectors.files import spelling, writers


@pytest.fixture(params=[0, math.inf], ids=["kernel", "python"], autouse=True)
def _each_weaver(request, monkeypatch):
    monkeypatch.setattr(weaving, "KERNEL_AFTER", request.param)


def written(format_name, *batches):
    stream = io.StringIO()
    write = writers.row_writer(format_name, stream)
    for columns in batches:
        write(columns)
    return stream.getvalue()


def awkward_floats(count):
    rng = np.random.default_rng(0)
    anything = rng.integers(-(2**63), 2**63, count).view(float)
    powers = np.append(2.0 ** np.arange(-1074, 1024), 10.0 ** np.arange(-323, 309))
    short = rng.normal(size=count).round(3) * 10.0 ** rng.integers(-6, 19, count)
    edges = [0.0, -0.0, 1e23, np.finfo(float).max, np.inf, np.nan]
    return np.concatenate(
        [anything[~np.isnan(anything)], powers, np.nextafter(powers, 0), short, edges]
    )


@pytest.mark.parametrize("format_name", ["csv", "jsonl"])
def test_numbers_read_back_as_they_were(format_name):
    values = awkward_floats(5000)
    nanoseconds = np.arange(len(values)) + 17 * 10**17
    text = written(
        format_name, {"x": values, "time": nanoseconds, "key": ["a"] * len(values), "y": values}
    )
    lines = text.splitlines()
    rows = list(csv.DictReader(lines) if format_name == "csv" else map(json.loads, lines))
    assert [int(row["time"]) for row in rows] == nanoseconds.tolist()
    for name in "xy":
        found = [None if row[name] in ("", None) else float(row[name]).hex() for row in rows]
        assert found == [x.hex() if math.isfinite(x) else None for x in values.tolist()]


def test_people_see_floats_as_python_spells_them():
    values = awkward_floats(5000)
    expected = [repr(x).removesuffix(".0") if math.isfinite(x) else "" for x in values.tolist()]
    assert list(map(bytes.decode, spelling.for_people(values).split())) == expected


@pytest.mark.parametrize("rows", [1, 2, 300])
def test_cells_of_every_length_are_woven(rows):
    rng = np.random.default_rng(rows)
    texts = ["".join(rng.choice(list("\x01\x0b\té-a"), size % 70)) for size in range(2 * rows)]
    left, right = weaving.Cells.of_texts(texts[:rows]), weaving.Cells.of_texts(texts[rows:])
    expected = [f"{a}12345678{b}" for a, b in zip(texts, texts[rows:], strict=False)]
    assert weaving.woven_text([left, b"12345678", b"", right]) == "".join(expected)


def test_sparse_columns_keep_their_rows():
    first, second = np.array([0]), np.array([2])
    cells = {"a": (first, [1]), "b": (first, ["x"]), "c": (second, [0.5]), "d": (second[:0], [])}
    columns = {name: writers.Sparse(3, *each) for name, each in cells.items()}
    assert written("csv", columns).splitlines() == ["a,b,c,d", "1,x,,", ",,,", ",,0.5,"]


def test_a_table_lines_up_and_has_one_header():
    first = {"key": ["温度", "b"], "x": [1 / 3, 1e9 + 0.25], "prob": [0.5, 1.0], "note": ["", "hi"]}
    second = {"key": ["c"], "x": [math.nan], "prob": [0.0], "note": [None]}
    assert written("table", first, second).splitlines() == [
        "key               x   prob  note",
        "温度       0.333333  0.500",
        "b     1000000000.25  1.000  hi",
        "c                    0.000",
    ]


def test_text_stays_text():
    keys = ["=1+1", " @cmd", "-5", "-2+3", 'a,"b"', "x;=1", "\x1b[2J\n", "\0", "\ud800", None]
    rows = list(csv.reader(io.StringIO(written("csv", {"=key": keys}))))
    assert [cell for (cell,) in rows] == [
        *("'=key", "'=1+1", "' @cmd", "-5", "'-2+3", 'a,"b"', "x;=1"),
        *(r"\x1b[2J\n", r"\x00", r"\ud800", ""),
    ]
    assert written("table", {"\x07": keys}).replace("\n", "").isprintable()
    for cells in keys, ["\x7f"], [["\u202e", "é"]]:
        text = written("jsonl", {"key": cells})
        assert text.isascii()
        assert text.replace("\n", "").isprintable()
        assert [json.loads(line)["key"] for line in text.splitlines()] == cells


@pytest.mark.parametrize("cell", ["a\nb", " a", "-a", "+a", "", "a,b", "é", None])
def test_one_cell_that_needs_care_is_noticed(cell):
    assert spelling.as_texts(["a", "10:00"], lambda _: "?").split() == [b"a", b"10:00"]
    assert spelling.as_texts(["a", cell], lambda _: "?").split() == [b"?", b"?"]


def test_json_lines_hold_vectors_and_gaps():
    columns = {"a": np.array([[1.0, np.nan]]), "b": [[2, math.inf]], "c": [None]}
    assert written("jsonl", columns) == '{"a":[1.0,null],"b":[2,null],"c":null}\n'


@pytest.mark.parametrize(
    ("format_name", "text"), [("table", "a  b\n"), ("csv", "a,b\n"), ("jsonl", "")]
)
def test_no_rows_leave_only_the_header(format_name, text):
    assert written(format_name, {"a": [], "b": np.empty(0)}, {"a": [], "b": []}) == text
