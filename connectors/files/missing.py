"""Words and numbers that stand for a missing reading: those given, and those that look the part."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .times import read_count

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(5)]
_LIMITS = [-32768, -32767, 32767, 65535, 2**31 - 1, -(2**31), 2**32 - 1, 9.96921e36, 1e20]
_CODES = frozenset([*_NINES, *(-x for x in _NINES), *_LIMITS, -1, -9, -9.99, -999.25, -7999, -8888])
_FEWEST_READINGS = 5


class Missing:
    """What `--missing` gave. A number matches however it is spelled."""

    def __init__(self, given: Sequence[str]) -> None:
        has_decimals = re.compile(r"-?\d+,\d\d?").fullmatch
        words = [w for text in given for w in ([text] if has_decimals(text) else text.split(","))]
        self.words = {word.strip().lower() for word in words if read_count(word) is None}
        self._numbers = [float(n) for word in words if (n := read_count(word)) is not None]

    def without_words(self, cells: Sequence[str]) -> Sequence[str]:
        if not self.words:
            return cells
        return ["" if cell.strip().lower() in self.words else cell for cell in cells]

    def without_numbers(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.where(np.isin(values, self._numbers), np.nan, values) if self._numbers else values


class CodeWatch:
    """Looks in one column for the likes of -999 and 9999.9, far from all the other values."""

    def __init__(self) -> None:
        self._low, self._high, self._count = np.inf, -np.inf, 0
        self._met: set[float] = set()

    def codes(self, values: NDArray[np.float64]) -> list[float]:
        """Those that these values bring to light."""
        values = values[~np.isnan(values)]
        if len(values) and {values.min(), values.max()} & _CODES:
            is_code = np.isin(values, list(_CODES))
            self._met.update(values[is_code].tolist())
            values = values[~is_code]
        self._low = float(values.min(initial=self._low))
        self._high = float(values.max(initial=self._high))
        self._count += len(values)
        if self._count < _FEWEST_READINGS:
            return []
        met, self._met = self._met, set()
        return sorted(filter(self._stands_apart, met))

    def _stands_apart(self, code: float) -> bool:
        distance = max(self._low - code, code - self._high)
        is_lone_negative = code <= -99 and self._low > code / 2
        return is_lone_negative or distance > max(self._high - self._low, abs(code) / 4, 1)
