"""What cannot be read for sure gets a warning or a refusal, and an option settles it."""

import bz2
import io
import json
import lzma
import random
import zipfile

import pytest

from streamhsmm_connectors.files import archives, jsonl, lines, order
from tests.files.reading import Pipe, attempt, read

X = [20 + i % 7 / 4 for i in range(24)]
HOURS = [f"2024-03-14 {hour:02}:00:00" for hour in range(24)]


def table(header, *columns):
    return (
        header
        + "\n"
        + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    )


def live(content):
    return Pipe(line.encode() for line in content.splitlines(keepends=True))


def warnings(content, **options):
    return [note for note in read(content, **options).notes if note.startswith("warning: ")]


TWICE = table("time,x", sorted(HOURS[:12] * 2), X)
LATE = table("time,x", [*HOURS[:5], HOURS[6], HOURS[5], *HOURS[7:]], X)
VISITS = table("x", ["953", "1.165", "987", "1.021"])
DOUBTS = {
    "repeats": (TWICE, "times repeat", {"key": "none"}),
    "a late row": (LATE, "time goes back at line 8", {"sort": True}),
    "no year": (
        table("when,x", [f"Mar 14 {h[11:]}" for h in HOURS], X),
        "'when'",
        {"time": "none"},
    ),
    "named times": (table("week,x", [f"wk {i}" for i in range(24)], X), "'wk 0'", {"time": "none"}),
    **{
        f"code {code}": (
            table("time,x", HOURS, [*X[:place], code, *X[place + 1 :]]),
            f"--missing={code}",
            {"missing": [f"{code:.2f}"]},
        )
        for code, place in [(-999, 0), (9999.9, 12), (-99.99, 23), (-32768, 3), (-1, 9)]
    },
    "thousands": (VISITS, "--decimal", {"decimal": ","}),
    "thousands first": (VISITS.replace("953\n", ""), "--decimal", {"decimal": ","}),
}


@pytest.mark.parametrize("source", [str, live])
@pytest.mark.parametrize(("content", "words", "options"), DOUBTS.values(), ids=DOUBTS)
def test_a_doubt_is_told_once_and_an_option_settles_it(source, content, words, options):
    assert [words in warning for warning in warnings(source(content))] == [True]
    assert warnings(source(content), **options) == []


def test_words_that_take_turns_are_pointed_out_unless_they_are_the_calendar():
    assert "'of'" in warnings(table("time,of,x", HOURS, "ab" * 12, X))[0]
    assert warnings(table("time,day_part,x", HOURS, "abcd" * 6, X)) == []


@pytest.mark.parametrize("values", [range(980, 1004), range(-12, 12), [99.9, 99.99, 100] * 8])
def test_nines_among_their_neighbours_are_readings(values):
    assert warnings(table("time,x", HOURS, values)) == []


def test_a_column_that_parts_two_levels_is_pointed_out():
    units = random.Random(1).choices([3, 7], k=40)
    content = table("t,unit,x", range(40), units, [10 * u + i % 3 for i, u in enumerate(units)])
    assert "'unit'" in warnings(content, columns=["x"])[0]


@pytest.mark.parametrize("periods", [range(1990, 2000), [202311, 202312, 202401, 202402, 202403]])
def test_years_and_months_need_no_name_to_run_forwards(periods):
    assert read(table(",x", periods[::-1], X[: len(periods)])).times == list(periods)


def test_a_count_the_size_of_an_epoch_is_not_taken_for_the_time():
    counts = [1_500_000_000 + 77 * i * i for i in range(24)]
    times = range(1_700_000_000, 1_700_000_024)
    assert read(json.dumps(list(zip(counts, times, strict=True)))).values == counts
    assert read(table("day_total,id", random.Random(0).sample(counts, 24), range(24))).times == []


def test_a_document_that_is_one_row_says_so():
    content = json.dumps({"a": {"b": 1, "c": 2}, "d": 3, "e": 4})
    assert "one row" in warnings(content, columns=["d"])[0]
    content = json.dumps({f"sensor {i}": {"x": i} for i in range(20)})
    assert "no table was found" in attempt(content).error


def test_times_along_the_header_are_named_as_the_cause():
    content = f"land,{','.join(map(str, range(2000, 2024)))}\n" + table("", "ab", *[[5, 6]] * 24)
    assert "transpose" in attempt(content, header_row=1).error


def test_missing_words_and_numbers():
    content = "t;x\n1;ERR\n2;err\n3;-999,0\n4;unavailable\n5;2,5\n"
    assert "--missing" in attempt(content).error
    assert read(content, missing=["ERR,-999"]).values == [None] * 4 + [2.5]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["21 ms", "1.2 s", "0", "500 µs", "2 min"], [21, 1200, 0, 0.5, 120_000]),
        (["3 GiB", "512 MiB", "0 B"], [3, 0.5, 0]),
        (["900B", "1.5kB"], [900, 1500]),
        (["953", "1.165 K", "2.5 Mil"], [953, 1165, 2.5e6]),
        (["25.5K", "800", "1.1M", "1.2B"], [25_500, 800, 1.1e6, 1.2e9]),
        (["1.2B", "1.3B"], [1.2e9, 1.3e9]),
        (["950 W", "1.2 kW", "-3 mW"], [950, 1200, -0.003]),
        (["5m", "30s", "1h30m"], [5, 0.5, 90]),
        (["512Mi", "1Gi"], [2**29, 2**30]),
        (["980 kb/s", "1.2 Mb/s"], [980, 1200]),
        (["950 req/s", "1.2K req/s"], [950, 1200]),
        (["-3.5°C", "4 ℃", "5"], [-3.5, 4, 5]),
    ],
)
def test_a_column_is_brought_to_one_unit(cells, values):
    content = table("t,x", range(len(cells)), cells)
    assert read(content).values == read(live(content)).values == values


def test_a_column_with_units_is_not_passed_over():
    content = table("time,wait,errors", HOURS, [f"{x} ms" for x in X], range(24))
    assert "'wait', 'errors'" in attempt(content).error


def test_sorting_is_stable_across_runs_and_keeps_each_row_whole(monkeypatch):
    monkeypatch.setattr(order, "RUN_ROWS", 70)
    rng = random.Random(0)
    rows = [(rng.randrange(100), rng.choice("ab"), i) for i in range(500)]
    found = read(table("t,key,x", *zip(*rows, strict=True)), sort=True, time="t")
    assert list(zip(found.times, found.keys, found.values, strict=True)) == sorted(
        rows, key=lambda row: row[0]
    )
    assert "--sort needs" in attempt("x\n1\n2\n", sort=True).error


def test_a_shuffled_file_is_sorted_but_not_a_pipe_or_a_count_that_was_reset():
    places = [*range(16, 24), *range(8, 16), *range(8)]
    content = table("time,x", [HOURS[i] for i in places], places)
    assert read(content).values == sorted(places)
    assert "--sort" in warnings(Pipe([content.encode()]))[0]
    records = [{"t": 1_700_000_000 + 7 * i % 40, "x": 7 * i % 40} for i in range(40)]
    document = json.dumps({"points": records}, indent=1).encode() + b"\n"
    assert read(Pipe([document])).values == list(range(40))
    assert read(table("t,x", places, places)).values == places


@pytest.mark.parametrize("length", [1999, 2000, 2500])
def test_a_key_is_found_however_late_it_first_changes(length, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 5000)
    steps, keys = [*range(length)] * 2, ["a"] * length + ["b"] * length
    content = table("t,unit,of,x", steps, ["kg"] * len(keys), keys, range(len(keys)))
    found = read(content)
    assert (found.keys, found.values) == (keys, list(range(len(keys))))
    assert f"line {length + 2}" in warnings(Pipe([content[:99].encode(), content[99:].encode()]))[0]
    assert read(table("t,of,x", range(len(keys)), keys, steps)).keys == []


def test_a_key_of_several_columns():
    rows = [(t, site, cpu, t) for t in range(1, 6) for site in "ab" for cpu in (0, 1)]
    content = table("t,place,cpu,x", *zip(*rows, strict=True))
    keys = ["a,0", "a,1", "b,0", "b,1"] * 5
    assert read(content).keys == read(content, key="place,cpu").keys == keys
    assert "--key" in warnings(content, key="place", columns=["x"])[0]


def test_a_header_can_be_turned_down():
    assert read("a,1\nb,2\n", header_row=0, columns=["2"]).values == [1, 2]


def zipped(data):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", data)
    return content.getvalue()


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, zipped])
def test_unpacking_is_limited_before_any_row_is_given(pack, monkeypatch):
    content = pack(b"5\n" * 50_000)
    assert len(read(content).values) == 50_000
    assert "damaged or cut short" in attempt(content[:-9]).error
    monkeypatch.setattr(archives, "MAX_RATIO", 10)
    monkeypatch.setattr(archives, "FREE_BYTES", 50_000)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 10_000)
    found = attempt(content)
    assert (found.values, "times its size" in found.error) == ([], True)


def test_a_document_may_pass_the_limit_for_a_line_but_has_its_own(monkeypatch):
    values = [i + 0.123456789012 for i in range(60_000)]
    content = json.dumps({"load": values})
    assert len(content) > lines.MAX_LINE
    assert read(content).values == values
    monkeypatch.setattr(jsonl, "MAX_ENTRIES", 1000)
    assert "one record on each line" in attempt(content).error


def test_text_in_an_unknown_code_page_names_the_option():
    error = attempt("日付、値\n1,5\n".encode("shift_jis")).error
    assert "not UTF-8 or Windows-1252 text: name its code page with --encoding" in error
