"""Small robust statistics for kernels."""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import Floats
from streamhsmm.emissions.helpers import running_scale


@inline
def agreed(a: float, b: float) -> float:
    """The one nearer to 0 if both have the same sign, and otherwise 0."""
    return running_scale.median(a, b, 0.0)


@shared
def median_of(values: Floats, count: int) -> float:
    """It reorders the values. The median of none is 0."""
    if count == 0:
        return 0.0
    upper = _select(values, count, count // 2)
    return upper if count % 2 else (upper + _select(values, count // 2, count // 2 - 1)) / 2


@inline
def _select(values: Floats, count: int, rank: int) -> float:
    """Hoare's selection, which leaves the smaller values before `rank`."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while i < high and values[i] < pivot:
                i += 1
            while j > low and pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    return values[rank]
