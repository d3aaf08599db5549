"""Seeded tables, saved with a random mix of habits, must read back as they were."""

import csv
import gzip
import io
import json
import random
from datetime import datetime, timedelta

import pytest

from streamhsmm_connectors.files import lines
from tests.files.reading import Pipe, attempt, read
from tests.files.test_exports import DOCUMENTS, LONG_TABLES, TABLES

DATE_STYLES = "%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M:%S"


def saved_table(rng, count):
    """The bytes, and the values, times and keys that they hold."""
    values = [rng.randrange(-(10**8), 10**8) / 100 for _ in range(count)]
    values = [None if at and rng.random() < 0.1 else value for at, value in enumerate(values)]
    times = [datetime(2024, 1, 13) + timedelta(hours=7 * at) for at in range(count)]
    keys = rng.choices(["Zürich", "web 2", 'a "b"; c,d'], k=count) if rng.random() < 0.5 else []

    marks = str.maketrans(dict(zip(",.", rng.choice([",.", ".,", " ,", "'."]), strict=True)))
    digits, dress = rng.choice([",.2f", ".2f"]), rng.choice(["{}", " {} ", "${}", "{} €", "{}%"])
    gap, style = rng.choice(["", "NA", "null", "."]), rng.choice(DATE_STYLES)
    cells = [gap if v is None else dress.format(f"{v:{digits}}".translate(marks)) for v in values]
    columns = [["Time", *(time.strftime(style) for time in times)], [" FLOW ", *cells]]
    columns += [["host", *keys]] if keys else []
    rng.shuffle(columns)
    if rng.random() < 0.3:
        columns.insert(0, ["", *range(count)])
    header, *rows = zip(*columns, strict=True)
    rows = rows[::-1] if rng.random() < 0.3 else rows
    for _ in range(rng.randrange(3)):
        rows.insert(rng.randrange(count), rng.choice([[], [""] * len(header)]))

    text = io.StringIO()
    csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows([*rng.choice([[], [["Flow in 2024, hourly"], []]]), header, *rows])
    content = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    content = gzip.compress(content) if rng.random() < 0.2 else content
    return content, (values, list(map(str, times)), keys)


@pytest.mark.parametrize("seed", range(10))
def test_any_mix_of_habits_reads_back(seed):
    rng = random.Random(seed)
    for _ in range(12):
        content, expected = saved_table(rng, rng.randrange(8, 30))
        found = read(content)
        assert (found.values, found.times, found.keys) == expected, content


@pytest.mark.parametrize("seed", range(20))
def test_blocks_may_end_anywhere(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(lines, "BLOCK_BYTES", rng.randrange(1500, 2000))
    content, expected = saved_table(rng, 300)
    found = read(content)
    assert (found.values, found.times, found.keys) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_pipe_may_give_one_byte_at_a_time(encoding):
    content = 'key,x\r\né,1\r\n"b\r\nc",2.5\r\né,oops\r\n'.encode(encoding)
    found = attempt(Pipe(bytes([byte]) for byte in content))
    assert (found.values, found.keys) == ([1, 2.5], ["é", "b\nc"])
    assert found.error.startswith("line 5")


@pytest.mark.parametrize("seed", range(5))
def test_damage_gives_rows_or_one_line_of_message(seed):
    rng = random.Random(seed)
    for _ in range(40):
        content = bytearray(saved_table(rng, rng.randrange(1, 6))[0])
        for _ in range(rng.randrange(1, 6)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.randrange(9)] = rng.choices(b'\0\n",;-:.#[{ 019e\xff', k=2)
        found = attempt(bytes(content))
        assert found.values or found.error
        assert "\n" not in (found.error or "")


def damaged_export(rng):
    """A few lines or entries of some export, with pieces of others spliced in."""
    texts = [content for content, _ in TABLES.values() if isinstance(content, str)]
    texts += LONG_TABLES.values()
    if rng.random() < 0.5:
        return json.dumps(damaged_json(rng, rng.choice(list(DOCUMENTS.values()))[0]))
    text = rng.choice(texts)[: rng.randrange(20, 500)]
    for _ in range(rng.randrange(3)):
        at, other = rng.randrange(len(text) + 1), rng.choice(texts)[rng.randrange(200) :]
        text = text[:at] + other[: rng.randrange(12)] + text[at + rng.randrange(9) :]
    return text


def damaged_json(rng, value):
    if rng.random() < 0.06:
        return rng.choice([None, [], {}, [[]], [{}], "", True, [1, 2], {"1": 2, "3": []}, 1e300])
    if isinstance(value, dict):
        return {name: damaged_json(rng, field) for name, field in list(value.items())[:6]}
    return [damaged_json(rng, entry) for entry in value[:4]] if isinstance(value, list) else value


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_export_gives_rows_or_one_line_of_message(seed):
    rng = random.Random(seed)
    for _ in range(60):
        options = rng.choice([{}, {}, {"sort": True}, {"header_row": 2}, {"time": "1,2"}])
        found = attempt(damaged_export(rng), **options)
        assert found.values or found.error
        assert "\n" not in (found.error or "")
