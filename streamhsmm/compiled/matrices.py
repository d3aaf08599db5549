"""Small dense matrices in kernels, stored by rows behind plain pointers."""

import math

from streamhsmm.compiled.jit import shared
from streamhsmm.compiled.pointers import Floats


@shared
def copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@shared
def multiply(a: Floats, b: Floats, out: Floats, rows: int, size: int) -> None:
    """out = a @ b, with b square."""
    for i in range(rows):
        for j in range(size):
            out[i * size + j] = 0.0
        for k in range(size):
            factor = a[i * size + k]
            for j in range(size):
                out[i * size + j] += factor * b[k * size + j]


@shared
def transpose(a: Floats, out: Floats, size: int) -> None:
    for i in range(size):
        for j in range(size):
            out[j * size + i] = a[i * size + j]


@shared
def cholesky(a: Floats, lower: Floats, size: int) -> float:
    """Returns half the log determinant. A singular direction is given a trace of variance."""
    half_log_determinant = 0.0
    for i in range(size):
        for j in range(i + 1):
            left = a[i * size + j]
            for k in range(j):
                left -= lower[i * size + k] * lower[j * size + k]
            if j < i:
                lower[i * size + j], lower[j * size + i] = left / lower[j * size + j], 0.0
            else:
                lower[i * size + i] = math.sqrt(max(left, 1e-13 * a[i * size + i], 1e-200))
        half_log_determinant += math.log(lower[i * size + i])
    return half_log_determinant


@shared
def solve_lower(lower: Floats, b: Floats, size: int, columns: int) -> None:
    """b = inverse(lower) @ b."""
    for i in range(size):
        for k in range(i):
            factor = lower[i * size + k]
            for j in range(columns):
                b[i * columns + j] -= factor * b[k * columns + j]
        for j in range(columns):
            b[i * columns + j] /= lower[i * size + i]


@shared
def solve_upper(lower: Floats, b: Floats, size: int, columns: int) -> None:
    """b = inverse(transpose(lower)) @ b."""
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            factor = lower[k * size + i]
            for j in range(columns):
                b[i * columns + j] -= factor * b[k * columns + j]
        for j in range(columns):
            b[i * columns + j] /= lower[i * size + i]
