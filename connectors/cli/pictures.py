"""What --plot does for every command: several drawings, one above the other, in one file."""

import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array

from ..files.table import WARNING
from ..pipeline import Batch
from ..plots.drawing import new_figure
from ..plots.fonts import add_fallback_fonts
from ..text import quoted

MOST_SERIES = 4

_TEXT = getattr(np.dtypes, "StringDType", np.dtypes.ObjectDType)()  # numpy 1 lacks the first


def save_picture(path: Path, drawings: Sequence[Callable[..., Any]], inches: float = 5.5) -> None:
    """Call each drawing with a `figure` at least this tall, as the functions of `plots` take."""
    figure, heights = new_figure(inches * len(drawings)), []
    grid = figure.add_gridspec(len(drawings))
    for row, draw in enumerate(drawings):
        draw(figure=(part := figure.add_subfigure(grid[row])))
        # A series' panels have their inches as their ratios, which grow with its lanes.
        ratios = part.axes[0].get_gridspec().get_height_ratios() if part.axes else ()
        heights.append(max(inches, sum(ratios) + 1))
    grid.set_height_ratios(heights)
    figure.set_figheight(sum(heights))
    if lacking := add_fallback_fonts(figure):
        problem = f"no installed font has {quoted(lacking)}, so the picture shows boxes"
        print(f"{WARNING}{problem}: install one, such as Noto Sans CJK", file=sys.stderr)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(path)


class Recording:
    """The values and times of a feed's first few series, kept compactly until they are drawn."""

    def __init__(self) -> None:
        self._values: dict[str | None, list[Array]] = {}
        self._times: dict[str | None, list[NDArray[Any]]] = {}
        self.is_whole = True

    def add(self, batch: Batch) -> None:
        for key in dict.fromkeys(batch.keys or [None]):
            if key not in self._values and len(self._values) == MOST_SERIES:
                self.is_whole = False
                continue
            own: Any = slice(None) if batch.keys is None else [k == key for k in batch.keys]
            self._values.setdefault(key, []).append(batch.values[own])
            if batch.timestamps is not None:
                times = np.array(batch.timestamps, dtype=_TEXT)
                self._times.setdefault(key, []).append(times[own])

    def series(self) -> list[tuple[str | None, Array, NDArray[Any] | None]]:
        return [
            (key, np.concatenate(parts), np.concatenate(self._times[key]) if self._times else None)
            for key, parts in self._values.items()
        ]
