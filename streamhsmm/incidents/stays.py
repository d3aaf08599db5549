"""`overdue`: a stay in one of the model's regimes, or at one of a channel's two levels.

The second needs no model. The default one takes a duty cycle for a single segment.
"""

import math

from streamhsmm.compiled.jit import inline
from streamhsmm.incidents import layout, lengths, ranges
from streamhsmm.incidents.layout import Stay, Watch, Watching

_MIDDLE = 1 / 8  # of the usual range, on each side of its centre: where neither level is
_RARELY = 0.1  # the share of readings there, under which a channel has two levels
_SHORTEST = 4  # readings that stays at each must average, or one level is only spikes
_MEMORY = 1000  # readings that this share is of
_GENERATION = 100  # stays


@inline
def follow_regime(watching: Watching, watch: Watch, regime: int, time: float) -> float:
    """Returns how long the stay may be."""
    stay = layout.stay_of(watching, watch, -1)
    by_model = watching.longest_stays[regime]
    _go_on(stay, regime % layout.REGIMES, watch.index, time)
    if not by_model:
        return math.inf
    return lengths.longest_stay(layout.lengths_of(stay, stay.state), by_model)


@inline
def follow_level(watching: Watching, watch: Watch, c: int, time: float) -> float:
    """The same for a channel."""
    channel, stay = layout.channel_of(watching, watch, c), layout.stay_of(watching, watch, c)
    least, most = ranges.usual_range(layout.bank_of(channel, 0))
    middle, width = 0.5 * (least + most), most - least
    if not abs(middle - stay.middle) + abs(width - stay.width) <= 0.5 * stay.width:
        stay.middle, stay.width, stay.readings, stay.length, stay.is_whole = middle, width, 0, 0, 0
        for level in range(2):
            lengths.clear(layout.lengths_of(stay, level))
    away = channel.x - stay.middle
    is_between = not abs(away) > _MIDDLE * stay.width
    stay.readings += 1
    stay.between += (is_between - stay.between) / min(stay.readings, _MEMORY)
    _go_on(stay, stay.state if is_between else 1.0 * (away > 0), watch.index, time)
    shortest = min(layout.lengths_of(stay, 0).mean, layout.lengths_of(stay, 1).mean)
    if stay.between > _RARELY or shortest < _SHORTEST:
        return math.inf
    return lengths.longest_stay(layout.lengths_of(stay, stay.state), math.inf)


@inline
def is_stretching(stay: Stay) -> bool:
    return stay.length > lengths.recurring(layout.lengths_of(stay, stay.state)) > 0


@inline
def _go_on(stay: Stay, state: float, index: float, time: float) -> None:
    if state != stay.state or not stay.length:
        past = layout.lengths_of(stay, stay.state)
        if stay.is_whole:
            lengths.add(past, stay.length, lengths.longest_stay(past, math.inf), _GENERATION)
        stay.is_whole, stay.is_told = stay.length > 0, False
        stay.state, stay.length, stay.since, stay.since_time = state, 0.0, index, time
    stay.length += 1
