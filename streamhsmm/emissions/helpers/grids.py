"""Values at the nodes of a regular grid, interpolated linearly, and held constant outside it."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Floats

MAX_DIMENSIONS = 4
MAX_NODES = 100_000

corner_of = fields.list_of(fields.real, MAX_DIMENSIONS)


class Grid(NamedTuple):
    lower: fields.Vector
    upper: fields.Vector
    nodes: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.nodes)

    @property
    def steps(self) -> Array:
        steps: Array = np.subtract(self.upper, self.lower) / np.subtract(self.nodes, 1)
        return steps

    def packed(self) -> Array:
        """For `interpolate`."""
        return np.append(len(self.nodes), np.column_stack([self.lower, self.steps, self.nodes]))

    def basis(self, points: Array) -> Array:
        """Each node's share in each point, as (points, nodes)."""
        places = ((points - self.lower) / self.steps).clip(0, np.subtract(self.nodes, 1))
        cells = np.minimum(places.astype(int), np.subtract(self.nodes, 2))
        shares = np.zeros((len(points), self.size))
        for corner in itertools.product((0, 1), repeat=len(self.nodes)):
            nodes = np.ravel_multi_index(tuple((cells + corner).T), self.nodes)
            shares[np.arange(len(points)), nodes] = (1 - np.abs(places - cells - corner)).prod(
                axis=1
            )
        return shares

    def laplacian(self) -> Array:
        """v @ laplacian @ v is the sum of squared differences between neighbouring nodes."""
        numbers, matrix = np.arange(self.size).reshape(self.nodes), np.zeros((self.size, self.size))
        for axis in range(len(self.nodes)):
            a, b = np.delete(numbers, 0, axis).ravel(), np.delete(numbers, -1, axis).ravel()
            matrix[a, b] = matrix[b, a] = -1
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        return matrix


def checked_grid(
    lower: fields.Vector, upper: fields.Vector, values: Any, name: str, at_node: int
) -> Grid:
    """`values` has an axis for each dimension, and then `at_node` more."""
    if len(upper) != len(lower) or not np.greater(upper, lower).all():
        raise fields.ModelError("must be above lower in every dimension", "upper")
    shape = np.shape(values)
    if len(shape) != len(lower) + at_node or min(shape[: len(lower)]) < 2:
        raise fields.ModelError(
            f"must be lists nested {len(lower) + at_node} deep, with at least 2 nodes each way",
            name,
        )
    if math.prod(shape[: len(lower)]) > MAX_NODES:
        raise fields.ModelError(f"must have at most {MAX_NODES} nodes", name)
    return Grid(lower, upper, shape[: len(lower)])


@inline
def interpolate(grid: Floats, point: Floats, values: Floats, width: int, out: Floats) -> None:
    """`values` has `width` numbers at each node."""
    dimensions = int(grid[0])
    for k in range(width):
        out[k] = 0.0
    for corner in range(1 << dimensions):
        share, node = 1.0, 0
        for d in range(dimensions):
            nodes, place = int(grid[3 + 3 * d]), (point[d] - grid[1 + 3 * d]) / grid[2 + 3 * d]
            place = min(place, nodes - 1.0) if place > 0 else 0.0
            at = min(int(place), nodes - 2) + (corner >> d & 1)
            share, node = share * (1 - abs(place - at)), node * nodes + at
        for k in range(width):
            out[k] += share * values[node * width + k]
