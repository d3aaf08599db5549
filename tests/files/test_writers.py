import csv
import io
import json
import math

import numpy as np
import pytest

from streamhsmm_connectors.files import padding, shortest, spelling, writers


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


def test_the_kernel_spells_floats_as_python_does():
    values = awkward_floats(50_000)
    expected = [repr(x).encode() if math.isfinite(x) else b"" for x in values.tolist()]
    assert shortest.spell(values, bare=False).tolist() == expected
    assert shortest.spell(values, bare=True).tolist() == [x.removesuffix(b".0") for x in expected]


@pytest.mark.parametrize("share", [0, 0.1, 0.9, 1])
def test_the_kernel_takes_out_the_zeros_and_nothing_else(share):
    rng = np.random.default_rng(0)
    for length in [*range(20), 100_003]:
        codes = rng.integers(1, 256, length, np.uint8) * (rng.random(length) >= share)
        assert padding.without_zeros(codes).tobytes() == codes.tobytes().replace(b"\0", b"")


@pytest.mark.parametrize("format_name", ["table", "csv", "jsonl"])
def test_output_is_the_same_with_and_without_the_kernel(format_name, monkeypatch):
    values = awkward_floats(500)
    steps = np.arange(len(values))
    columns = {"x": values, "step": steps - 5, "nanoseconds": steps + 17 * 10**17}
    monkeypatch.setattr(spelling, "KERNEL_AFTER", math.inf)
    expected = written(format_name, columns)
    monkeypatch.setattr(spelling, "KERNEL_AFTER", 0)
    monkeypatch.setattr(spelling, "_LONG_TEXT", 0)
    assert written(format_name, columns) == expected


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
    assert [json.loads(x)["key"] for x in written("jsonl", {"key": keys}).splitlines()] == keys


def test_json_lines_hold_vectors_and_gaps():
    columns = {"a": np.array([[1.0, np.nan]]), "b": [[2, math.inf]], "c": [None]}
    assert written("jsonl", columns) == '{"a":[1.0,null],"b":[2,null],"c":null}\n'


@pytest.mark.parametrize(
    ("format_name", "text"), [("table", "a  b\n"), ("csv", "a,b\n"), ("jsonl", "")]
)
def test_no_rows_leave_only_the_header(format_name, text):
    assert written(format_name, {"a": [], "b": np.empty(0)}, {"a": [], "b": []}) == text
