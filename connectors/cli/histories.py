"""What `fit` and `segment` share: whole series in, and pictures of their segments."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import streamhsmm as sh

if TYPE_CHECKING:
    from ..pipeline import Batch


@contextmanager
def located(histories: list[Batch]) -> Iterator[None]:
    """Give a refused value its line in the file."""
    try:
        yield
    except sh.ObservationError as error:
        lines = histories[error.sequence or 0].lines
        where = f"line {lines[error.position or 0]}: " if lines else ""
        raise ValueError(f"{where}the value {error.problem}") from None


def segment_drawings(
    paths: Mapping[str | None, tuple[Batch, Any]], names: Sequence[str]
) -> list[Callable[..., Any]]:
    from ..plots import plot_segments
    from .pictures import MOST_SERIES

    return [
        functools.partial(
            plot_segments,
            batch.values,
            path.regimes,
            path.regime_names,
            path.changepoints,
            timestamps=batch.timestamps,
            names=names,
            title=key,
        )
        for key, (batch, path) in list(paths.items())[:MOST_SERIES]
    ]
