"""Notice when a series leaves the range that it has kept to, whatever it does within that range."""

import math

from streamhsmm.changes.layout import BLOCK, TINY, Envelope
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Floats
from streamhsmm.emissions.helpers.running_scale import median

SMOOTHING = 0.24  # the rate at which the level follows the median of five values
MARGIN = 0.3  # of the range's width
YOUNG_BLOCKS = 6.6  # a range of this many blocks may be so short that it needs its width again
LEAST_BLOCKS = 2.1
RESOLUTIONS = 0.57  # steps of a quantised channel, added to the margin
MEMORY_BLOCKS = 330.0


@inline
def take_in(envelope: Envelope, x: float) -> float:
    """Returns by how many margins the level, and `x` too, lie outside the range."""
    a, b, c, d = envelope.last, envelope.second, envelope.third, envelope.fourth
    envelope.last, envelope.second, envelope.third, envelope.fourth = x, a, b, c
    envelope.count += 1
    if envelope.count < 5:
        return 0.0
    # The median of five, which no two spikes can move.
    lower, upper = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
    middle = median(x, lower, upper)
    if envelope.count == 5:
        envelope.level = envelope.low = envelope.high = middle
        envelope.last_low = envelope.last_high = envelope.new_low = envelope.new_high = middle
    level = envelope.level = envelope.level + SMOOTHING * (middle + TINY - envelope.level)
    envelope.new_low, envelope.new_high = (
        min(envelope.new_low, level),
        max(envelope.new_high, level),
    )
    above, below = min(level, x) - envelope.high, envelope.low - max(level, x)
    if max(above, below) <= 0 or envelope.blocks < LEAST_BLOCKS:
        return 0.0
    return max(above, below) / envelope.margin


@inline
def close_block(envelope: Envelope, resolution: float) -> None:
    """The range lags by a block, or it would follow a change out."""
    if envelope.count < 5:
        return
    forgotten = (envelope.high - envelope.low) * (0.5 / MEMORY_BLOCKS)
    envelope.low = min(envelope.low + forgotten, envelope.last_low)
    envelope.high = max(envelope.high - forgotten, envelope.last_high)
    envelope.last_low, envelope.last_high = envelope.new_low, envelope.new_high
    envelope.new_low = envelope.new_high = envelope.level
    envelope.blocks = min(envelope.blocks + 1, envelope.count / BLOCK + 1)
    share = MARGIN + YOUNG_BLOCKS / envelope.blocks
    envelope.margin = share * (envelope.high - envelope.low) + RESOLUTIONS * resolution + TINY


@inline
def accept(envelope: Envelope) -> None:
    """Stretch the range to where the level is now."""
    envelope.low, envelope.high = (
        min(envelope.low, envelope.level),
        max(envelope.high, envelope.level),
    )
    envelope.margin = max(envelope.margin, MARGIN * (envelope.high - envelope.low))


@inline
def start_again(envelope: Envelope, history: Floats, stop: int, resolution: float) -> None:
    """Forget all but a full history."""
    envelope.count = envelope.blocks = 0.0
    for i in range(stop):
        if not math.isnan(history[i]):
            take_in(envelope, history[i])
        if i % BLOCK == BLOCK - 1:
            close_block(envelope, resolution)
