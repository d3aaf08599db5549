"""One state's segments of every age, for `bounded`, in either direction of time.

A segment's weight is what it entered with, times the likelihood ratio of each step since. Its
duration law comes in only when the weights are summed. So a step multiplies all of them alike, and
only the youngest `WIDTH` are kept up to date. The rest are `old`: they share one `scale`, and their
sums are worked out for `WIDTH` steps at a time.
"""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, Lanes, broadcast, minimum, shift_in, total, where
from streamhsmm.compiled.pointers import Floats, Rows, Struct, as_floats, lanes_at, skip
from streamhsmm.filter.forward import NEGLIGIBLE

_HUGE = 1 / NEGLIGIBLE


class Ages(Struct):
    """The first five are indexed by age - 1, and have a spare block of zeros at either end."""

    pmf: Rows
    outlasts: Rows  # P(duration > age)
    old: Rows  # as they were when `young` was last empty
    ended: Rows  # expected segments of each length, over its probability
    reached: Floats  # expected segments that are last seen at each age
    blocks: int
    filled: int  # blocks of `old` in use
    young: Rows  # one block
    scale: float
    # For each of the `WIDTH` steps that fill `young`.
    old_ends: Floats  # the sum of `old` by `pmf`
    old_stays: Floats  # and by `outlasts`
    credits: Floats  # what `old` is still to be added to `ended` by


@inline
def clear(ages: Ages) -> None:
    for b in range(ages.filled):
        ages.old[b] = broadcast(0.0)
    ages.filled, ages.scale, ages.young[0] = 0, 1.0, broadcast(0.0)
    for j in range(WIDTH):
        ages.old_ends[j] = ages.old_stays[j] = ages.credits[j] = 0.0


@inline
def step(ages: Ages, j: int, entering: float, ratio: float) -> tuple[float, float]:
    """Take the j-th step of a block. Returns the weight that ends with it, and that which stays."""
    young = shift_in(broadcast(entering), ages.young[0])
    ends = total(young * ages.pmf[0]) + ages.scale * ages.old_ends[j]
    stays = total(young * ages.outlasts[0]) + ages.scale * ages.old_stays[j]
    ages.young[0], ages.scale = _in_range(young * ratio), in_range(ages.scale * ratio)
    return ends * ratio, stays * ratio


@shared
def grow_old(ages: Ages) -> None:
    """After a block of steps, move `young` into `old`, and work out its sums for the next block."""
    filled = ages.filled = min(ages.filled + 1, ages.blocks)
    old, outlasts, scale = ages.old, ages.outlasts, ages.scale
    moved, outliving = ages.young[0], broadcast(0.0)
    for b in range(filled):
        outliving += moved * outlasts[b + 1]
        old[b], moved = moved, _in_range(old[b] * scale)
    ages.young[0], ages.scale = broadcast(0.0), 1.0
    for j in range(0, WIDTH, 4):
        _four_sums(old, skip(as_floats(ages.pmf), j + 1), filled, skip(ages.old_ends, j))
    stays = total(outliving)
    for j in range(WIDTH - 1, -1, -1):  # by adding alone, so that a slight sum keeps its digits
        ages.old_stays[j] = stays
        stays += ages.old_ends[j]


@inline
def count(ages: Ages, j: int, weight: float) -> None:
    """Add the weights after the j-th step to `ended`. The old ones wait for `count_old`."""
    ages.ended[0] += ages.young[0] * weight
    ages.credits[j] = ages.scale * weight


@shared
def count_old(ages: Ages) -> None:
    ended, credits = ages.ended, ages.credits
    c0, c1, c2, c3 = credits[0], credits[1], credits[2], credits[3]
    c4, c5, c6, c7 = credits[4], credits[5], credits[6], credits[7]
    for b in range(min(ages.filled + 1, ages.blocks)):
        old = as_floats(skip(ages.old, b - 1))
        near = c0 * lanes_at(old, 7) + c1 * lanes_at(old, 6) + c2 * lanes_at(old, 5)
        middle = c3 * lanes_at(old, 4) + c4 * lanes_at(old, 3) + c5 * lanes_at(old, 2)
        ended[b] += near + middle + c6 * lanes_at(old, 1) + c7 * lanes_at(old, 0)
    for j in range(WIDTH):
        credits[j] = 0.0


@inline
def in_range(weight: float) -> float:
    """Neither denormal nor infinite."""
    return min(weight, _HUGE) if weight > NEGLIGIBLE else 0.0


@inline
def _in_range(weights: Lanes) -> Lanes:
    return where(weights > NEGLIGIBLE, minimum(weights, _HUGE), 0.0)


@inline
def _four_sums(weights: Rows, law: Floats, blocks: int, sums: Floats) -> None:
    """Of the weights times the law from each of its first four entries on."""
    first = second = third = fourth = broadcast(0.0)
    for b in range(blocks):
        weight, at = weights[b], skip(law, b * WIDTH)
        first += weight * lanes_at(at, 0)
        second += weight * lanes_at(at, 1)
        third += weight * lanes_at(at, 2)
        fourth += weight * lanes_at(at, 3)
    sums[0], sums[1], sums[2], sums[3] = total(first), total(second), total(third), total(fourth)
