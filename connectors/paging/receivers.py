"""Where notices go: Alertmanager's v2 API, or a webhook."""

import html
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from ..kafka import logs
from ..web import RequestError, Server
from .labels import labels_in
from .notices import Notice, shortened, written

LEASE_SECONDS = 900
"""Alertmanager resolves an alert that is not sent again by then. That outlasts a restart."""

_TIMEOUT = 10


class Receiver(ABC):
    """`labels` are added to those of every incident."""

    at_once = 1
    """The notices that one call of `send` takes."""
    forgets = False
    """Whether what is still firing must be sent again and again."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self._labels = labels

    @abstractmethod
    def send(self, notices: Sequence[Notice]) -> None:
        """It raises `RequestError` unless all were accepted."""

    def labels(self, notice: Notice) -> dict[str, str]:
        """A series' label that clashes with one of ours is renamed, as Prometheus would."""
        key, kind = notice.subject
        labels = {"alertname": "Streamhsmm" + kind.title().replace("_", "")} | dict(self._labels)
        labels |= {"kind": kind, "key": key or ""}
        for name, value in labels_in(key or "").items():
            name = re.sub(r"^(?=[0-9]|$)|[^a-zA-Z0-9_]", "_", name)
            while name in labels:
                name = f"exported_{name}"
            labels[name] = value
        return {name: shortened(value) for name, value in labels.items() if value}


class Alertmanager(Receiver):
    """Every member of a cluster gets every alert, and one that accepts it is enough."""

    at_once = 64
    forgets = True

    def __init__(self, servers: Sequence[Server], labels: Mapping[str, str]) -> None:
        super().__init__(labels)
        self._servers = servers

    def send(self, notices: Sequence[Notice]) -> None:
        now = time.time()
        alerts, errors = [self._alert(notice, now) for notice in notices], []
        for server in self._servers:
            try:
                server.post("/api/v2/alerts", alerts, _TIMEOUT)
            except RequestError as error:
                errors.append(error)
        if len(errors) == len(self._servers):
            raise errors[0]
        for missed in errors:
            logs.warning("one Alertmanager was missed", reason=str(missed))

    def _alert(self, notice: Notice, now: float) -> dict[str, Any]:
        # An end in Alertmanager's future would not resolve the alert, and its clock may be behind.
        past = now - 5
        ended = min(notice.seconds("resolved_time") or past, past)
        began = min(notice.seconds("began_time") or ended, ended)
        annotations = {"summary": notice.sentence(), "id": notice.identity}
        for field in "severity", "expected", "observed":
            if notice.event[field] is not None:
                annotations[field] = f"{notice.event[field]:.6g}"
        return {
            "labels": self.labels(notice),
            "annotations": annotations,
            "startsAt": written(began),
            "endsAt": written(now + LEASE_SECONDS if notice.is_firing else ended),
        }


class Webhook(Receiver):
    def __init__(self, server: Server, labels: Mapping[str, str]) -> None:
        super().__init__(labels)
        self._server = server

    def send(self, notices: Sequence[Notice]) -> None:
        for notice in notices:
            sentence = notice.sentence()
            # Chat servers show `text`, and would obey a label such as <!channel> in it.
            content = {"text": html.escape(sentence, quote=False), "summary": sentence}
            details = {"id": notice.identity, "labels": self.labels(notice)}
            self._server.post("", content | details | notice.event, _TIMEOUT)
