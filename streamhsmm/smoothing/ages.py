"""The segments of every age in a block of states, for `bounded`, in either direction of time.

A segment's weight is what it entered with, times the likelihood ratio of each step since. Its
duration law comes in only when the weights are summed. So a step multiplies all of a state's alike,
and only the `Young` ones, begun in the present round of `WIDTH` steps, are kept up to date. The
`Old` ones share one scale, and their sums are worked out for a whole round at a time.

Nor can the data ever change the ratio of two weights in one state. So the oldest are let go once a
younger one outweighs them beyond rounding, at every age that the two can still reach.
"""

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import (
    WIDTH,
    Lanes,
    bits_of,
    broadcast,
    count_from,
    gather,
    largest,
    maximum,
    minimum,
    total,
    where,
)
from streamhsmm.compiled.pointers import (
    Floats,
    Pinned,
    Rows,
    Struct,
    aligned_zeros,
    as_floats,
    lanes_at,
    skip,
)
from streamhsmm.durations.hazards import Hazards
from streamhsmm.filter.engine import whole_blocks
from streamhsmm.filter.forward import NEGLIGIBLE

_OUTWEIGHED = 1e-20


class Old(Struct):
    """Of one state. Each array runs over the ages from 1, with a block of zeros at either end."""

    pmf: Rows
    outlasts: Rows  # P(duration > age)
    least: Rows  # of `pmf`, from this age to the maximum
    most: Rows
    weights: Rows  # as the round began
    ended: Rows  # expected segments of each length, over its probability
    blocks: int  # that the law reaches
    filled: int  # blocks of `weights` in use


class Young(Struct):
    """Of a block of states, which the lanes run across."""

    old: Old  # one for each of them
    count: int
    scale: Rows  # one row: what the old weights have been multiplied by in this round
    # A row for each of the first `WIDTH` ages.
    pmf: Rows
    outlasts: Rows
    ended: Rows
    # A row for each step of the round.
    weights: Rows  # of the segments begun there
    old_ends: Rows  # the sum of the old weights by `pmf`, before `scale`
    old_stays: Rows  # and by `outlasts`
    credits: Rows  # the multiple of the old weights that `Old.ended` is still to be given


class Ages:
    """Room for all states. `address` is that of a `Young` for each block of them."""

    def __init__(self, laws: list[Hazards], pin: Pinned) -> None:
        count, oldest = len(laws), whole_blocks(int(max(law.maximum for law in laws)))
        tables = aligned_zeros(6 * whole_blocks(count) * (oldest + 2 * WIDTH))
        tables = tables.reshape(6, whole_blocks(count), -1)[..., WIDTH:-WIDTH]
        self.pmf, self.outlasts, least, most, _, self._ended = tables[:, :count]
        hazards = np.array([law.at(np.arange(1, oldest + 1)) for law in laws])
        self.outlasts[:] = (1 - hazards).cumprod(axis=1)
        self.pmf[:] = np.column_stack([np.ones(count), self.outlasts[:, :-1]]) * hazards
        for s, law in enumerate(laws):
            backwards = slice(int(law.maximum) - 1, None, -1)
            least[s, backwards] = np.minimum.accumulate(self.pmf[s, backwards])
            most[s, backwards] = np.maximum.accumulate(self.pmf[s, backwards])
        by_age = "pmf", "outlasts", "least", "most", "weights", "ended"
        old: list[dict[str, float]] = [
            dict(zip(by_age, map(pin, tables[:, s]), strict=True))
            | {"blocks": whole_blocks(int(law.maximum)) // WIDTH}
            for s, law in enumerate(laws)
        ]
        names = "pmf", "outlasts", "ended", "weights", "old_ends", "old_stays", "credits", "scale"
        young, self._young_ended = [], []
        for first in range(0, count, WIDTH):
            rows = aligned_zeros(len(names) * WIDTH * WIDTH).reshape(-1, WIDTH, WIDTH)
            rows[:2] = tables[:2, first : first + WIDTH, :WIDTH].swapaxes(1, 2)
            own = old[first : first + WIDTH]
            fields: dict[str, float] = {"old": pin.records(Old, own), "count": len(own)}
            young.append(fields | dict(zip(names, map(pin, rows), strict=True)))
            self._young_ended.append(rows[2].T)
        self.address = pin.records(Young, young)

    def ended(self) -> Array:
        """The expected segments of each state and length, from what `credit` was given."""
        ratios = self._ended.copy()
        ratios[:, :WIDTH] += np.vstack(self._young_ended)[: len(ratios)]
        ratios[self.pmf == 0] = 0  # where nothing kept them finite
        return np.asarray(ratios * self.pmf)


@shared
def clear(young: Young) -> None:
    for s in range(young.count):
        for b in range(young.old[s].filled):
            young.old[s].weights[b] = broadcast(0.0)
        young.old[s].filled = 0
    young.scale[0] = broadcast(1.0)
    for j in range(WIDTH):
        young.old_ends[j] = young.old_stays[j] = broadcast(0.0)


@inline
def step(young: Young, j: int, entering: Lanes, ratio: Lanes) -> tuple[Lanes, Lanes]:
    """Take the j-th step of a round. Returns the weight that ends with it, and that which stays."""
    weights, pmf, outlasts, scale = young.weights, young.pmf, young.outlasts, young.scale[0]
    ends, stays = scale * young.old_ends[j], scale * young.old_stays[j]
    for begun in range(j):
        weight = weights[begun]
        ends, stays = ends + weight * pmf[j - begun], stays + weight * outlasts[j - begun]
        weights[begun] = in_range(weight * ratio)
    weights[j], young.scale[0] = in_range(entering * ratio), in_range(scale * ratio)
    return (ends + entering * pmf[0]) * ratio, (stays + entering * outlasts[0]) * ratio


@shared
def grow_old(young: Young) -> None:
    """End a round, and work out the old segments' sums for the next."""
    for s in range(young.count):
        old, youngest_first = young.old[s], s + WIDTH * (WIDTH - 1 - count_from(0))
        newest = gather(as_floats(young.weights), youngest_first)
        stays = _add_block(old, newest, as_floats(young.scale)[s])
        weights, filled, ends = old.weights, old.filled, skip(as_floats(young.old_ends), s)
        for j in range(0, WIDTH, 4):
            _four_sums(weights, skip(as_floats(old.pmf), j + 1), filled, skip(ends, j * WIDTH))
        for j in range(WIDTH - 1, -1, -1):  # by adding alone, so that a slight sum keeps its digits
            as_floats(young.old_stays)[j * WIDTH + s] = stays
            stays += ends[j * WIDTH]
    young.scale[0] = broadcast(1.0)


@inline
def _add_block(old: Old, newest: Lanes, scale: float) -> float:
    """Make the weights a round older. Returns how much of them will outlast the next round too."""
    weights, outlasts, least = old.weights, old.outlasts, old.least
    filled, outliving, surest = min(old.filled + 1, old.blocks), broadcast(0.0), broadcast(0.0)
    for b in range(filled):
        outliving, surest = outliving + newest * outlasts[b + 1], maximum(newest * least[b], surest)
        weights[b], newest = newest, in_range(weights[b] * scale)
    slight = _OUTWEIGHED * largest(surest)
    while filled and not bits_of(weights[filled - 1] * old.most[filled - 1] > slight):
        filled -= 1
        weights[filled] = broadcast(0.0)
    old.filled = filled
    return total(outliving)


@inline
def credit(young: Young, j: int, share: Lanes) -> None:
    """Add this share of each weight after the j-th step to `ended`. The old wait for `settle`."""
    weights, ended = young.weights, young.ended
    for begun in range(j + 1):
        ended[j - begun] += weights[begun] * share
    young.credits[j] = young.scale[0] * share


@shared
def settle(young: Young) -> None:
    """Give the old segments the credits of this round."""
    for s in range(young.count):
        old, credits = young.old[s], skip(as_floats(young.credits), s)
        weights, ended = old.weights, old.ended
        c0, c1, c2, c3 = credits[0], credits[WIDTH], credits[2 * WIDTH], credits[3 * WIDTH]
        credits = skip(credits, 4 * WIDTH)
        c4, c5, c6, c7 = credits[0], credits[WIDTH], credits[2 * WIDTH], credits[3 * WIDTH]
        for b in range(min(old.filled + 1, old.blocks)):
            at = as_floats(skip(weights, b - 1))
            near = c0 * lanes_at(at, 7) + c1 * lanes_at(at, 6) + c2 * lanes_at(at, 5)
            middle = c3 * lanes_at(at, 4) + c4 * lanes_at(at, 3) + c5 * lanes_at(at, 2)
            ended[b] += near + middle + c6 * lanes_at(at, 1) + c7 * lanes_at(at, 0)
    for j in range(WIDTH):
        young.credits[j] = broadcast(0.0)


@inline
def in_range(weights: Lanes) -> Lanes:
    """Neither denormal nor infinite."""
    return where(weights > NEGLIGIBLE, minimum(weights, 1 / NEGLIGIBLE), 0.0)


@inline
def _four_sums(weights: Rows, law: Floats, blocks: int, sums: Floats) -> None:
    """Of the weights times the law from each of its first four entries on, into a row each."""
    first = second = third = fourth = broadcast(0.0)
    for b in range(blocks):
        weight, at = weights[b], skip(law, b * WIDTH)
        first += weight * lanes_at(at, 0)
        second += weight * lanes_at(at, 1)
        third += weight * lanes_at(at, 2)
        fourth += weight * lanes_at(at, 3)
    sums[0], sums[WIDTH] = total(first), total(second)
    sums[2 * WIDTH], sums[3 * WIDTH] = total(third), total(fourth)
