"""Keep a kernel, which needs no interpreter lock, at work while Python reads and writes."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

AHEAD = 2

T = TypeVar("T")
R = TypeVar("R")


def map_ahead(work: Callable[[T], R], items: Iterator[T]) -> Iterator[R]:
    """`map`, with the work done in order on another thread.

    A result waits for later items, so they must not come from a live pipe. If `items` raises an
    error, the results before it still come.
    """
    yield from map(work, itertools.islice(items, 1))  # here, where Ctrl-C can stop a compilation
    pending: deque[Future[R]] = deque()
    failure = None
    with ThreadPoolExecutor(1) as thread:
        while True:
            try:
                pending.append(thread.submit(work, next(items)))
            except StopIteration:
                break
            except Exception as error:
                failure = error
                break
            if len(pending) > AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    if failure:
        raise failure
