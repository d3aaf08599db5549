"""The segments on either side of a change, as an alarm describes them."""

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Floats, Struct


class Contrast(Struct):
    """The old hypothesis has also seen the new segment's values, and the new one only those.

    Levels are at the moment of the change. They start as each hypothesis' forecast mean, spreads
    as its deviation, and trends as 0. A family's `contrast` hook may know better.
    """

    old: Floats  # read these two segments' statistics with `recall`
    new: Floats
    old_age: float
    new_age: float
    channel: int
    old_level: float
    new_level: float
    old_spread: float
    new_spread: float
    old_trend: float
    new_trend: float


@inline
def recall(stats: Floats, row: int) -> float:
    return stats[row * WIDTH]
