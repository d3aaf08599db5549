"""Bound every call into a client library. Both have calls that ignore their own time-outs."""

import queue
import threading
import time
import traceback
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

GRACE_SECONDS = 5  # for a call to finish once the process is told to stop, and for closing

T = TypeVar("T")
_Job = tuple[Callable[[Any], Any], "futures.Future[Any]"]


class BrokerError(ConnectionError):
    """Connecting again may mend this. What it cannot mend is a `ValueError`."""


class Guard:
    """One of a library's objects, which is made, used and freed in a thread of its own.

    Its methods are called as on the object itself. A call that overruns is left behind in that
    thread, so it neither holds up the worker nor has the object freed under it.
    """

    def __init__(self, role: str, seconds: float, stopping: threading.Event) -> None:
        self._role, self._seconds, self._stopping = role, seconds, stopping
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._target: Any = None
        self._is_usable = True
        threading.Thread(target=self._work, daemon=True).start()

    def make(self, factory: Callable[[], Any], seconds: float) -> None:
        self.run("connecting", lambda _: setattr(self, "_target", factory()), seconds)

    def run(self, task: str, call: Callable[[Any], T], seconds: float | None = None) -> T:
        """The result of `call(the object)`."""
        if not self._is_usable:
            raise BrokerError(f"the {self._role} is closed")
        future: futures.Future[T] = futures.Future()
        self._jobs.put((call, future))
        deadline = time.monotonic() + (seconds or self._seconds)
        while not futures.wait([future], 0.2).done:
            if self._stopping.is_set():
                deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
            if time.monotonic() > deadline:
                self._is_usable = False
                raise BrokerError(f"the {self._role} timed out {task}")
        return future.result()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *arguments, **options: self.run(
            f"in {name}", lambda target: getattr(target, name)(*arguments, **options)
        )

    def release(self, close: Callable[[Any], object]) -> "futures.Future[None]":
        """Close the object once it is idle. The future is done at once if a call is stuck."""

        def end(target: Any) -> None:
            self._target = None
            if target is not None:
                close(target)

        closed: futures.Future[None] = futures.Future()
        self._jobs.put((end, closed if self._is_usable else futures.Future()))
        self._jobs.put(None)
        if not self._is_usable:
            closed.set_result(None)
        self._is_usable = False
        return closed

    def _work(self) -> None:
        for call, future in iter(self._jobs.get, None):
            try:
                future.set_result(call(self._target))
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # or the caller would free the object
                future.set_exception(error)
