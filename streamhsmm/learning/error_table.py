"""Standard errors in words and as a table."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import tables
from streamhsmm.learning.estimates import TRANSITIONS

_MOST_LISTED = 6


def rows(estimates: dict[str, tuple[Array, Array]], regimes: Sequence[str]) -> list[list[str]]:
    """One for each entry that was learned, under a header."""
    found = [["parameter", "estimate", "standard error"]]
    for name, (values, errors) in estimates.items():
        for index in np.ndindex(values.shape):
            if errors[index] != 0:
                places = [regimes[i] if name == TRANSITIONS else i for i in index]
                entry = tables.printable(name + "".join(f"[{place}]" for place in places))
                found.append([entry, *_cells(float(values[index]), float(errors[index]))])
    return found


def remarks(errors: dict[str, Array]) -> Iterator[str]:
    if bounded := [name for name, error in errors.items() if np.isnan(error).any()]:
        yield f"{listed(bounded)} ran to a bound, where the standard error is NaN"
    if flat := [name for name, error in errors.items() if np.isinf(error).any()]:
        yield f"the history does not determine {listed(flat)}, so the standard error is infinite"


def listed(names: list[str]) -> str:
    rest = len(names) - _MOST_LISTED
    return ", ".join(map(tables.printable, names[:_MOST_LISTED])) + f" and {rest} more" * (rest > 0)


def _cells(value: float, error: float) -> tuple[str, str]:
    """The value has digits down to the error's second."""
    if not math.isfinite(error):
        return f"{value:.4g}", "at a bound" if math.isnan(error) else "undetermined"
    decimals = 1 - math.floor(math.log10(error))
    if -6 < decimals < 9:
        return f"{value:.{max(decimals, 0)}f}", f"{error:.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(max(abs(value), error)))
    return f"{value:.{min(digits, 15)}e}", f"{error:.1e}"
