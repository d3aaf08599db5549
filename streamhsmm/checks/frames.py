"""pandas and Polars, in and out. Neither is imported unless it is used."""

import importlib
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.checks.channels import Names, names_from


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


def times_of(xs: Any) -> Any:
    """The dates in a frame's first column of them, or else in its index. None if it has none."""
    library = _library(xs)
    names = _split(xs, library)[0] if library and hasattr(xs, "columns") else []
    for times in [*(xs[name] for name in names), getattr(xs, "index", None) if library else None]:
        if str(getattr(times, "dtype", "")).lower().startswith(("date", "period", "timestamp")):
            return times
    return None


def source_of(xs: Any, names: Names | None = None) -> Source:
    """`names` are those of the results' channels, if they may be in another order than in `xs`."""
    library, times, labels = _library(xs), None, []
    if library is not None and hasattr(xs, "columns"):
        time_columns, places = _split(xs, library)
        labels = [xs.columns[place] for place in places]
        if library == "polars":
            times = xs.select(time_columns) if time_columns else None
        else:
            times = xs.set_index(time_columns).index if time_columns else xs.index
    elif library == "pandas":
        times = getattr(xs, "index", None)
    return Source(library, times, tuple(map(str, names or labels)) if len(labels) > 1 else None)


def values_of(xs: Any) -> tuple[Any, Names | None]:
    """A frame's numbers, with one column as a plain series, and the names of its channels.

    Anything else is returned as it is.
    """
    library = _library(xs)
    if library is None or not hasattr(xs, "columns"):
        return xs, None
    columns, (_, places) = list(xs.columns), _split(xs, library)
    if library == "polars":
        values = xs.select(xs.to_series(place).cast(float) for place in places).to_numpy()
    else:
        values = xs.iloc[:, places].to_numpy(dtype=float, na_value=np.nan)
    names = names_from(columns[place] for place in places)
    return values[:, 0] if len(places) == 1 else values, names


def is_labelled(kind: type) -> bool:
    """Whether a row of this type names its channels in an `index`, as a pandas series does."""
    return hasattr(kind, "iloc") and not hasattr(kind, "columns")


def by_regime(probs: NDArray[Any], names: tuple[str, ...]) -> dict[str, NDArray[Any]]:
    return {f"prob_{name}": probs[:, r] for r, name in enumerate(names)}


def _library(xs: Any) -> str | None:
    libraries = {kind.__module__.partition(".")[0] for kind in type(xs).__mro__}
    return next((name for name in ("pandas", "polars") if name in libraries), None)


def _split(frame: Any, library: str) -> tuple[list[Any], list[int]]:
    """The names of the columns of times, and the places of those of numbers."""
    times: list[Any] = []
    places: list[int] = []
    for place, (name, kind) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        if library == "polars":
            is_time, is_number = kind.is_temporal(), kind.is_numeric() or str(kind) == "Boolean"
        else:
            is_time, is_number = kind.kind in "mM" or "period" in str(kind), kind.kind in "biuf"
        if is_time:
            times.append(name)
        elif is_number:
            places.append(place)
        else:
            raise ValueError(f"the column {name!r} holds {kind}: pass only numbers and timestamps")
    if not places:
        raise ValueError("the frame has no column of numbers")
    return times, places
