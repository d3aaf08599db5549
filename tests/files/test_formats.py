"""JSON Lines, Parquet and xlsx."""

import io
import sys
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest

from tests.files.reading import Pipe, attempt, read


def test_json_lines_are_read_as_kafka_records_are():
    found = read(
        '// exported\n{"key": "a", "value": 1.5, "timestamp": 10}\n\n{"key": 7, "value": null}\n'
        '{"key": "a", "values": [2, 3], "timestamp": 11}\n'
    )
    assert found.values == [1.5, None, 2, 3]
    assert (found.keys, found.times) == (["a", "7", "a", "a"], [10, None, 11, 11])


def test_tags_name_a_live_series_unless_a_key_does_or_they_are_the_values():
    def keys(*records, **options):
        return read(Pipe(record.encode() + b"\n" for record in records), **options).keys

    assert keys("cpu,core=0 x=5 1", "cpu,core=1 x=6 1") == ["cpu,0", "cpu,1"]
    assert keys('{"key": "a", "labels": {"run": "b"}, "value": 5}') == ["a"]
    assert keys('{"metric": {"cpu": 5}}') == []
    assert keys('{"metric": {"cpu": 5, "disk": 7}}', columns=["cpu"]) == []


def test_json_vectors_and_nested_fields():
    assert read('{"value": null}\n{"value": [1, null]}\n').values == [[None, None], [1, None]]
    assert read('{"cpu": {"user": 1, "idle": 2}}\n', columns=["cpu.idle"]).values == [2]
    assert read("[1, 2]\n[3, 4]\n", columns=["item"]).values == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b'{"value": [1', "line 2 is not one whole JSON record"),
        (b"[" * 100_000, "line 2 is nested more deeply than the limit of 16"),
        (b"[" * 17 + b"]" * 17, "line 2 is nested more deeply than the limit of 16"),
        (b'{"value": [1, 2, 3]}', "another length"),
        (b'{"value": [1]}', "another length"),
        (b'{"value": 1}', "another length"),
        (b'{"a": [%b1], "values": [%b1]}' % (b"1," * 2000, b"1," * 2000), "limit of 1,000"),
    ],
    ids=range(7),
)
def test_a_bad_json_line(line, message):
    found = attempt(Pipe([b'{"value": [5, 6]}\n', line]))
    assert found.values == [[5, 6]]
    assert message in found.error


def test_parquet_from_a_file_and_from_a_pipe():
    times = pd.date_range("2024-01-01", periods=3, freq="h", tz="Europe/Rome")
    frame = pd.DataFrame({"host": list("aba"), "x": [0.1, None, 3]}, index=times)
    content = frame.astype({"host": "category", "x": "float32"}).to_parquet()
    found = read(content)
    assert (found.values, found.keys) == ([0.1, None, 3], ["a", "b", "a"])
    assert found.times[1] == "2024-01-01 01:00:00+01:00"
    assert read(Pipe([content])) == found
    assert "cannot be read as Parquet" in attempt(content[:-20]).error


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if title == "shares":
            for cell in sheet["A"]:
                cell.number_format = "0%"
    book.save(content)
    return content.getvalue()


FLOW = [["Flow report"], [], [None, "Day", "Flow"]]
FLOW += [[None, date(2024, 1, 1), 1.234], [None, datetime(2024, 1, 2, 6), "NA"]]


def test_xlsx_finds_the_sheet_and_the_table():
    found = read(workbook(flow=FLOW))
    assert (found.values, found.times) == ([1.234, None], ["2024-01-01", "2024-01-02 06:00:00"])


def test_xlsx_with_several_tables_asks_which():
    content = workbook(flow=FLOW, shares=[["share"], [0.07], [0.5]])
    assert "'flow', 'shares'. Choose with --sheet" in attempt(content).error
    assert read(content, sheet="Shares").values == [7, 50]


def test_a_missing_extra_is_named(monkeypatch):
    content = workbook(flow=FLOW)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "pip install 'streamhsmm[xlsx]'" in attempt(content).error
