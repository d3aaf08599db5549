"""One series, laid out as real tools export it, must read back with its times."""

import bz2
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest
from babel.dates import format_date

from streamhsmm_connectors.files import dates
from tests.files.reading import Pipe, read

LANGUAGES = "de fr es pt it nl sv da fi pl cs ru uk tr hu ja zh ko"
X = [round(20 + (7 * i % 11) / 4 + 0.01, 2) for i in range(30)]
Y = [round(x + 50, 2) for x in X]
HOURS = [datetime(2024, 3, 13, 9, tzinfo=UTC) + timedelta(hours=i) for i in range(len(X))]
DAYS = [datetime(2024, 1, 9, tzinfo=UTC) + timedelta(days=11 * i) for i in range(len(X))]
MONTHS = [datetime(2020 + i // 12, 1 + i % 12, 1, tzinfo=UTC) for i in range(len(X))]
S = [int(time.timestamp()) for time in HOURS]
MS = [1000 * s for s in S]
ISO = [f"{time:%Y-%m-%dT%H:%M:%SZ}" for time in HOURS]
FRAME = pd.DataFrame({"time": HOURS, "load": X})
INDEXED = FRAME.set_index("time")


def each(make, *columns):
    return list(map(make, *columns))


def pairs(times, values):
    return each(lambda *pair: list(pair), times, values)


def text(head, row, foot="", times=HOURS, step=1):
    """`row` is a template, with the time as `t`, the value as `x` and another as `y`."""
    rows = [
        row.format(i=i, t=t, x=X[i], y=Y[i], s=S[i], end=t + timedelta(hours=1)) + "\n"
        for i, t in enumerate(times)
    ]
    return head + "\n" * bool(head) + "".join(rows[::step]) + foot


def check(content, options, times=HOURS, series=(X,)):
    found = read(content, **options)
    keys = found.keys or [None] * len(found.values)
    rows = list(zip(keys, found.times, found.values, strict=True))
    grouped = [[row for row in rows if row[0] == key] for key in dict.fromkeys(keys)]
    assert sorted([x for _, _, x in own] for own in grouped) == list(series)
    for own in grouped:
        seconds = [dates.seconds(dates.moment(time)) for _, time, _ in own]
        assert seconds == pytest.approx([time.timestamp() for time in times], abs=2, rel=0)
    assert not [note for note in found.notes if note.startswith("warning")]


def column(name):
    return {"columns": [name]}


def prometheus(*series):
    result = [
        {"metric": {"__name__": "load", "job": "node", "cpu": str(cpu)}}
        | {"values": pairs(S, map(str, values))}
        for cpu, values in enumerate(series)
    ]
    return {"status": "success", "data": {"resultType": "matrix", "result": result}}


def cloudwatch(*series):
    results = [
        {"Id": f"m{n}", "Timestamps": ISO[::-1], "Values": values[::-1], "StatusCode": "Complete"}
        for n, values in enumerate(series)
    ]
    return {"MetricDataResults": results, "Messages": []}


def graphite(*series):
    return [{"target": f"web.{n}", "datapoints": pairs(x, S)} for n, x in enumerate(series)]


def datadog(*series):
    found = [
        {"scope": f"host:{n}", "start": MS[0], "length": len(x), "unit": [{"id": 17}, None]}
        | {"tag_set": [f"host:{n}"], "pointlist": pairs(map(float, MS), x)}
        for n, x in enumerate(series)
    ]
    return {"status": "ok", "from_date": MS[0], "series": found, "group_by": ["host"]}


def influx_query(*series):
    found = [
        {"name": "cpu", "tags": {"core": str(n)}, "columns": ["time", "mean"]}
        | {"values": pairs(ISO, x)}
        for n, x in enumerate(series)
    ]
    return {"results": [{"statement_id": 0, "series": found}]}


def opentsdb(*series):
    return [
        {"metric": "cpu", "tags": {"dc": f"dc{n}"}, "dps": dict(zip(S, x, strict=True))}
        for n, x in enumerate(series)
    ]


def home_assistant(*series):
    return [
        [
            {"entity_id": f"sensor.t{n}", "state": str(x), "last_changed": time}
            for time, x in zip(ISO, values, strict=True)
        ]
        for n, values in enumerate(series)
    ]


@pytest.mark.parametrize("series", [(X,), (X, Y)], ids=["one", "two"])
@pytest.mark.parametrize(
    "api", [prometheus, cloudwatch, graphite, datadog, influx_query, opentsdb, home_assistant]
)
def test_monitoring_apis(api, series):
    check(json.dumps(api(*series), indent=2), {}, series=series)
    check(Pipe([json.dumps(api(*series)).encode() + b"\n"]), {}, series=series)


CANDLES = each(lambda t, x: [t, "1.0", "99.0", "0.5", str(x), "10.5", 3], S, X)
RECORDS = each(lambda t, x: {"t": t, "o": 1.5, "c": x}, MS, X)
DOCUMENTS = {
    **{
        f"pandas {orient} {style} {name}": (
            json.loads(frame.to_json(orient=orient, date_format=style)),
            {},
        )
        for orient in ("columns", "index", "records", "split", "table", "values")
        for style in ("iso", "epoch")
        for name, frame in {"frame": FRAME, "indexed": INDEXED, "series": INDEXED["load"]}.items()
        if (name == "frame" or orient in ("index", "split", "table"))
        or (name, orient) == ("indexed", "columns")
        if (orient, style) != ("table", "epoch")
    },
    "a chart's labels": ({"labels": ISO, "datasets": [{"label": "a", "data": X}]}, {}),
    "a chart's series": (
        {"x": ISO, "series": [{"name": "a", "data": Y}, {"name": "b", "data": X}]},
        column("b"),
    ),
    "labelled columns": ({"labels": ["time", "user"], "data": pairs(S, X)}, column("user")),
    "pairs": (pairs(MS, X), {}),
    "parallel": ({"x": ISO, "y": X}, {}),
    "header in the first row": ([["time", "load"], *pairs(ISO, X)], {}),
    "wrapped": ({"count": 30, "made": ISO[0], "results": RECORDS}, column("c")),
    "wrapped, by path": ({"bars": {"ABC": RECORDS, "XYZ": RECORDS[1:]}}, column("ABC.c")),
    "after a page's header": ([{"page": 1, "total": 30}, RECORDS], column("c")),
    "candles": (CANDLES[::-1], column("5")),
    "wrapped candles": ({"error": [], "result": {"XBT": CANDLES, "last": S[-1]}}, column("5")),
    "several pairs": ({"prices": pairs(MS, X), "volumes": pairs(MS, Y)}, column("prices")),
    "named columns": (
        {"dataset": {"id": 7, "column_names": ["Date", "Close"], "data": pairs(ISO, X)[::-1]}},
        {},
    ),
    "hourly and daily": (
        {"latitude": 52.5, "hourly_units": {"time": "iso8601", "temperature": "°C"}}
        | {"hourly": {"time": ISO, "temperature": X}, "daily": {"time": ISO[:2], "sun": Y[:2]}},
        {},
    ),
    "chart": (
        {
            "chart": {
                "result": [
                    {"meta": {"symbol": "ABC", "regularMarketTime": S[-1], "ranges": ["1d", "5d"]}}
                    | {"timestamp": S, "indicators": {"quote": [{"close": X, "open": Y}]}}
                ],
                "error": None,
            }
        },
        column("close"),
    ),
    "by time": (
        {"Meta Data": {"2. Symbol": "ABC", "3. Last Refreshed": ISO[-1]}}
        | {"Series": {t: {"1. open": "1", "4. close": str(x)} for t, x in pairs(ISO, X)[::-1]}},
        column("close"),
    ),
    "by compact time": ({"T2M": {f"{t:%Y%m%d%H}": x for t, x in pairs(HOURS, X)}}, {}),
    "a data frame": (
        {"schema": {"fields": [{"name": "Time"}, {"name": "Load"}]}, "data": {"values": [MS, X]}},
        column("Load"),
    ),
    "buckets": (
        {"took": 3, "hits": {"hits": []}}
        | {
            "aggregations": {
                "hours": {
                    "buckets": each(
                        lambda t, ms, x: {"key_as_string": t, "key": ms, "load": {"value": x}},
                        *(ISO, MS, X),
                    )
                }
            }
        },
        {},
    ),
    "nested records": (
        {"list": each(lambda t, x: {"dt": t, "main": {"temp": x}, "sky": [{"id": 8}]}, S, X)},
        column("temp"),
    ),
}


@pytest.mark.parametrize(("document", "options"), DOCUMENTS.values(), ids=DOCUMENTS)
def test_json_documents(document, options):
    check(json.dumps(document), options)
    check(Pipe([json.dumps(document, indent=1).encode() + b"\n"]), options)


T = "{t:%Y-%m-%d %H:%M:%S}"
FLUX = (
    "#group,false,false,true,false,false,true\n"
    "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string\n"
    "#default,_result,,,,,\n,result,table,_start,_time,_value,_field"
)
VMSTAT = "procs ---memory--- --cpu-- -----timestamp-----\n r  b   free    us id                 UTC"
SAR = "Linux 6.1 (web) \t03/13/2024 \t_x86_64_\t(2 CPU)\n\n"
TABLES = {
    "line protocol": (text("# DML", 'air,room=a\\ b t={x},note="a b" {s}000000000'), {}),
    "mixed measurements": (text("", "cpu idle={x},n=2i {s}\nmem used={y} {s}"), column("idle")),
    "annotated": (text(FLUX, f",,0,{ISO[0]},{T},{{x}},used", "\n"), {}),
    "two-row header": (
        text("Ticker,ABC,ABC\nPrice,Open,Close\nDatetime,,", T + ",{y},{x}"),
        column("Close"),
    ),
    "one ticker of two": (
        text("Price,Close,Close\nTicker,ABC,XYZ\nDate,,", T + ",{x},{y}"),
        column("ABC"),
    ),
    "logger": (
        text('"TOA5","a","CR300","12","x"\nTIMESTAMP,RECORD,T\nTS,RN,Deg C\n,,Avg', T + ",{i},{x}"),
        column("T"),
    ),
    "logger's title": (
        text(
            '"Plot Title: 2041"\n"#","Date Time, GMT","Temp, °F (S/N: 2041)","Stopped"',
            "{i},{t:%m/%d/%y %I:%M:%S %p},{x},",
        ),
        {},
    ),
    "units in words": (text("time,speed,load\nUTC,knots,degree_C", T + ",{y},{x}"), column("load")),
    "types": (text("at\tload\nDateTime\tFloat64", T + "\t{x}"), {}),
    "widths and types": (text("id\twhen\tflow\n5s\t20d\t14n", "US\t" + T + "\t{x}"), {}),
    "pairs of metadata": (
        text("Serial,1234\nStart,2024-03-13 09:00\nRate,3600\n\nZeit,Wert", T + ",{x}"),
        {},
    ),
    "a table of metadata": (
        text(
            "Source,Id,Lat,Lon,Zone,Height,Version\nNSRDB,14,39.7,-105.1,-7,1820,3\n"
            "Year,Month,Day,Hour,Minute,GHI,",
            "{t:%Y,%m,%d,%H,%M},{x},",
        ),
        {},
    ),
    "a block of prose": (
        text(
            "-BEGIN HEADER-\nDates (month/day/year): 03/13/2024 through 03/14/2024\n"
            "Location: Latitude  52.5   Longitude 13.4\nMissing: -999\n-END HEADER-\n"
            "YEAR,MO,DY,HR,T2M",
            "{t:%Y,%m,%d,%H},{x}",
        ),
        {},
    ),
    "numbers in the header": (
        text("lat,47.5,47.5\nvariable,Heat,Wind\nunit,°C,km/h\ntimestamp,Heat,Wind", T + ",{x},1"),
        column("Heat"),
    ),
    "told where the header is": (
        text("1,2\n3,4\nwhen,load\nheight,10", T + ",{x}"),
        {"header_row": 3, "columns": ["load"]},
    ),
    "commented header": (
        text("# SOURCE: KNMI\n# STN,YYYYMMDD,   HH,    T\n#", "  260,{t:%Y%m%d},   {t.hour},  {x}"),
        column("T"),
    ),
    "buoy": (
        text(
            "#YY  MM DD hh mm WSPD  ATMP\n#yr  mo dy hr mn m/s   degC",
            "{t:%Y %m %d %H %M}  3.0 {x}",
        ),
        column("ATMP"),
    ),
    "vmstat": (
        text(VMSTAT, " 1  0 812345 {x} 70 " + T).replace("\n 1", f"\n{VMSTAT}\n 1", 3),
        column("us"),
    ),
    "fenced": (text("```\ntime,x", T + ",{x}", "```\n"), {}),
    "a label for the header": (
        text("cpu:  time                 %user", "      " + T + "  {x}"),
        {},
    ),
    "psql": (text("  time | load\n-------+-----", " " + T + " | {x}", "(30 rows)\n"), {}),
    "markdown": (text("| time | load |\n|:-----|----:|", "| " + T + " | {x} |"), {}),
    "boxes": (
        text(
            "┌──┬──┐\n│ time │ load │\n│ timestamp │ double │\n├──┼──┤",
            "│ " + T + " │ {x} │",
            "└──┴──┘",
        ),
        {},
    ),
    "aligned, with a count": (
        text(
            "TIME                 LOAD\n-------------------  -----",
            T + "  {x}",
            "\n30 rows selected.\n",
        ),
        {},
    ),
    "a farewell": (text("time,load", T + ",{x}", "Exiting, please wait...\nAll done.\n"), {}),
    "no names for the parts": (text("", "{t:%Y %m %d %H}   {x}", step=-1), {}),
    "parts, given": (text("a,b,c,d,x", "{t:%d,%m,%Y,%H},{x}"), {"time": "c,b,a,d"}),
    "parts in German": (text("Tag;Monat;Jahr;Stunde;Wert", "{t:%d;%m;%Y;%H};{x}"), {}),
    "parts and a clock": (text("Year,Month,Day,Time,x", "{t:%Y,%b,%d,%H:%M},{x}"), {}),
    "day of the year": (text("Year,DOY,Hour,x", "{t:%Y,%j},{t.hour}00,{x}"), {}),
    "date and hour": (text("Date,Hour Ending,MW", "{t:%m/%d/%Y},{t.hour},{x}", step=-1), {}),
    "compact parts": (text("<DATE>,<TIME>,<CLOSE>", "{t:%Y%m%d},{t.hour}0000,{x}"), {}),
    "compact": (text("STATIONS_ID;MESS;TT;eor", "44;{t:%Y%m%d%H%M};{x};eor", step=-1), {}),
    "compact with a colon": (text("time,P", "{t:%Y%m%d:%H%M},{x}"), {}),
    "midnight and a clock": (text("Date,Time,x", "{t:%Y-%m-%d} 00:00:00,{t:%H:%M},{x}"), {}),
    "the day, then the time": (text("day,at,x", "{t:%Y-%m-%d}," + T + ",{x}"), {}),
    "intervals": (text("MTU,x", "{t:%d/%m/%Y %H:%M} - {end:%d/%m/%Y %H:%M} (CET),{x}"), {}),
    "ISO intervals": (text("valid,x", "{t:%Y-%m-%dT%H:%MZ}/PT1H,{x}"), {}),
    "ranges of hours": (text("Date;Hours;x", "{t:%d.%m.%Y};{t:%H:%M}-{end:%H:%M};{x}"), {}),
    "a day and a range": (text("when,x", "{t:%Y-%m-%d %H:%M}-{end:%H:%M},{x}"), {}),
    "whole hours": (text("Date;Hours;x", "{t:%d.%m.%Y};{t:%H} - {end:%H};{x}"), {}),
    "from and to": (text("Datum;von;bis;x", "{t:%d.%m.%Y;%H:%M};{end:%H:%M};{x}"), {}),
    "Japanese": (text("日時,値", "{t.year}年{t.month}月{t.day}日(水) {t.hour}時00分,{x}"), {}),
    "Korean": (text("a,b", "{t.year}년 {t.month}월 {t.day}일 {t:%H:%M},{x}", step=-1), {}),
    "French": (text("a;b", "{t.day} mars 2024 à {t:%Hh%M};{x}"), {}),
    "German": (text("a;b", "Mi., {t:%d.%m.%Y, %H:%M} Uhr;{x}"), {}),
    "Finnish": (text("a;b", "{t.day}.3.2024 klo {t:%H.%M};{x}"), {}),
    "an unknown unit": (text("time,x", T + ",{x} widgets"), {}),
    "a setting with a unit": (text("time,bar,x", T + ",1h,{x}°C"), {}),
    "bz2": (bz2.compress(text("time,x", T + ",{x}").encode()), {}),
    "xz": (lzma.compress(json.dumps(prometheus(X)).encode()), {}),
}


@pytest.mark.parametrize(("content", "options"), TABLES.values(), ids=TABLES)
def test_tables(content, options):
    check(content, options)


LONG_TABLES = {
    "numbers": text("time,cpu,x", f"{T},0,{{x}}\n{T},1,{{y}}"),
    "a word and numbers": text("time,cpu,x", f"{T},all,{{x}}\n{T},0,{{y}}"),
    "depths": text("time,depth,x", f"{T},0.5,{{x}}\n{T},1.5,{{y}}"),
    "one after the other": text("time,id,x", T + ",7,{x}") + text("", T + ",9,{y}"),
    "with other times": text("time,of,x", T + ",a,{x}") + text("", T + ".5,b,{y}"),
    "polled in turn": text("time,of,x", f"{T},a,{{x}}\n{T}.5,b,{{y}}"),
    "a name and its code": text("time,code,land,x", f"{T},FR,France,{{x}}\n{T},IT,Italy,{{y}}"),
    "numbers polled in turn": text("time,index,x", f"{T},0,{{x}}\n{T}.5,1,{{y}}"),
    "a table for each": json.dumps(
        {
            "a": each(lambda t, x: {"t": t, "c": x}, S, X),
            "b": each(lambda t, y: {"t": t, "c": y}, S, Y),
        }
    ),
    "tags": text("", "cpu,core=0,dc=a t={x} {s}\ncpu,core=1,dc=a t={y} {s}"),
    "measurements": text("", "cpu value={x} {s}\nmem value={y} {s}"),
    "annotated": text(FLUX, f",,0,{ISO[0]},{T},{{x}},used", "\n")
    + text(FLUX, f",,1,{ISO[0]},{T},{{y}},free"),
    "a series on each line": "\n".join(map(json.dumps, prometheus(X, Y)["data"]["result"])),
    "indented, one after another": "\n".join(json.dumps(s, indent=1) for s in graphite(X, Y)),
}


@pytest.mark.parametrize("content", LONG_TABLES.values(), ids=LONG_TABLES)
def test_long_tables(content):
    check(content, {}, series=(X, Y))


@pytest.mark.parametrize("clock", ["%H:%M:%S", "%I:%M:%S %p"])
def test_sar_repeats_its_header_and_runs_past_midnight(clock):
    header = f"\n{{t:{clock}}}     CPU     %user     %idle\n"
    rows = f"{{t:{clock}}}     all     {{x}}     70.00\n{{t:{clock}}}       0     {{y}}     70.00"
    closing = "Average:     CPU     %user     %idle\nAverage:     all     21.00     70.00\n"
    found = read(SAR + text("", header + rows, closing), columns=["%user"])
    assert (found.values[::2], found.values[1::2], found.keys[:2]) == (X, Y, ["all", "0"])
    assert found.times[::2] == [f"{time:%H:%M:%S}" for time in HOURS]
    assert not [note for note in found.notes if note.startswith("warning")]


@pytest.mark.parametrize("language", LANGUAGES.split())
def test_dates_in_other_languages(language):
    for times, style in (DAYS, "full"), (DAYS, "long"), (DAYS, "medium"):
        rows = [f'"{format_date(t, style, language)}",{x}\n' for t, x in pairs(times, X)]
        check("a,b\n" + "".join(reversed(rows)), {}, times)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("year,period,x", "{t:%Y,M%m}"),
        ("year,month,x", "{t:%Y,%m}"),
        ("Month,Year,x", "{t:%B,%Y}"),
        ("a,x", "{t.year}年{t.month}月"),
    ],
)
def test_months(head, row):
    check(text(head, row + ",{x}", times=MONTHS, step=-1), {}, MONTHS)


@pytest.mark.parametrize("row", ["2024-03-13T{}:00", "13.03.2024,{}:00", "20240313,{}"])
def test_hour_24_is_the_next_midnight(row):
    head = "date,hour" if "," in row else "date"
    found = read(f"{head},x\n{row.format(23)},1.5\n{row.format(24)},2.5\n")
    assert found.times[1] == "2024-03-14 00:00:00"


def test_a_zip_archive_gives_its_one_data_file_or_the_one_named():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "README.txt", "__MACOSX/._load.csv", "export/load.csv":
            archive.writestr(name, text("time,x", T + ",{x}"))
    check(Pipe([content.getvalue()]), {})
    with zipfile.ZipFile(content, "a") as archive:
        archive.writestr("heat.csv", text("time,x", T + ",{y}"))
    check(content.getvalue(), {"sheet": "heat.csv"}, series=(Y,))
    with pytest.raises(AssertionError, match=r"'load.csv', 'heat.csv'. Choose with --sheet"):
        read(content.getvalue())
