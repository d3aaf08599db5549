"""Each position is the last one, plus a velocity read from a grid, plus noise (ARGUS 2010)."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, learnable
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast
from streamhsmm.compiled.pointers import Floats, Rows, skip
from streamhsmm.compiled.special import LOG_TWO_PI
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.gaussian import normal_cdf
from streamhsmm.emissions.helpers.grids import (
    MAX_DIMENSIONS,
    Grid,
    checked_grid,
    corner_of,
    interpolate,
)

_MOST_LEARNED = 2500  # nodes

# Then the noise's variances, its precision matrix, the grid and the velocities.
SIZE, LOG_NORMALISER, VELOCITY = range(3)
VARIANCES = VELOCITY + MAX_DIMENSIONS
# The next position's mean, and how many steps of noise it is uncertain by: 0 before any position.
STEPS, NEXT = range(2)


@dataclass(frozen=True)
class VectorField(Emission):
    """`velocities` has a vector at each node of a grid from the corner `lower` to `upper`.

    `variance` is the noise's covariance. EM takes the difference between neighbouring nodes to have
    the variance `roughness`. Through a gap the position follows the field and the noise adds up,
    which neglects the field's gradient. A position with any coordinate missing is a gap.
    """

    family = "vector_field"
    takes_vectors = True
    learned = {"velocities": learnable.LOCATION, "variance": learnable.VARIANCE}
    lower: fields.Vector
    upper: fields.Vector
    velocities: tuple[Any, ...]
    variance: fields.Matrix
    roughness: float = 1.0

    def __post_init__(self) -> None:
        self.check(lower=corner_of, upper=corner_of, velocities=fields.table)
        self.check(variance=fields.covariance, roughness=fields.positive)
        if self.by_node.shape[1] != len(self.lower):
            raise fields.ModelError(f"must hold vectors of {len(self.lower)} numbers", "velocities")
        if len(self.variance) != len(self.lower):
            raise fields.ModelError(f"must have {len(self.lower)} rows", "variance")

    @cached_property
    def grid(self) -> Grid:
        return checked_grid(self.lower, self.upper, self.velocities, "velocities", at_node=1)

    @cached_property
    def by_node(self) -> Array:
        return np.array(self.velocities).reshape(self.grid.size, -1)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.lower),)

    @property
    def warm_up(self) -> int:
        return 1

    def params(self) -> ArrayLike:
        size = len(self.lower)
        head = size, -0.5 * (size * LOG_TWO_PI + np.linalg.slogdet(self.variance)[1])
        noise = np.diagonal(self.variance), np.linalg.inv(self.variance).ravel()
        return np.concatenate(
            [head, np.zeros(MAX_DIMENSIONS), *noise, self.grid.packed(), self.by_node.ravel()]
        )

    def context(self) -> ArrayLike:
        return np.zeros(NEXT + len(self.lower))

    @staticmethod
    @inline
    def weigh(params: Floats, context: Floats, stats: Rows, x: Floats) -> Lanes:
        size, mean, distance = int(params[SIZE]), skip(context, NEXT), 0.0
        precision = skip(params, VARIANCES + size)
        for i in range(size):
            for j in range(size):
                distance += (x[i] - mean[i]) * precision[i * size + j] * (x[j] - mean[j])
        if math.isnan(distance) or not context[STEPS]:
            return broadcast(0.0)
        steps = context[STEPS]
        return broadcast(params[LOG_NORMALISER] - 0.5 * (size * math.log(steps) + distance / steps))

    @staticmethod
    @inline
    def observe(params: Floats, context: Floats, x: Floats) -> None:
        size, position, whole = int(params[SIZE]), skip(context, NEXT), True
        for i in range(size):
            whole &= not math.isnan(x[i])
        if whole or context[STEPS]:
            context[STEPS] = 1 if whole else context[STEPS] + 1
            for i in range(size if whole else 0):
                position[i] = x[i]
            grid, velocity = skip(params, VARIANCES + size + size * size), skip(params, VELOCITY)
            interpolate(grid, position, skip(grid, 1 + 3 * size), size, velocity)
            for i in range(size):
                position[i] += velocity[i]

    @staticmethod
    @inline
    def forecast(params: Floats, context: Floats, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
        steps = max(context[STEPS], 1.0)
        return broadcast(context[NEXT + channel]), broadcast(steps * params[VARIANCES + channel])

    def cdf(self, x: float, context: Array, stats: Array, channel: int) -> ArrayLike:
        variance = max(context[STEPS], 1) * self.variance[channel][channel]
        return normal_cdf(x, context[NEXT + channel], variance)

    def sample(self, rng: np.random.Generator, n: int, past: Array) -> ArrayLike:
        """A stream starts anywhere in the grid."""
        path = [past[-1] if len(past) else rng.uniform(self.lower, self.upper)]
        for noise in (
            rng.standard_normal((n, len(self.lower))) @ np.linalg.cholesky(self.variance).T
        ):
            path.append(path[-1] + self.grid.basis(path[-1][None])[0] @ self.by_node + noise)
        return np.array(path[1:])

    @classmethod
    def features(cls, values: Array) -> Array:
        return np.diff(values, axis=0, prepend=np.nan)

    @classmethod
    def initialise(cls, initial: InitialStatistics) -> Self:
        """A uniform field. The initial mean and variance are of the moves."""
        if initial.mean.ndim != 1 or len(initial.mean) > MAX_DIMENSIONS:
            raise ValueError(f"a vector field needs positions of 2 to {MAX_DIMENSIONS} channels")
        nodes = (initial.grid,) * len(initial.mean)
        lower, upper = (
            initial.least,
            np.maximum(initial.largest, initial.least + np.sqrt(initial.variance)),
        )
        speed = float(initial.mean @ initial.mean + initial.variance.sum())
        velocities = np.broadcast_to(initial.mean, (*nodes, len(nodes))).tolist()
        return cls(
            tuple(lower),
            tuple(upper),
            velocities,
            np.diag(initial.variance).tolist(),
            speed / initial.grid**2,
        )

    def step_statistics(self, values: Array, weights: Array) -> Array:
        """The scatter of (the nodes' shares, the move)."""
        if self.grid.size > _MOST_LEARNED:
            raise ValueError(f"EM learns fields of at most {_MOST_LEARNED} nodes")
        moves = np.diff(values, axis=0)
        whole = ~np.isnan(moves).any(axis=1)
        rows = np.column_stack([self.grid.basis(values[:-1][whole]), moves[whole]])
        return np.asarray((rows.T * weights[1:][whole]) @ rows)

    def log_prior(self) -> float:
        return (
            -0.5
            * float(np.sum(self.by_node * (self.grid.laplacian() @ self.by_node)))
            / self.roughness
        )

    def expected_log_likelihood(self, sums: Array, candidate: Self) -> float:
        count, scatter = _errors(sums, candidate.by_node)
        distance = np.linalg.solve(candidate.variance, scatter).trace()
        return candidate.log_prior() - 0.5 * float(
            count * np.linalg.slogdet(candidate.variance)[1] + distance
        )

    def maximise(self, sums: Array, fixed: Collection[str]) -> dict[str, Any]:
        """Along each axis of the noise, the best field is a regression with a smoothing penalty."""
        size, field = self.grid.size, self.by_node
        if "velocities" not in fixed:
            variances, axes = np.linalg.eigh(self.variance)
            penalty, targets = self.grid.laplacian() / self.roughness, (sums[:size, size:] @ axes).T
            along = [
                np.linalg.solve(sums[:size, :size] + v * penalty, t)
                for v, t in zip(variances, targets, strict=True)
            ]
            field = np.transpose(along) @ axes.T
        count, scatter = _errors(sums, field)
        return {"velocities": field.reshape(*self.grid.nodes, -1), "variance": scatter / count}


def _errors(sums: Array, field: Array) -> tuple[float, Array]:
    """The count of moves, and the scatter of their errors under a field."""
    error = np.vstack([-field, np.eye(field.shape[1])])
    return float(sums[: len(field), : len(field)].sum()), error.T @ sums @ error
