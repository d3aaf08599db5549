"""How far a channel's tables of patterns lie from each other while nothing changes.

Neighbouring steps are not independent, so a chi-square has no known scale: a regular wave gives far
less than chance would, and a wandering feed far more. The scale is measured, as the distance
between running means of the tables, at a quick pace and at a slow one.
"""

import math

from streamhsmm.changes.layout import (
    BANDS,
    BINS,
    BLOCK,
    DISPERSIONS,
    FIRST_BAND,
    HEIGHTS,
    LINKS,
    SLOPES,
    Channel,
    Review,
    Watch,
    counts_of,
    part_of,
)
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH, Lanes, maximum, minimum, total
from streamhsmm.compiled.pointers import Rows

ROWS = BINS // WIDTH  # in a table
SLOW = WIDTH // 2  # where the slow dispersions follow the quick ones

RATES = (0.6, 0.25, 0.08)  # of the running means, for each block
LEAST_BANDED = 3  # blocks, before which the means cannot differ enough to tell
MEMORY = 55.0  # blocks
KEPT = 3.0  # their worth after a change
CLIP = 8.0  # times the dispersion, beyond which a block counts for no more

LEAST_SHARE = 0.0024  # added to each bin
LEAST = 0.064  # dispersion: a signal that repeats exactly has none
DOUBT = 1.4  # blocks: a dispersion from this many is doubled, to be safe
SLOW_DOUBT = 10.0  # blocks from which the slow dispersion counts as much as the quick one
LEAST_SLOW = 0.41  # its share of the quick one
QUICK_WORTH = 1.9  # the sizes of split, in blocks, at which each of the two applies
SLOW_WORTH = 4.8
LONGEST = 12000.0  # steps beyond which more of them are no more evidence
LONGEST_LINK = 400.0  # fewer, since the regressions themselves drift


@inline
def distance(a: Lanes, b: Lanes) -> Lanes:
    """Between two rows of shares: a chi-square for each degree of freedom and each step."""
    return (a - b) * (a - b) / ((0.5 * (BINS - 1)) * (a + b + 2 * LEAST_SHARE))


@inline
def steps_in(counts: Rows, table: int) -> float:
    return total(counts[ROWS * table] + counts[ROWS * table + 1])


@inline
def follow(review: Review, watch: Watch, channel: Channel, counts: Rows) -> None:
    """Take in one channel's tables of a block, but for those that gaps have left nearly empty."""
    is_first, steps = channel.present == 0, steps_in(counts, SLOPES)
    if steps < BLOCK / 4:
        return
    channel.present += (1.0 if is_first else RATES[1]) * (steps - channel.present)
    for table in range(review.tables):
        steps = steps_in(counts, table) if table == LINKS else steps
        if steps < BLOCK / 4:
            return
        is_first |= table == LINKS and steps_in(counts_of(review, channel, FIRST_BAND), table) == 0
        for band in range(BANDS):
            means = counts_of(review, channel, FIRST_BAND + band)
            rate = 1.0 if is_first else _rate(watch, band)
            for row in range(ROWS * table, ROWS * (table + 1)):
                means[row] += rate * (counts[row] * (1 / steps) + 1e-12 - means[row])
        for band in range(BANDS - 1 if _is_learning(watch) else 0):
            _measure(review, watch, channel, table, band)


@inline
def _measure(review: Review, watch: Watch, channel: Channel, table: int, band: int) -> None:
    """Follow the distance from one band to the next. Until they differ, the quick one stands in."""
    dispersions, own, row = part_of(channel, DISPERSIONS), band * SLOW + table, ROWS * table
    quick = counts_of(review, channel, FIRST_BAND + band)
    slow = counts_of(review, channel, FIRST_BAND + band + 1)
    quick_rate, slow_rate, found = RATES[band], _rate(watch, band + 1), dispersions[table]
    if quick_rate > 1.5 * slow_rate:
        apart = distance(quick[row], slow[row]) + distance(quick[row + 1], slow[row + 1])
        found = total(apart) * (channel.present / _variance_between(quick_rate, slow_rate))
    if watch.blocks > KEPT:
        found = min(found, CLIP * (dispersions[own] + LEAST))
    dispersions[own] += (found + 1e-12 - dispersions[own]) * (1 / (watch.blocks + 1))


@inline
def count_block(watch: Watch) -> None:
    """Once every channel has taken it in."""
    watch.blocks = min(watch.blocks + _is_learning(watch), MEMORY)
    watch.banded += 1


@inline
def usual(watch: Watch, channel: Channel, table: int, worth: Lanes) -> Lanes:
    """The chi-square to expect of splits whose two sides are worth this many steps.

    A dispersion that grows from the quick pace to the slow one is taken to go on growing.
    """
    dispersions, blocks = part_of(channel, DISPERSIONS), worth * (1 / BLOCK)
    quick, slow = _padded(dispersions[table]), _padded(dispersions[SLOW + table])
    slow = quick + (slow - quick) * watch.blocks / (watch.blocks + SLOW_DOUBT)
    slow = max(slow, LEAST_SLOW * quick)
    towards_slow = (blocks - QUICK_WORTH) * (1 / (SLOW_WORTH - QUICK_WORTH))
    between = quick + minimum(maximum(towards_slow, 0.0), 1.0) * (slow - quick)
    beyond = minimum(maximum(blocks * (1 / SLOW_WORTH) - 1, 0.0), 3.0) * max(slow / quick - 1, 0.0)
    longest = LONGEST_LINK if table == LINKS else LONGEST
    doubt = 1 + DOUBT / max(watch.blocks, 1e-9)
    return between * (1 + beyond) * (1 + worth * (1 / longest)) * doubt


@inline
def growth(channel: Channel) -> float:
    """Of the dispersion of the channel's heights, from quick to slow: a wave's is below 1."""
    dispersions = part_of(channel, DISPERSIONS)
    return (LEAST + dispersions[SLOW + HEIGHTS]) / (LEAST + dispersions[HEIGHTS])


@inline
def _padded(dispersion: float) -> float:
    """To the power 9/8: a large one comes from few bins, whose chi-square has a longer tail."""
    return LEAST + dispersion * math.sqrt(math.sqrt(math.sqrt(dispersion)))


@inline
def _is_learning(watch: Watch) -> bool:
    """Not while a split stands out, or the change would hide itself."""
    return watch.banded >= LEAST_BANDED and not watch.convinced


@inline
def _rate(watch: Watch, band: int) -> float:
    return max(RATES[band], 1 / (watch.banded + 1))


@inline
def _variance_between(quick: float, slow: float) -> float:
    """Of the difference between two running means of independent values of variance 1."""
    covariance = quick * slow / (quick + slow - quick * slow)
    return quick / (2 - quick) + slow / (2 - slow) - 2 * covariance
