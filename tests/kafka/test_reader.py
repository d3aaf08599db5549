"""What producers send."""

import base64
import io
import json
from datetime import UTC, datetime
from decimal import Decimal

import fastavro
import pytest

import streamhsmm as sh
from streamhsmm_connectors.kafka.client import Record
from streamhsmm_connectors.kafka.reader import Layout, Reader, open_registry
from streamhsmm_connectors.kafka.settings import ClientSettings
from streamhsmm_connectors.web import RequestError
from tests.scripted import Scripted

from .harness import encoded
from .offline import Partition
from .reference import by_key, library_events

CPU = {"name": "cpu", "tags": {"host": "a"}, "fields": {"idle": 9.5, "user": 2}, "timestamp": 17}
DISK = {"name": "disk", "tags": {"host": "a"}, "fields": {"free": 1}, "timestamp": 17}
LINES = (
    b"cpu,host=a idle=9.5,user=2i 17\n# note\ndisk,host=a free=1i 17\ncpu,host=b idle=1,user=3\n"
)
TICKS = [{"s": "BTC", "p": "1.5", "T": 5}, {"s": "ETH", "p": "2.5", "T": 6}]
CHANGE = {"op": "u", "ts_ms": 5, "source": {"name": "db", "ts_ms": 4}}
CHANGE |= {"before": {"name": "a", "temp": 1}, "after": {"name": "a", "temp": 2}}
DECIMAL = {"field": "temp", "type": "bytes", "name": "org.apache.kafka.connect.data.Decimal"}
DECIMAL |= {"parameters": {"scale": "2"}}
ROW = {"field": "after", "type": "struct", "fields": [DECIMAL]}
EXACT = {"name": "a", "temp": base64.b64encode((-2150).to_bytes(2, signed=True)).decode()}

METRICS, PRICES = Layout(("idle,user",), "name,host"), Layout(("p",), "s", "T")
ROWS = Layout(("temp",), "name", "ts_ms")


def read(value, layout=None, registry=None, key="k"):
    record = Record(0, 0, *encoded(key, value))
    found = Reader("feed", layout or Layout(), registry).read(record)
    return [str(each) if isinstance(each, ValueError) else each for each in found]


@pytest.mark.parametrize(
    ("layout", "value", "expected"),
    [
        (METRICS, CPU, [("cpu,a", [[9.5, 2]], 17)]),
        (METRICS, DISK, []),
        (METRICS, {"metrics": [DISK, CPU, CPU]}, [("cpu,a", [[9.5, 2]], 17)] * 2),
        (METRICS, "\n".join(map(json.dumps, [CPU, DISK])).encode(), [("cpu,a", [[9.5, 2]], 17)]),
        (METRICS, LINES, [("cpu,a", [[9.5, 2]], 17), ("cpu,b", [[1, 3]], None)]),
        (Layout(("fields.idle",), None, "none"), CPU, [("k", [9.5], None)]),
        (PRICES, {"stream": "trades", "data": TICKS[0]}, [("BTC", [1.5], 5)]),
        (PRICES, {"topic": "trades", "data": TICKS}, [("BTC", [1.5], 5), ("ETH", [2.5], 6)]),
        (PRICES, TICKS, [("BTC", [1.5], 5), ("ETH", [2.5], 6)]),
        (PRICES, TICKS[0] | {"fills": [{"q": 1}, {"q": 2}]}, [("BTC", [1.5], 5)]),
        (Layout(("data.2.p",), "none"), {"data": TICKS}, [("feed", [2.5], None)]),
        (ROWS, CHANGE, [("a", [2], 5)]),
        (Layout(("after.temp",)), {"schema": None, "payload": CHANGE}, [("k", [2], None)]),
        (ROWS, CHANGE | {"op": "d", "after": None}, []),
        (ROWS, None, []),
        (
            ROWS,
            {"schema": {"type": "struct", "fields": [ROW]}, "payload": CHANGE | {"after": EXACT}},
            [("a", [-21.5], 5)],
        ),
        (None, {"schema": {"type": "double"}, "payload": 1.5}, [("k", [1.5], None)]),
        (None, b'\0\0\0\0\7{"value": 1.5, "timestamp": 3}', [("k", [1.5], 3)]),
        (Layout(key="id"), {"id": 7, "values": [1, 2]}, [("7", [1, 2], None)]),
    ],
)
def test_a_producers_record_is_read(layout, value, expected):
    assert read(value, layout) == expected


@pytest.mark.parametrize(
    ("layout", "value", "reason"),
    [
        (PRICES, {"result": None, "id": 1}, "--column: no field 'p' among 'result', 'id'"),
        (METRICS, CPU | {"tags": {}}, "--key: no field 'host'"),
        (PRICES, TICKS[0] | {"s": "k" * 1025}, "longer than 1024"),
        (PRICES, TICKS[0] | {"s": "\ud800"}, "not UTF-8"),
        (PRICES, TICKS[0] | {"T": "t" * 65}, "at most 64 characters"),
        (PRICES, b'{"p":\n1,\n2\n', "not JSON"),
        (PRICES, b"", "1 to 10000 lines"),
        (PRICES, [{"p": 1}] * 10_001, "more than 10000 rows"),
        (PRICES, {"wide": [0] * 10_000, "data": [{"p": 1}] * 1000}, "would repeat"),
        (PRICES, b"[" * 50 + b"]" * 50, "nested more deeply"),
        (ROWS, {"schema": {"type": "struct"}, "payload": 1}, "does not follow its schema"),
        (None, b"\0\0\0\0\7\x02\xff", "--schema-registry"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_record_gives_its_reason(layout, value, reason):
    (found,) = read(value, layout)
    assert reason in found


def test_a_bad_row_does_not_spoil_the_others_of_its_record():
    partition = Partition(layout=Layout(("idle",), "host"))
    records = [(None, b"cpu,host=a idle=1\ncpu,host\ncpu,host=a idle=2"), (None, DISK)]
    assert partition.send(records).skipped == 1
    assert partition.events("posteriors") == library_events("a", [1, 2])["posteriors"]
    assert [event["offset"] for event in partition.events("rejected")] == [0]


PLACE = {"type": "record", "name": "Place", "fields": [{"name": "site", "type": "string"}]}
EXACT_TYPE = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}
TYPES = {"place": "Place", "temp": ["null", EXACT_TYPE]}
TYPES |= {"at": {"type": "long", "logicalType": "timestamp-millis"}}
READING = {
    "type": "record",
    "name": "R",
    "fields": [{"name": n, "type": t} for n, t in TYPES.items()],
}
REGISTERED = {
    "/schemas/ids/1": {"schema": json.dumps(PLACE)},
    "/subjects/a%2Fplace/versions/3": {"schema": json.dumps(PLACE)},
    "/schemas/ids/2": {
        "schema": json.dumps(READING),
        "references": [{"name": "Place", "subject": "a/place", "version": 3}],
    },
    "/schemas/ids/3": {"schema": "{}", "schemaType": "JSON"},
    "/schemas/ids/4": {"schema": "", "schemaType": "PROTOBUF"},
}


def registered(request):
    entry = REGISTERED.get(request.path)
    return (200, entry) if entry else (404, {"error_code": 40403, "message": "Schema not found"})


def avro(number, content):
    named, body = {}, io.BytesIO()
    schemas = [fastavro.parse_schema(schema, named) for schema in (PLACE, READING)]
    fastavro.schemaless_writer(body, schemas[number - 1], content)
    return number.to_bytes(5) + body.getvalue()


PUMP = {"place": {"site": "a"}, "temp": Decimal("21.50"), "at": datetime(2024, 3, 1, tzinfo=UTC)}


def test_a_registry_gives_the_schemas_of_keys_and_values_once():
    layout, value = Layout(("temp",), None, "at"), avro(2, PUMP)
    with Scripted(registered) as server:
        given = {"schema.registry.url": server.url, "basic.auth.user.info": "me:pass"}
        registry = open_registry(None, ClientSettings("127.0.0.1:1", given))
        for _ in range(2):
            found = read(value, layout, registry, avro(1, PUMP["place"]))
            assert found == [("a", [21.5], "2024-03-01 00:00:00+00:00")]
        assert [each.headers["Authorization"] for each in server.requests] == [
            "Basic bWU6cGFzcw=="
        ] * 3
        assert read(b"\0\0\0\0\3[1, 2]", None, registry) == [("k", [[1, 2]], None)]
        for bad, reason in [
            (value[:-2], "not Avro of schema 2"),
            (value + b"\0", "more bytes"),
            (b"\0\0\0\0\4", "PROTOBUF"),
            (b"\0\0\0\0\5", "no schema 5"),
        ]:
            assert reason in read(bad, layout, registry)[0]


@pytest.mark.parametrize("answer", [(503, b""), (401, b""), (404, b"no such page"), (200, b"<p>")])
def test_a_record_is_not_rejected_for_the_registrys_failure(answer):
    with Scripted(lambda request: answer) as server, pytest.raises(RequestError):
        read(avro(2, PUMP), None, open_registry(server.url, ClientSettings("127.0.0.1:1")))


@pytest.mark.kafka
def test_a_worker_takes_vectors_from_every_kind_of_producer(site):
    row = {"name": "cpu", "host": "a", "idle": "7.5", "user": "4"}
    change = CHANGE | {"source": {}, "after": row}
    values = [CPU, DISK, LINES, {"data": [row, row]}, {"schema": None, "payload": row}, change]
    site.send((None, value) for value in [*values, b"\0\0\0\0\7" + json.dumps(row).encode()])
    site.serve("--column", "idle,user", "--key", "name,host", "--period", 4)
    found = by_key(site.events("forecasts", 8))
    expected = sh.Detector(sh.Model.default(4)).update_many([[9.5, 2]] * 2 + [[7.5, 4]] * 5)
    assert [event["forecast_mean"] for event in found["cpu,a"]] == expected.forecast_mean.tolist()
    assert len(found["cpu,b"]) == 1


@pytest.mark.kafka
def test_a_worker_waits_out_an_outage_of_the_registry(site):
    with Scripted(lambda request: (503, b"")) as server:
        site.send([(None, avro(2, PUMP))])
        worker = site.serve("--schema-registry", server.url, "--column", "temp", "--key", "site")
        worker.wait_for(lambda: worker.logged("interrupted"))
        server.answer = registered
        assert site.events("posteriors", 1) == library_events("a", [21.5])["posteriors"]
