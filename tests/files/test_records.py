"""One record in, and its key, time and value out."""

import math
from datetime import datetime

import pytest

from streamhsmm_connectors.files.line_protocol import is_point, parse_point
from streamhsmm_connectors.files.records import MissingFieldError, Selection, joined_key
from streamhsmm_connectors.files.times import instants

TELEGRAF = {"name": "cpu", "tags": {"host": "a", "cpu": 0}, "fields": {"idle": 9.5, "user": "2"}}
TELEGRAF |= {"timestamp": 1710406800}


@pytest.mark.parametrize(
    "record", [TELEGRAF, parse_point("cpu,host=a,cpu=0 idle=9.5,user=2i 1710406800")]
)
def test_a_path_may_be_whole_or_only_its_end(record):
    assert Selection(["fields.idle"], "tags.host", None).read(record) == ("a", None, 9.5)
    chosen = Selection(["IDLE,user"], "host,cpu", "timestamp")
    assert chosen.read(record) == ("a,0", 1710406800, [9.5, 2])


def test_vectors_entries_gaps_and_truths():
    record = {"a.b": {"v": [1, "2e3", None, True]}, "at": "2024-01-01"}
    _, time, values = Selection(["v"], None, "at").read(record)
    assert (time, values[:2], math.isnan(values[2]), values[3]) == (record["at"], [1, 2e3], True, 1)
    assert Selection(["a.b.v.2"], None, None).read(record).value == 2000
    assert Selection(["2"], None, "1").read([17, "0.5"]) == (None, 17, 0.5)


@pytest.mark.parametrize(
    ("record", "error", "message"),
    [
        ({"y": 1, "k": "a"}, MissingFieldError, "no field 'x' among 'y', 'k'"),
        ({"old": {"x": 1}, "new": {"x": 2}}, ValueError, "any of 'old.x', 'new.x'"),
        ({"x": "1,5", "k": "a"}, ValueError, "'x' is '1,5', which is not a finite number"),
        ({"x": 10**400, "k": "a"}, ValueError, "not a finite number"),
        ({"x": 1, "k": None}, ValueError, "the key 'k' is empty"),
    ],
)
def test_a_record_that_cannot_be_read(record, error, message):
    with pytest.raises(error, match=message):
        Selection(["x"], "k", None).read(record)


def test_different_fields_give_different_keys():
    fields = ["a,b", "c"], ["a", "b,c"], ["a\\", "b,c"], ["a,b\\", "c"], ["", "a"], ["a", ""]
    assert len(set(map(joined_key, fields))) == len(fields)


def test_line_protocol_escapes():
    assert parse_point(r'my\ disk,path=C:\,\ D ok=t,note="a \"b\", c=1",free=-3i') == {
        "name": "my disk",
        "tags": {"path": "C:, D"},
        "fields": {"ok": "true", "note": 'a "b", c=1', "free": "-3"},
        "timestamp": None,
    }
    assert not any(map(is_point, ["time,value", "cpu 5 17", "cpu a=1 soon", "a=1," * 100_000]))


def test_timestamps_as_instants():
    local = instants(["2024-03-14 09:00", 2024031409, 20240314090000, None])
    assert local.tolist() == [datetime(2024, 3, 14, 9)] * 3 + [None]
    absolute = [1710406800, "1710406800000", 1710406800 * 10**9, "2024-03-14T10:00+01:00"]
    assert instants(absolute).tolist() == [1710406800] * 4
    assert instants([None, 17, "09:00:00", "soon"]) is None
