"""How long something usually lasts: a wait for a reading, or a stay in one state."""

import math

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Struct, as_floats

_MEMORY = 32  # lengths that the mean is of
_FAR = 10  # means for a wait, and deviations for a stay: e^-10 of exponential lengths go further
_GENERATION = 10  # times the longest length, for which it is remembered at least
LEAST = 3  # lengths, without which nothing is usual


class Lengths(Struct):
    count: float
    mean: float
    variance: float
    # The two longest of this generation and of the last, and how long this one has run.
    first: float
    second: float
    old_first: float
    old_second: float
    age: float


WORDS = len(Lengths.__annotations__)


@inline
def clear(lengths: Lengths) -> None:
    for word in range(WORDS):
        as_floats(lengths)[word] = 0.0


@inline
def recurring(lengths: Lengths) -> float:
    """The second longest: what has happened twice is usual."""
    return max(min(lengths.first, lengths.old_first), lengths.second, lengths.old_second)


@inline
def longest_wait(lengths: Lengths) -> float:
    if lengths.count < LEAST:
        return math.inf
    return max(2 * recurring(lengths), _FAR * lengths.mean * (1 + LEAST / lengths.count))


@inline
def longest_stay(lengths: Lengths, by_model: float) -> float:
    """`by_model` is what a duration law allows, or infinity."""
    far = lengths.mean + _FAR * math.sqrt(lengths.variance) * (1 + LEAST / lengths.count)
    return max(1.5 * recurring(lengths), min(far, by_model) if lengths.count > LEAST else by_model)


@inline
def add(lengths: Lengths, length: float, limit: float, generation: float) -> None:
    """A generation lasts for `generation` mean lengths, or more if a long one would be missed."""
    lengths.count += 1
    rate, error = 1 / min(lengths.count, _MEMORY), min(length, limit) - lengths.mean
    lengths.mean += rate * error
    lengths.variance += rate * ((1 - rate) * error * error - lengths.variance)
    lengths.age += length
    if lengths.age > max(generation * lengths.mean, _GENERATION * lengths.first):
        lengths.old_first, lengths.old_second = lengths.first, lengths.second
        lengths.first = lengths.second = lengths.age = 0.0
    lengths.second = max(min(length, lengths.first), lengths.second)
    lengths.first = max(length, lengths.first)
