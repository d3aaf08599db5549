"""Deliver notices in order, each at least once."""

import math
import threading
import time

from ..kafka import logs
from ..web import Backoff, RequestError
from .inbox import WAIT_SECONDS, Inbox
from .metrics import NotifyMetrics
from .receivers import Receiver

REPEAT_SECONDS = 30  # so soon, because an Alertmanager that restarts has lost its alerts

_BURST_SECONDS = 5  # then the inbox is polled again


class Notifier:
    def __init__(
        self, inbox: Inbox, receiver: Receiver, metrics: NotifyMetrics, stopping: threading.Event
    ) -> None:
        self._inbox, self._receiver = inbox, receiver
        self._metrics, self._stopping = metrics, stopping
        self._has_worked = False

    def run(self, give_up_after: float) -> None:
        """Until it is stopped, or the input has ended and is delivered or given up on."""
        inbox, backoff = self._inbox, Backoff()
        next_try, deadline = 0.0, math.inf
        while not self._stopping.is_set():
            inbox.poll()
            if time.monotonic() < next_try:
                self._stopping.wait(WAIT_SECONDS)
            else:
                try:
                    self._send_what_is_due()
                    backoff.reset()
                    deadline = math.inf
                except RequestError as error:
                    if inbox.has_ended:
                        deadline = min(deadline, time.monotonic() + give_up_after)
                    if time.monotonic() >= deadline or (error.is_refusal and not self._has_worked):
                        raise ConnectionError(f"{error} ({len(inbox)} undelivered)") from None
                    pause = backoff.pause(error.retry_after)
                    next_try = min(time.monotonic() + pause, deadline)
                    self._metrics.failures.inc()
                    logs.warning("delivery failed", reason=str(error), retry_in=round(pause, 1))
            if inbox.has_ended and not len(inbox):
                break
        logs.info("stopped", undelivered=len(inbox))

    def _send_what_is_due(self) -> None:
        inbox, receiver = self._inbox, self._receiver
        end = time.monotonic() + _BURST_SECONDS
        while time.monotonic() < end and (notices := inbox.first(receiver.at_once)):
            receiver.send(notices)
            self._has_worked = True
            inbox.delivered(len(notices))
            self._metrics.delivered.inc(len(notices))
            for notice in notices:
                logs.info("delivered", id=notice.identity, summary=notice.sentence())
        # A repeat of nothing is sent too: it shows a wrong address before there is an incident.
        if receiver.forgets and time.monotonic() >= inbox.next_repeat:
            firing = inbox.firing()
            for start in range(0, len(firing) or 1, receiver.at_once):
                receiver.send(firing[start : start + receiver.at_once])
            self._has_worked = True
            inbox.next_repeat = time.monotonic() + REPEAT_SECONDS
