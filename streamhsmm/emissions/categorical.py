"""Categories 0, 1, ... with known probabilities."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.emissions.base import Emission, InitialStatistics

CATEGORIES, MEAN, VARIANCE, LOG_PROBABILITIES = range(4)
_MOST_LEARNED = 10_000


@dataclass(frozen=True)
class Categorical(Emission):
    """Category k has the probability `probabilities[k]`. Forecasts are moments of k."""

    family = "categorical"
    learned = {"probabilities": learnable.PROBABILITIES}
    probabilities: fields.Vector

    def __post_init__(self) -> None:
        self.check(probabilities=fields.distribution)

    @property
    def outcomes(self) -> float:
        return len(self.probabilities)

    @property
    def pmf(self) -> Array:
        pmf: Array = np.array(self.probabilities) / sum(self.probabilities)
        return pmf

    def params(self) -> ArrayLike:
        pmf, categories = self.pmf, np.arange(len(self.probabilities))
        mean = pmf @ categories
        with np.errstate(divide="ignore"):
            return np.append([len(pmf), mean, pmf @ (categories - mean) ** 2], np.log(pmf))

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        if math.isnan(x[0]):
            return broadcast(0.0)
        if not 0 <= x[0] < params[CATEGORIES]:  # another regime may know more categories
            return broadcast(-math.inf)
        return broadcast(params[LOG_PROBABILITIES + int(x[0])])

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        return broadcast(params[MEAN]), broadcast(params[VARIANCE])

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        return float(self.pmf[: int(x) + 1].sum())

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        return rng.choice(len(self.probabilities), n, p=self.pmf)

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        if initial.largest >= _MOST_LEARNED:
            raise ValueError(
                f"categories must be below {_MOST_LEARNED}, not {initial.largest.item():g}"
            )
        seen = initial.values[initial.values >= 0].astype(int)
        counts = np.bincount(seen, minlength=int(initial.largest) + 1) + 1
        return cls(tuple(counts / counts.sum()))

    def step_statistics(self, values: Array, weights: Array) -> Array:
        count = len(self.probabilities)
        known = values < count
        return np.bincount(values[known].astype(int), weights[known], count).astype(float)

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        return float(sums @ np.log(np.maximum(candidate.pmf, 1e-300)))

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        return {"probabilities": sums / sums.sum()}
