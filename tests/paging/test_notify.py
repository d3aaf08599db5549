import contextlib
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from streamhsmm_connectors import web
from streamhsmm_connectors.cli import main
from streamhsmm_connectors.paging import notifier, receivers
from streamhsmm_connectors.paging.metrics import NotifyMetrics
from streamhsmm_connectors.paging.pipe import PipeInbox
from tests.kafka.harness import wait_for
from tests.scripted import Scripted

from .incidents import command, firing, lines, posted, resolved


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(web, "_FIRST_PAUSE", 0.01)
    monkeypatch.setattr(notifier, "WAIT_SECONDS", 0.01)


@pytest.fixture
def notify(tmp_path, monkeypatch):
    def run(events, *flags):
        (tmp_path / "input").write_bytes(lines(*events))
        with (tmp_path / "input").open() as stream:
            monkeypatch.setattr(sys, "stdin", stream)
            return main(["notify", *map(str, flags)])

    return run


@contextlib.contextmanager
def running(*urls):
    """A notifier to Alertmanager in a thread. Gives a function that feeds it."""
    reader, writer = os.pipe()
    metrics, stopping = NotifyMetrics(), threading.Event()
    receiver = receivers.Alertmanager([web.Server(url) for url in urls], {})
    with open(reader, "rb") as source, open(writer, "wb", buffering=0) as sink:
        inbox = PipeInbox(source, None, metrics, 0)
        thread = threading.Thread(
            target=notifier.Notifier(inbox, receiver, metrics, stopping).run, args=[60]
        )
        thread.start()
        try:
            yield lambda *events: sink.write(lines(*events))
        finally:
            stopping.set()
            thread.join()


def test_a_webhook_gets_each_notice_in_order_despite_failures(notify, monkeypatch, capsys):
    statuses, accepted = iter([503, 429, 200, 500, 404, 200, 200]), []

    def answer(request):
        if (status := next(statuses)) == 200:
            accepted.append(json.loads(request.body))
        return status, request.headers["Authorization"].encode()

    monkeypatch.setenv("STREAMHSMM_WEBHOOK_TOKEN", "for-the-webhook")
    monkeypatch.setenv("STREAMHSMM_PROMETHEUS_TOKEN", "for-another")
    events = [firing(), {"event": "alarm"}, firing(event="ongoing"), firing("<!all>"), resolved()]
    with Scripted(answer) as webhook:
        assert notify(events, "--webhook", f"{webhook.url}/secret-path") == 0
    sent = [(content["key"], content["status"]) for content in accepted]
    assert sent == [("pump", "firing"), ("<!all>", "firing"), ("pump", "resolved")]
    assert accepted[0]["id"] == accepted[2]["id"] != accepted[1]["id"]
    assert accepted[1]["text"].startswith("&lt;!all&gt; spiked")
    assert {r.headers["Authorization"] for r in webhook.requests} == {"Bearer for-the-webhook"}
    log = capsys.readouterr().err
    assert log.count("delivery failed") == 4
    assert "for-the-webhook" not in log
    assert "secret-path" not in log


def test_bad_lines_and_mild_incidents_are_passed_over(notify, capsys):
    bad = b"\xff", b"[" * 100_000, b"x" * 3_000_000, b"[]", firing(status=None)
    mild = firing("mild", severity=0.55), resolved("mild", severity=0.55)
    with Scripted() as webhook:
        flags = "--webhook", webhook.url, "--min-severity", 0.6
        assert notify([*bad, b"", *mild, firing()], *flags) == 0
        log = map(json.loads, capsys.readouterr().err.splitlines())
        assert [entry["line"] for entry in log if "line" in entry] == [1, 2, 3, 4, 5]
        assert notify([b"key  kind", b"", b"pump  spike"], *flags) == 1
    assert "--format jsonl" in capsys.readouterr().err.splitlines()[-1]
    assert [content["key"] for content in posted(webhook)] == ["pump"]


@pytest.mark.parametrize(("status", "patience"), [(401, 600), (503, 0.05)])
def test_it_ends_on_a_refusal_or_when_its_patience_does(notify, capsys, status, patience):
    with Scripted(lambda _: (status, b"no")) as webhook:
        assert notify([firing()], "--webhook", webhook.url, "--give-up-after", patience) == 1
    assert capsys.readouterr().err.endswith(f"answered {status}: no (1 undelivered)\n")


def test_what_a_killed_notifier_had_not_delivered_is_sent_by_the_next(notify, tmp_path):
    state, released = tmp_path / "state", threading.Event()

    def hang_at_the_second(request):
        if b"fan" in request.body:
            released.wait()
        return 200, b""

    with Scripted(hang_at_the_second) as webhook:
        flags = "--webhook", webhook.url, "--state", state
        with command("notify", *flags, stdin=subprocess.PIPE, bufsize=0) as process:
            try:
                process.stdin.write(lines(firing(), firing("fan")))
                wait_for(lambda: len(webhook.requests) == 2)
                process.stdin.write(lines(resolved()))
                wait_for(lambda: b'"status": "resolved"' in state.read_bytes())
            finally:
                process.kill()
                released.set()
        with state.open("ab") as file:
            file.write(b'{"event": "inci')
        assert notify([resolved("fan")], *flags) == notify([], *flags) == 0
    sent = [(content["key"], content["status"]) for content in posted(webhook)]
    assert sent[2:] == [("fan", "firing"), ("pump", "resolved"), ("fan", "resolved")]


def test_a_journal_of_format_1_opens_and_another_file_is_left_alone(notify, tmp_path, capsys):
    state = tmp_path / "state"
    state.write_bytes(Path(__file__).with_name("notify-1.state").read_bytes())
    with Scripted() as webhook:
        assert notify([], "--webhook", webhook.url, "--state", state) == 0
        state.write_text("notes")
        assert notify([], "--webhook", webhook.url, "--state", state) == 1
    assert [content["status"] for content in posted(webhook)] == ["resolved"]
    assert state.read_text() == "notes"
    assert "not a state file" in capsys.readouterr().err


def test_alertmanager_takes_any_key_and_any_times(notify, alertmanager):
    series = r'up{"a.b"="1","9"="2",empty="",job="a\"b\n",kind="Pod",team="db"}'
    keys = [series, None, "\ud800\x00{{ .x }}", "x" * 5000 + "a", "x" * 5000 + "b"]
    events = [firing(key) for key in keys] + [
        firing("untimed", began_time=None, detected_time=None),
        firing("ahead", began_time="2999-01-01T00:00:00Z"),
        firing("early", began_time="0001-01-01T00:00:00Z"),
    ]
    flags = "--alertmanager", alertmanager.url, "--label", "team=web"
    assert notify(events, *flags) == 0
    alerts = alertmanager.firing()
    assert len(alerts) == len(events)
    (alert,) = (alert for alert in alerts if "job" in alert["labels"])
    assert alert["labels"] == {
        "alertname": "StreamhsmmSpike",
        "key": series,
        "kind": "spike",
        "team": "web",
        "a_b": "1",
        "_9": "2",
        "job": 'a"b\\n',
        "exported_kind": "Pod",
        "exported_team": "db",
    }
    assert alert["startsAt"] == "2024-03-01T12:00:00.000Z"
    assert alert["annotations"]["summary"].startswith(f"{series} spiked to 95")
    ends = [
        event | {"status": "resolved", "resolved_time": event["began_time"]} for event in events
    ]
    assert notify(ends, *flags) == 0
    assert not alertmanager.firing()


def test_an_alert_outlasts_its_lease_and_a_restart_of_alertmanager(alertmanager, monkeypatch):
    monkeypatch.setattr(notifier, "REPEAT_SECONDS", 0.1)
    with Scripted(lambda _: (503, b"")) as broken, running(broken.url, alertmanager.url) as feed:
        feed(firing(), firing("fan"))
        first = wait_for(alertmanager.firing)[0]["endsAt"]
        wait_for(lambda: min(alert["endsAt"] for alert in alertmanager.firing()) > first)
        alertmanager.kill()
        feed(resolved("fan"))
        alertmanager.start()
        wait_for(lambda: [alert["labels"]["key"] for alert in alertmanager.firing()] == ["pump"])
        feed(resolved())
        wait_for(lambda: not alertmanager.firing())
    assert broken.requests
