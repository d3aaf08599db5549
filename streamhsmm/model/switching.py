"""Switches that depend on where the stream is.

Durations and transitions give the probabilities of staying in a segment or leaving it for each
regime. A `Switching` multiplies each by a factor, and they are normalised again. If they were all
equal, the factors alone are the probabilities.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.checks.fields import ModelError
from streamhsmm.emissions import Emission
from streamhsmm.emissions.helpers.grids import Grid, checked_grid, corner_of


@dataclass(frozen=True)
class Switching(fields.Family, ABC):
    @abstractmethod
    def check_against(self, regimes: int, emission: Emission) -> None:
        """Refuse sizes that do not fit the model."""

    @abstractmethod
    def factors(self, regime: int, last: Array, hidden: Array | None) -> Array:
        """For each regime that might come next, given the last value and hidden state."""


@dataclass(frozen=True)
class Logistic(Switching):
    """From i to j the factor is exp(`weights[i][j]` . the hidden state) (Barber 2006)."""

    family = "logistic"
    weights: tuple[Any, ...]

    def __post_init__(self) -> None:
        self.check(weights=fields.table)

    def check_against(self, regimes: int, emission: Emission) -> None:
        if not emission.hidden_size:
            raise ModelError("logistic switching needs state_space regimes", "family")
        if np.shape(self.weights) != (shape := (regimes, regimes, emission.hidden_size)):
            raise ModelError(f"must have the shape {shape}: from, to, hidden dimension", "weights")

    def factors(self, regime: int, last: Array, hidden: Array | None) -> Array:
        scores = np.array(self.weights[regime]) @ np.asarray(hidden)
        return np.asarray(np.exp(scores - scores.max()))


@dataclass(frozen=True)
class OnGrid(Switching):
    """The factors are a matrix (from, to) at each node of a grid, read at the last value."""

    family = "grid"
    lower: fields.Vector
    upper: fields.Vector
    matrices: tuple[Any, ...]

    def __post_init__(self) -> None:
        self.check(lower=corner_of, upper=corner_of, matrices=fields.table)
        by_node = self.by_node
        if by_node.min() < 0 or np.abs(by_node.sum(axis=-1) - 1).max() > 1e-5:
            raise ModelError("must have rows of probabilities that sum to 1", "matrices")

    @cached_property
    def grid(self) -> Grid:
        return checked_grid(self.lower, self.upper, self.matrices, "matrices", at_node=2)

    @cached_property
    def by_node(self) -> Array:
        matrices = np.array(self.matrices)
        return matrices.reshape(self.grid.size, *matrices.shape[-2:])

    def check_against(self, regimes: int, emission: Emission) -> None:
        if len(self.lower) != np.prod(emission.shape):
            raise ModelError("must have an entry for each channel", "lower")
        if self.by_node.shape[1:] != (regimes, regimes):
            raise ModelError(f"must hold {regimes} by {regimes} matrices", "matrices")

    def factors(self, regime: int, last: Array, hidden: Array | None) -> Array:
        return np.asarray(self.grid.basis(last.reshape(1, -1))[0] @ self.by_node[:, regime])


def switching_from_dict(entry: object) -> Switching:
    kinds: dict[str, type[Switching]] = {kind.family: kind for kind in (Logistic, OnGrid)}
    return kinds[fields.family_of(entry, kinds)].from_dict(entry)
