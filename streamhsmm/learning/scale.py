"""The scale of a history, to which EM's floors are relative."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import LARGEST
from streamhsmm.checks.learnable import Domain

_FLOOR = 1e-6  # of a typical squared move
_COARSEST_FLOOR = 1e-2  # if the least move is rare, it may be a change of regime
_FLICKERING = 0.1  # if this share of the steps make it, it is the rounding


@dataclass(frozen=True)
class Scale:
    """Both have an entry for each channel."""

    move: Array
    """The median distance between consecutive values that differ. A spike does not affect it."""
    floor: Array
    """The least variance of a regime. Rounded data keeps the variance of its rounding."""

    @classmethod
    def of(cls, values: Array) -> Self:
        moves, floors = [], []
        for column in values.reshape(len(values), -1).T:
            column = column[~np.isnan(column)]
            steps = np.abs(np.diff(column))
            steps = steps[steps > 0]
            move = np.median(steps) if len(steps) else np.abs(column).max(initial=0) * 1e-3 or 1.0
            move = np.clip(move, 1e-70, 1e70)
            least = np.clip(steps.min(initial=move), 1e-70, 1e70)
            rounding = min(least**2 / 12, _COARSEST_FLOOR * move**2)
            if np.count_nonzero(steps < 1.001 * least) > _FLICKERING * len(column):
                rounding = least**2 / (2 * np.pi)  # so that no reading has a probability above 1
            moves.append(move)
            floors.append(max(rounding, _FLOOR * move**2))
        return cls(np.array(moves), np.array(floors))

    def unit(self, domain: Domain, shape: tuple[int, ...]) -> Array:
        """The size of a typical change in a real field."""
        return self._shaped(self.move, shape) ** domain.power

    def bounds(self, domain: Domain, shape: tuple[int, ...]) -> tuple[Array, Array]:
        low = np.full(shape, float(domain.low))
        if domain.kind == "positive":
            low *= self._shaped(self.floor, shape) ** (domain.power / 2)
        return low, np.full(shape, float(domain.high))

    def confine(self, value: Any, domain: Domain) -> Array:
        """The nearest value that a field may take."""
        value = np.asarray(value, dtype=float)
        if domain.kind == "simplex":
            return with_floor(value, np.full(value.shape, domain.low / len(value)))
        if domain.kind == "positive" and value.ndim == 2:
            return self._confine_covariance(value, domain)
        return np.asarray(np.clip(value, *self.bounds(domain, value.shape)))

    def _confine_covariance(self, matrix: Array, domain: Domain) -> Array:
        deviations = np.sqrt(self.bounds(domain, matrix.shape[:1])[0])
        units = np.outer(deviations, deviations)
        values, vectors = np.linalg.eigh(np.clip(matrix + matrix.T, -LARGEST, LARGEST) / 2 / units)
        values = values.clip(max(1, 1e-11 * values[-1]), 0.1 * LARGEST / units.max())
        confined = (vectors * values) @ vectors.T * units
        symmetric: Array = (confined + confined.T) / 2
        return symmetric

    @staticmethod
    def _shaped(values: Array, shape: tuple[int, ...]) -> Array:
        return values if shape == values.shape else np.full(shape, values.min())


def with_floor(counts: Array, floors: Array) -> Array:
    """The probabilities, none below its floor, that make these counts likeliest."""
    floored = np.zeros(len(counts), dtype=bool)
    while True:
        share = (1 - floors[floored].sum()) / counts[~floored].sum()
        probabilities: Array = np.where(floored, floors, counts * share)
        if not (low := probabilities < floors).any():
            return probabilities
        floored |= low
