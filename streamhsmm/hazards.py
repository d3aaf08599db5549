"""A duration law in the form that the filter reads: its hazard at every age."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Hazards:
    """P(duration = age | duration >= age), for ages 1, 2, ... without end.

    It is 0 below `minimum`, then `table[age - 1]`, then `limit + scale / (age + offset)`.
    """

    table: Array
    limit: float = 0.0
    scale: float = 0.0
    offset: float = 0.0
    minimum: int = 1

    def at(self, ages: ArrayLike) -> Array:
        ages = np.asarray(ages, dtype=np.int64)
        hazards = self.limit + self.scale / (ages + self.offset)
        listed = ages <= len(self.table)
        hazards[listed] = self.table[ages[listed] - 1]
        return np.where(ages < self.minimum, 0.0, hazards)

    def time_left(self, ages: ArrayLike) -> Array:
        """E[duration - age | duration >= age]: how many observations a segment has to come."""
        ages = np.asarray(ages, dtype=np.int64)
        from_age = np.maximum(ages, self.minimum)
        left = self._tail_time_left(from_age)
        listed = from_age <= len(self.table)
        left[listed] = self._table_time_left[from_age[listed] - 1]
        left += from_age - ages
        return left

    def sample(self, rng: np.random.Generator, longest: int) -> int:
        """Draw a duration, cut short at `longest`."""
        budget = rng.exponential()  # the segment ends when its summed hazard passes this
        first, count = self.minimum, 64
        while first < longest:
            with np.errstate(divide="ignore"):
                spent = -np.log1p(-self.at(np.arange(first, first + count))).cumsum()
            if spent[-1] > budget:
                return min(first + int(np.searchsorted(spent, budget, side="right")), longest)
            budget, first, count = budget - spent[-1], first + count, min(4 * count, 1 << 20)
        return longest

    def _tail_time_left(self, ages: NDArray[np.int64]) -> Array:
        """Exact for a constant hazard and for one that falls to 0, and close for the rest."""
        if self.limit > 0:
            return (
                1 / (self.limit + self.scale / (np.maximum(ages, len(self.table)) + self.offset))
                - 1
            )
        if self.scale <= 1:
            return np.full(ages.shape, math.inf)
        return (ages + self.offset - self.scale) / (self.scale - 1)

    @cached_property
    def _table_time_left(self) -> Array:
        left = float(self._tail_time_left(np.array([len(self.table) + 1]))[0])
        backwards = []
        for hazard in self.table[::-1].tolist():
            left = (1 - hazard) * (1 + left)
            backwards.append(left)
        return np.array(backwards[::-1])
