"""One PromQL query's values, tick by tick, from Prometheus's HTTP API.

Tick n is n steps after the epoch, so the times asked for do not depend on when a run began.
"""

import json
import math
import re
import time
from typing import Any

import numpy as np

from streamhsmm.arrays import Array

from ..kafka import logs
from ..web import RequestError, Server
from .labels import key_of

MOST_TICKS = 10_000  # Prometheus refuses more than 11,000 points for a series
MOST_POINTS = 500_000  # of all series together: about 15 MB of JSON
MOST_BYTES = 64 << 20

_TIMEOUT = 150  # Prometheus gives up on a query after two minutes
_CANNOT_EVALUATE = 422

Samples = dict[str, tuple[Array, Array]]
"""For each key, the increasing ticks at which it has a value, and those values."""


class RangeQuery:
    """`step` is in milliseconds. A series is called `name`, or its own name, or the query."""

    def __init__(self, server: Server, text: str, step: int, name: str | None = None) -> None:
        self.server, self.text, self.step, self.name = server, text, step, name
        self._span = 1  # ticks in a request
        self._skew = 0.0

    def now(self) -> float:
        """By the server's clock, if that differs from ours. Its future would look like silence."""
        return time.time() + self._skew

    def seconds(self, tick: Any) -> Any:
        return tick * self.step / 1000

    def tick_at(self, seconds: float) -> int:
        """The last one at or before a time."""
        return math.floor(seconds * 1000 / self.step)

    def check(self) -> int:
        """Ask for the present, and count the series."""
        tick = self.tick_at(self.now())
        found = self._ask(tick, tick)
        self._span = _span_for(found)
        return len(found)

    def fetch(self, first: int, last: int) -> tuple[Samples, int]:
        """As many ticks' samples as one reply holds, and the last tick that it covers.

        After a failure it asks for less, in case the size was the cause. A single tick that the
        server cannot evaluate, as when a join has duplicates for a moment, has no samples.
        """
        while True:
            end = min(last, first + self._span - 1)
            try:
                found = self._ask(first, end)
            except RequestError as error:
                self._span = max((end - first + 1) // 2, 1)
                if error.status != _CANNOT_EVALUATE:
                    raise
                if end == first:
                    logs.warning("no values at a tick", at=self.seconds(first), reason=str(error))
                    return {}, end
            else:
                self._span = min(2 * self._span, _span_for(found))
                return found, end

    def _ask(self, first: int, last: int) -> Samples:
        times = {"start": self.seconds(first), "end": self.seconds(last), "step": self.seconds(1)}
        query = {"query": self.text} | {name: f"{value:.3f}" for name, value in times.items()}
        sent = time.time()
        body, date = self.server.get("/api/v1/query_range", query, MOST_BYTES, _TIMEOUT)
        if date is not None:  # it was rounded down, at some moment of the request
            received = time.time()
            self._skew = 0 if sent - 2 < date < received + 1 else date - received
        if len(body) > MOST_BYTES:
            problem = f"the reply of {self.server.name} is over the limit of {MOST_BYTES >> 20} MB"
            raise RequestError(problem, _CANNOT_EVALUATE)
        try:
            return self._samples(json.loads(body), first, last)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
            problem = f"the reply of {self.server.name} is not that of Prometheus's query API"
            raise RequestError(problem, 200) from None

    def _samples(self, reply: Any, first: int, last: int) -> Samples:
        if reply["status"] != "success" or reply["data"]["resultType"] != "matrix":
            raise ValueError
        for warning in reply.get("warnings", [])[:1]:
            logs.warning("the server warns", warning=str(warning)[:300])
        found: Samples = {}
        for series in reply["data"]["result"]:
            key = self._key(dict(series["metric"]))
            if "values" not in series and "histograms" in series:
                problem = "the query gives histograms: wrap it in histogram_quantile or the like"
                raise RequestError(problem, 400)
            if key in found:
                raise RequestError("several series differ only in the name that --name hides", 400)
            times = np.array([at for at, _ in series["values"]], float)
            values = np.array([float(value) for _, value in series["values"]])
            ticks, places = np.unique(np.rint(times * 1000 / self.step), return_index=True)
            wanted = (ticks >= first) & (ticks <= last)  # a cache in front may give more
            if wanted.any():
                found[key] = ticks[wanted], values[places][wanted]
        return found

    def _key(self, labels: dict[str, str]) -> str:
        own = labels.pop("__name__", None)
        text = re.sub(r"\s+", " ", self.text.strip())
        return key_of(self.name or own or (text if text.endswith(")") else f"({text})"), labels)


def _span_for(found: Samples) -> int:
    return min(max(MOST_POINTS // max(len(found), 1), 1), MOST_TICKS)
