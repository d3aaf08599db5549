"""Encodings, delimiters, headers and the choice of columns."""

import gzip

import pytest

from streamhsmm_connectors.files import lines
from streamhsmm_connectors.files.feed import open_feed
from streamhsmm_connectors.files.table import Options
from tests.files.reading import Pipe, attempt, read

CLEAN = "date,value\n2024-01-01,1.5\n2024-01-02,2\n2024-01-03,-3.25\n"
ROWS = CLEAN.partition("\n")[2]
VALUES, DAYS = [1.5, 2, -3.25], ["2024-01-01", "2024-01-02", "2024-01-03"]

SAME_TABLE = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.replace("value", "°C").encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=~\n" + CLEAN.replace(",", "~"),
    "bars": CLEAN.replace(",", " | "),
    "single spaces": CLEAN.replace(",", " "),
    "aligned spaces": CLEAN.replace(",", "    ").replace("value", "flow rate"),
    "title": "Flow at pump 7, 2024\n\n" + CLEAN,
    "padded title": "Flow report,\nStation,1234\n,\n" + CLEAN,
    "comments": "# exported, 1\n" + CLEAN.replace("2\n", "2\n# a pause, 5\n"),
    "commented header": "# date value\n" + ROWS.replace(",", " "),
    "no header": ROWS,
    "units": "date,value\n[day],[l/s]\n" + ROWS,
    "dash for a unit": "date,value\n,-\n" + ROWS,
    "blank rows": CLEAN.replace("\n", "\n\n,\n  \n"),
    "trailing delimiters": "date,value\n" + ROWS.replace("\n", ",\n"),
    "row names": ",date,value\n0,2024-01-01,1.5\n5,2024-01-02,2\n9,2024-01-03,-3.25\n",
    "row names of R": '"date" "x"\n"1" 2024-01-01 1.5\n"2" 2024-01-02 2\n"3" 2024-01-03 -3.25\n',
    "joined files": CLEAN.replace("2\n", "2\ndate,value\n"),
    "footer": CLEAN + "Total,0.25\n\nSource: the pump\n",
    "a year for a name": CLEAN.replace("value", "2024"),
    "newest first": "date,value\n" + "".join(reversed(ROWS.splitlines(keepends=True))),
    "quoted line break": 'date,value,note\n2024-01-01,1.5,\n2024-01-02,2,"a\nb"\n2024-01-03,-3.25,',
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_a_table_reads_the_same_however_it_was_saved(content):
    found = read(content)
    assert (found.values, found.times, found.keys) == (VALUES, DAYS, [])


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("5\n6\n", [5, 6]),
        ("NA\n5\n\n6\n", [None, 5, 6]),
        ('x\n5\n""\n6\n', [5, None, 6]),
        ("value\n1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ("Flow at pump 7\nflow rate\n5\n6\n7\n", [5, 6, 7]),
        ("host,x\na,\nb,2\n", [None, 2]),
        pytest.param("# remark\n" * 2000 + "5\n", [5], id="many comments"),
        ("sensor 1\n5\n6\n", [5, 6]),
        (",0\n0,5.5\n1,6.5\n", [5.5, 6.5]),
        ("index,value,regime\n0,5,calm\n1,6,storm\n", [5, 6]),
        ("year,gdp\n1990,5\n1991,6\n", [5, 6]),
        ("1700000000,5\n1700000060,6\n", [5, 6]),
        ("t     x  note\n1     5  a\n2        b\n3     7  c\n", [5, None, 7]),
        ("time,up\n1,true\n2,FALSE\n", [1, 0]),
    ],
)
def test_one_plausible_column_needs_no_option(content, values):
    assert read(content).values == values


def test_several_plausible_columns_are_listed():
    assert "'low', 'high'. Choose with --column" in attempt("t,low,high\n1,5,6\n2,7,8\n").error


def test_a_measure_that_is_called_time_is_not_taken_for_the_time():
    rows = "".join(f"{wait},{9 - wait}\n" for wait in (5, 2, 7, 1, 8, 3))
    assert "'response time', 'load'" in attempt("response time,load\n" + rows).error


@pytest.mark.parametrize("columns", [["HIGH", "low"], ["high,low"], ["2,1"]])
def test_columns_go_by_name_in_any_case_or_by_number(columns):
    assert read(" Low , High \n5,6\n,\n7,\n", columns=columns).values == [
        [6, 5],
        [None, None],
        [None, 7],
    ]


@pytest.mark.parametrize("name", ["key", "Host", "sensor_id", "country"])
def test_an_obvious_key_is_found_and_can_be_turned_down(name):
    content = f"t,{name},x\n1,a,5\n1, b ,6\n2,a,7\n2,b,8\n"
    assert read(content).keys == ["a", "b", "a", "b"]
    assert read(content, key="none").keys == []


def test_a_numeric_key_keeps_its_spelling():
    assert read("sensor_id,x\n007,5\n7,6\n").keys == ["007", "7"]


def test_a_label_is_not_a_key_but_labels_that_take_turns_are_pointed_out():
    found = read("t,side,x\n1,a,5\n2,b,6\n3,a,7\n4,b,8\n")
    assert found.keys == []
    assert "'side'" in found.notes[0]


@pytest.mark.parametrize(
    ("content", "before", "message"),
    [
        ("x\n1\n2\noops\n4\n", [1, 2], "line 4: 'oops' is not a number"),
        ("x\n1\n2\n#DIV/0!\n", [1, 2], "line 4: '#DIV/0!' is not a number"),
        ("x\n1\ninf\n", [1], "line 3: 'inf' is not a finite number"),
        ("date,x\n2024-01-01,oops\n2024-01-02,2\n", [], "line 2: in column 'x', 'oops'"),
        ("host,x\na,oops\nb,2\na,3\n", [], "line 2: in column 'x', 'oops'"),
        ("date,x\nsoon,1\n2024-01-02,2\n2024-01-03,3\n", [], "line 2: in column 'date', 'soon'"),
        (CLEAN + "2024-02-30,4\n", VALUES, "line 5: in column 'date', '2024-02-30' is not a date"),
        (CLEAN + "Total,4\n2024-01-05,5\n", VALUES, "line 5: in column 'date', 'Total'"),
        (CLEAN + "2024-01-04,1,234\n", VALUES, "line 5 has 3 cells, but the table has 2"),
        (CLEAN + '2024-01-04,"4\n2024-01-05,5\n', VALUES, "line 5: a quotation mark is never"),
        ("key,x\né,1\n".encode() + b"\xe9,2\n", [1], "line 3 is not utf-8 text"),
        ("t,host,site,x\n1,a,p,1\n2,b,q,2\n3,a,q,3\n", [], "'host', 'site'. Choose with --key"),
        (gzip.compress(CLEAN.encode())[:-9], [], "damaged or cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", [], "not text"),
        ("", [], "no rows"),
        ("date,value\n", [], "no rows"),
        ("t,x\n1,5 kg\n2,6 s\n", [5], "line 3: in column 'x', '6 s' has another unit"),
        ("id,x\n1,low\n2,high\n", [], "line 2: in column 'x', 'low' is not a number"),
        ("a,b\nc,d\n", [], "no column holds numbers"),
        ("1\n" + "2" * (lines.MAX_LINE + 1), [1], "line 2 is longer than the limit"),
        ("1," * 10_000 + "1\n", [], "the limit is 10,000"),
        ("key,x\na,1\n" + "b" * 1001 + ",2\n", [1], "line 3: 'bbb"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_file_gives_its_good_rows_and_names_the_cause(content, before, message):
    found = attempt(content)
    assert message in found.error
    assert found.values == before


def test_a_code_page_is_guessed_aloud_or_can_be_named():
    content = "key,x\nЖ,1\n".encode("cp1251")
    assert "--encoding" in read(content).notes[0]
    assert read(content, encoding="cp1251").keys == ["Ж"]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ([], b"5\n"),
        ([], b"5\r"),
        ([b"Flow report\n", b"\n", b"time,host,x\n"], b'2024-01-01,"a",5\n'),
        ([], b'{"key": "a", "value": 5}\n'),
        ([], b'{"x": 5, "tags": ["a", "b"]}\n'),
        ([], b'{"trades": [{"t": 1700000000, "x": 5}]}\n'),
        ([], b'{\n  "value": 5\n}\n'),
        (
            [b"Linux (a) \t03/14/2024 \t_x86_\t(2 CPU)\n", b"08:59:00  CPU  %user\n"],
            b"09:00:00  all  5\n",
        ),
        ([], b"cpu,host=a idle=5 1700000000\n"),
    ],
)
def test_a_live_row_is_given_before_the_next_is_read(header, row):
    pipe = Pipe([*header, row, row, row])
    with open_feed(pipe, Options(), print) as feed:
        assert [(b.values.tolist(), len(pipe.pieces)) for b in feed] == [
            ([5], n) for n in (2, 1, 0)
        ]
