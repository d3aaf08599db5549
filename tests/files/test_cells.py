"""The spellings of numbers and times."""

import numpy as np
import pytest

from streamhsmm_connectors.files import lines
from tests.files.reading import attempt, read


def column(cells, delimiter=","):
    rows = (f'{step}{delimiter}"{cell}"\n' for step, cell in enumerate(cells))
    return f"step{delimiter}x\n" + "".join(rows)


def timed(cells):
    return "time,x\n" + "".join(f'"{cell}",{step}\n' for step, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\u202f234,567", 1234.567),
        ("1'234.5", 1234.5),
        ("12,34,567", 1234567),
        ("1.234.567", 1234567),
        ("0,123", 0.123),
        ("1,234E+03", 1234),
        ("-$1,200.50", -1200.5),
        ("($12.50)", -12.5),
        ("12,50 €", 12.5),
        ("CHF 7", 7),
        ("\u22123.5 %", -3.5),
        ("5-", -5),
        ("\uff11\uff12", 12),
        *((gap, None) for gap in ("NA", "null", ".", "", " n/a ", "#N/A", "NaN")),
    ],
)
def test_numbers(cell, value):
    assert read(column([cell, cell])).values == [value, value]


@pytest.mark.parametrize("cell", ["1_0", "1.2.3", "12 34", "5 kg", "--5", "(5", "1e999", "1,5"])
def test_what_only_resembles_a_number_is_refused(cell):
    assert attempt(column(["2.5", cell, "3.5"])).error.startswith("line 3: ")


@pytest.mark.parametrize(("cell", "delimiter"), [("1,234", ","), ("1,234", "\t"), ("1.234", ";")])
def test_an_ambiguous_mark_asks_for_the_option(cell, delimiter):
    content = column([cell], delimiter)
    assert "--decimal" in attempt(content).error
    assert read(content, decimal=cell[1]).values == [1.234]
    assert read(content, decimal="," if cell[1] == "." else ".").values == [1234]


def test_other_cells_settle_the_mark():
    assert read(column(["1,234", "5,5"])).values == [1.234, 5.5]
    assert read(column(["1,234", "987", "1,230"])).values == [1234, 987, 1230]
    assert read("a;b\n1.234;0,5\n", columns=["a"]).values == [1234]
    assert read(column(["1.234"])).values == [1.234]


def test_commas_with_no_header_can_be_declared_decimal():
    assert "--decimal comma" in attempt("1,5\n7,25\n").error
    assert read("1,5\n7,25\n", decimal=",").values == [1.5, 7.25]


@pytest.mark.parametrize(
    ("cell", "timestamp"),
    [
        ("2024-01-31T09:30:00.5Z", "2024-01-31T09:30:00.5Z"),
        ("2024/1/31", "2024-01-31"),
        ("31/01/2024 09:30", "2024-01-31 09:30:00"),
        ("1/31/24 12:30 AM", "2024-01-31 00:30:00"),
        ("01.02.2024 09:30:15", "2024-02-01 09:30:15"),
        ("31-Jan-24", "2024-01-31"),
        ("January 31st, 2024 9:30 pm", "2024-01-31 21:30:00"),
        ("Wed, 31 Jan 2024 09:30:00 GMT", "2024-01-31 09:30:00+00:00"),
        ("Wed Jan 31 09:30:00 PST 2024", "2024-01-31 09:30:00-08:00"),
        ("31/Jan/2024:09:30:00 +0530", "2024-01-31 09:30:00+05:30"),
        ("2024-01-31 09:30:00 -0500 EST", "2024-01-31 09:30:00-05:00"),
        ("2024-01-31 09:30 IST", "2024-01-31 09:30:00 IST"),
        ("2024-01", "2024-01"),
        ("Apr-23", "Apr-23"),
        ("2024Q1", "2024Q1"),
        ("9:30", "09:30:00"),
        ("1706693400123456789", 1706693400123456789),
        ("1706693400.25", 1706693400.25),
    ],
)
def test_times(cell, timestamp):
    assert read(timed([cell, cell])).times == [timestamp, timestamp]


def test_a_date_and_a_time_of_day_are_joined():
    assert read("Date;Time;x\n31.01.2024;09:30;5\n").times == ["2024-01-31 09:30:00"]


def test_day_and_month_order_is_asked_for_only_when_no_row_tells(monkeypatch):
    unclear = ["01/02/2024"] * 20
    assert "--date-order" in attempt(timed(unclear)).error
    assert read(timed(unclear), date_order="mdy").times[0] == "2024-01-02"
    assert read(timed(unclear), time="none").times == []
    monkeypatch.setattr(lines, "BLOCK_BYTES", 64)
    assert read(timed([*unclear, "13/02/2024"])).times[0] == "2024-02-01"
    assert read(timed([*unclear, "01/13/2024"])).times[0] == "2024-01-02"
    assert "line 3" in attempt(timed(["13/01/2024", "01/14/2024"])).error


def test_newest_first_is_judged_within_each_series_and_can_be_kept():
    content = "key,t,x\na,3,1\na,2,2\na,1,3\nb,3,4\nb,2,5\nb,1,6\n"
    assert read(content).values == [6, 5, 4, 3, 2, 1]
    assert read(content, time="none").values == [1, 2, 3, 4, 5, 6]


def test_reversing_keeps_gaps_times_and_line_numbers_across_batches():
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(30_000)
    times[100] = times[98]
    rows = [f"{time},{i / 7 if i % 5 else ''}\n" for i, time in enumerate(times)]
    found = read("time,x\n" + "".join(reversed(rows)))
    assert found.values == [i / 7 if i % 5 else None for i in range(len(rows))]
    assert found.times == list(map(str, times))
    assert "time goes back at line 29901" in found.notes[1]


def test_repeated_and_late_times_keep_their_rows_in_place():
    days = [f"2024-01-0{day}" for day in (1, 2, 2, 3, 2, 4)]
    found = read(timed(days))
    assert (found.values, found.times) == ([0, 1, 2, 3, 4, 5], days)
    assert "time goes back at line 6" in found.notes[0]


def test_clocks_going_back_is_not_time_going_back():
    assert read(timed(["2024-10-27T02:30+02:00", "2024-10-27T02:00+01:00"])).notes == []
