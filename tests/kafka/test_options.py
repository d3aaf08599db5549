import json
import logging
import subprocess
import sys
import threading

import pytest

from streamhsmm_connectors.cli import main
from streamhsmm_connectors.kafka import logs
from streamhsmm_connectors.kafka.connection import connect
from streamhsmm_connectors.kafka.guard import BrokerError, Guard
from streamhsmm_connectors.kafka.settings import ClientSettings, gather

from .broker import free_port
from .harness import CLIENTS, PATIENCE


def test_the_command_line_wins_over_the_environment_and_that_over_the_file(tmp_path):
    path = tmp_path / "client.properties"
    path.write_text("# comment\n\nclient.id=file\nsasl.username = file\nsasl.password=a=b#c\n")
    environment = {"STREAMHSMM_X_CLIENT_ID": "env", "STREAMHSMM_X_SASL_USERNAME": "env", "X": ""}
    given = gather(str(path), environment, ["client.id=flag"])
    assert given == {"client.id": "flag", "sasl.username": "env", "sasl.password": "a=b#c"}
    assert ClientSettings("127.0.0.1:1", given).secrets == ["a=b#c"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-X", "hunter2"], "-X: expected a setting"),
        (["-X", "isolation.level=read_uncommitted"], "the service's own"),
        (["-X", "acks=1"], "unless it is all"),
        (["-X", "group.id=other"], "must be name"),
        (["-X", "ssl.truststore.location=a.jks"], "ssl.ca.location"),
        (["--schema-registry", "hunter2"], "the schema registry: expected a URL"),
        (["--false-alarm-interval", "3"], "--false-alarm-interval must be"),
        (["--period", "0"], "--period must be"),
        (["-X", "session.timeout.ms=soon"], "whole number"),
        (["--bootstrap-servers", ""], "HOST:PORT"),
        (["--min-change", "-1"], "--min-change must be at least 0"),
        (["--min-duration", "-1"], "--min-duration must be a whole number"),
        (["--name", "a b"], "--name takes"),
        (["--input", "name.alarms"], "its own topic"),
    ],
)
def test_a_mistake_is_explained_before_anything_connects(flags, message, capsys):
    needed = ["--bootstrap-servers", f"127.0.0.1:{free_port()}", "--input", "in", "--name", "name"]
    assert main(["serve", *needed, *flags]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert "hunter2" not in error


@pytest.mark.parametrize("library", CLIENTS)
def test_an_unknown_client_setting_is_refused(library):
    settings = ClientSettings(f"127.0.0.1:{free_port()}", {"sesion.timeout.ms": "1"})
    with pytest.raises(ValueError, match=r"sesion\.timeout\.ms"):
        connect(library, settings, threading.Event())


@pytest.mark.parametrize("stops", [False, True])
def test_a_call_that_never_returns_is_left_behind_and_closed_when_it_does(stops, monkeypatch):
    monkeypatch.setattr("streamhsmm_connectors.kafka.guard.GRACE_SECONDS", 0)
    stopping, answer, closed = threading.Event(), threading.Event(), threading.Event()
    guard = Guard("producer", 600 if stops else 0.01, stopping)
    guard.make(lambda: answer, 600)
    if stops:
        stopping.set()
    with pytest.raises(BrokerError, match="the producer timed out in wait"):
        guard.wait()
    assert guard.release(lambda _: closed.set()).done()
    assert not closed.is_set()
    answer.set()
    assert closed.wait(PATIENCE)


def entry(name, message, created=0.0, **fields):
    content = {"name": name, "msg": message, "levelname": "ERROR", "fields": fields}
    return logging.makeLogRecord(content | {"created": created})


def test_a_log_line_is_one_line_of_ascii_without_secrets():
    record = entry("kafka", 'login as pa"ss failed', reason='\x1b[2J\n\u202e pa"ss')
    line = logs.JsonFormatter(['pa"ss']).format(record)
    assert line.isascii()
    assert line.isprintable()
    assert json.loads(line)["message"] == "login as [secret] failed"
    assert json.loads(line)["reason"] == "\x1b[2J\n\u202e [secret]"


def test_only_the_client_is_throttled():
    throttle, times = logs.Throttle(), [100, 101, 109, 111]
    assert [t for t in times if throttle.filter(entry("kafka.net", "", t))] == [100, 111]
    assert all(throttle.filter(entry("streamhsmm", "", t)) for t in times)


SIGNAL_IN_A_FINALISER = """
import signal
from streamhsmm_connectors.cli import main, refit

def reading():
    try:
        yield
    finally:
        signal.raise_signal(signal.SIGTERM)

def reports(*_):
    next(reading())
    yield {"outcome": "failed"}

refit._reports = reports
main(["refit", "--input", "readings", "--name", "pumps", "--bootstrap-servers", "127.0.0.1:1"])
"""


def test_refit_stops_even_if_it_is_told_to_while_it_lets_go_of_a_reader():
    ended = subprocess.run([sys.executable, "-c", SIGNAL_IN_A_FINALISER], capture_output=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, b"", b"")
