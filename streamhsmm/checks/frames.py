"""pandas and Polars, in and out. Neither is imported unless it is used."""

import importlib
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Source:
    """What a result keeps of its input, to turn into the same kind of frame."""

    library: str | None = None
    times: Any = None
    """A pandas index, or a Polars column."""
    channels: tuple[str, ...] | None = None

    def frame(self, columns: Mapping[str, NDArray[Any]]) -> Any:
        """A column with a second axis becomes one for each channel."""
        flat: dict[str, Any] = {}
        for name, column in columns.items():
            if column.ndim == 1:
                flat[name] = column
            else:
                channels = self.channels or range(column.shape[1])
                flat |= {f"{name}_{c}": column[:, i] for i, c in enumerate(channels)}
        installed = (name for name in ("pandas", "polars") if importlib.util.find_spec(name))
        library = self.library or next(installed, None)
        if library is None:
            raise ImportError("to_frame needs pandas or Polars")
        module = importlib.import_module(library)
        if library == "pandas":
            return module.DataFrame(flat, index=self.times)
        listed = {name: c.tolist() if c.dtype == object else c for name, c in flat.items()}
        frame = module.DataFrame(listed, nan_to_null=True, strict=False)
        return frame if self.times is None else self.times.hstack(frame)


def source_of(xs: Any) -> Source:
    library = _library(xs)
    if library is None:
        return Source()
    if not hasattr(xs, "columns"):
        return Source(library, getattr(xs, "index", None) if library == "pandas" else None)
    times, channels = _split(xs, library)
    names = tuple(map(str, channels)) if len(channels) > 1 else None
    if library == "polars":
        return Source(library, xs.select(times) if times else None, names)
    return Source(library, xs.set_index(times).index if times else xs.index, names)


def values_of(xs: Any) -> Any:
    """A frame's numbers, with one column as a plain series. Anything else is returned as it is."""
    library = _library(xs)
    if library is None or not hasattr(xs, "columns"):
        return xs
    _, channels = _split(xs, library)
    if library == "polars":
        values = xs.select(xs[name].cast(float) for name in channels).to_numpy()
    else:
        values = xs[channels].to_numpy(dtype=float, na_value=np.nan)
    return values[:, 0] if values.shape[1] == 1 else values


def by_regime(probs: NDArray[Any], names: tuple[str, ...]) -> dict[str, NDArray[Any]]:
    return {f"prob_{name}": probs[:, r] for r, name in enumerate(names)}


def _library(xs: Any) -> str | None:
    libraries = {kind.__module__.partition(".")[0] for kind in type(xs).__mro__}
    return next((name for name in ("pandas", "polars") if name in libraries), None)


def _split(frame: Any, library: str) -> tuple[list[Any], list[Any]]:
    """The names of the columns of times, and of those of numbers."""
    times: list[Any] = []
    channels: list[Any] = []
    for name, kind in zip(frame.columns, frame.dtypes, strict=True):
        if library == "polars":
            is_time, is_number = kind.is_temporal(), kind.is_numeric() or str(kind) == "Boolean"
        else:
            is_time, is_number = kind.kind in "mM" or "period" in str(kind), kind.kind in "biuf"
        if not (is_time or is_number):
            raise ValueError(f"the column {name!r} holds {kind}: pass only numbers and timestamps")
        (times if is_time else channels).append(name)
    if not channels:
        raise ValueError("the frame has no column of numbers")
    return times, channels
