"""A duration law in the form that the filter reads: its hazard at every age."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamhsmm.arrays import Array

_NEGLIGIBLE = 1e-14
_LONGEST_SURVIVAL = 1 << 22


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

    @cached_property
    def mean(self) -> float:
        return 1 + float(self.time_left([1])[0])

    @cached_property
    def maximum(self) -> float:
        """The longest duration, which may be infinite."""
        certain = np.flatnonzero(self.table[self.minimum - 1 :] >= 1)
        return float(self.minimum + certain[0]) if len(certain) else math.inf

    @property
    def constant(self) -> bool:
        return not len(self.table) and self.scale == 0 and self.minimum == 1

    def survival(self, longest: int) -> Array:
        """P(duration >= age), for ages from 1 until it is negligible or `longest` is reached."""
        count = 64
        while True:
            survival = np.append(1.0, (1 - self.at(np.arange(1, min(count, longest)))).cumprod())
            if survival[-1] < _NEGLIGIBLE or count >= longest:
                return survival[survival >= _NEGLIGIBLE]
            count *= 8

    def pmf(self, longest: int) -> Array:
        """P(duration), for the same durations as `survival`."""
        survival = self.survival(longest)
        return survival * self.at(np.arange(1, len(survival) + 1))

    def stationary_ages(self, bins: int) -> tuple[NDArray[np.int64], Array]:
        """The age of the segment at a random moment: up to `bins` ages, and each one's share.

        If there are more ages than bins, each stands for a range of about equal probability.
        """
        survival = self.survival(_LONGEST_SURVIVAL)
        ages, shares = np.arange(1, len(survival) + 1), survival / survival.sum()
        if len(ages) <= bins:
            return ages, shares
        _, group = np.unique(
            ((shares.cumsum() - shares) * bins).astype(int).clip(max=bins - 1), return_inverse=True
        )
        mass = np.bincount(group, shares).astype(float)
        return (np.bincount(group, shares * ages) / mass).round().astype(np.int64), mass

    def sample(self, rng: np.random.Generator, longest: int, age: int = 1) -> int:
        """Draw how many observations a segment has from `age` on, cut short at `longest`."""
        budget = rng.exponential()  # the segment ends when its summed hazard passes this
        passed, count = 0, 64
        while passed < longest:
            with np.errstate(divide="ignore"):
                spent = -np.log1p(-self.at(age + passed + np.arange(count))).cumsum()
            if spent[-1] > budget:
                return min(passed + 1 + int(np.searchsorted(spent, budget, side="right")), longest)
            budget, passed, count = budget - spent[-1], passed + count, min(4 * count, 1 << 20)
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
