"""Events to send, and `notify` in a process of its own."""

import json
import subprocess
import sys

TIMES = {"began_time": "2024-03-01T12:00:00Z", "detected_time": "2024-03-01T12:01:00Z"}


def firing(key="pump", **fields):
    numbers = {"detected_at": 8, "began_at": 7, "expected": 20.1, "observed": 95.0, "severity": 0.8}
    event = {"event": "incident", "key": key, "status": "firing", "kind": "spike", "channel": 0}
    return event | numbers | TIMES | {"resolved_time": None} | fields


def resolved(key="pump", **fields):
    return firing(key, status="resolved", resolved_time="2024-03-01T12:14:00Z", **fields)


def lines(*events):
    """Bytes stay as they are."""
    return b"".join((e if type(e) is bytes else json.dumps(e).encode()) + b"\n" for e in events)


def posted(webhook):
    return [json.loads(request.body) for request in webhook.requests]


def command(*arguments, **options):
    words = [sys.executable, "-m", "streamhsmm_connectors", *map(str, arguments)]
    return subprocess.Popen(words, **options)
