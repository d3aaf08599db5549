"""Leave the frequent visits of a brief regime untold, unless the feed stays away.

A mode of the noise, or a burst, is worth a regime for the sake of the forecast. But names that
alternate within a few values are one state to a person.
"""

from streamhsmm.compiled.jit import inline
from streamhsmm.filter.layout import Stream
from streamhsmm.regimes.layout import Learner, entry_of, head_of
from streamhsmm.regimes.renewal import gamma_law

BRIEF = 6.5  # the median visit of a brief regime is shorter
LEAST_VISITS = 3.0  # that it takes to tell
LEAST_SHAPE = 0.25  # or one very long visit would put the median at 0
CALM = 100.0  # observations in one segment, after which even a brief visit is news
AWAY = 16.0  # observations outside the announced regime, after which any other is told


@inline
def is_flicker(learner: Learner, stream: Stream, slot: int, announced: int) -> bool:
    """Whether a visit to this regime would be, so far, only one of its usual brief ones."""
    head, entry = head_of(learner, stream), entry_of(learner, stream, slot)
    calm = stream.index - (head.began if head.slot == announced else head.began_before)
    away = stream.index - entry_of(learner, stream, announced).last_seen
    if entry.given or entry.ended < LEAST_VISITS or calm > CALM or away > AWAY:
        return False
    mean, shape = gamma_law(entry.ended, entry.lengths, entry.squares)
    return mean * (1 - 1 / (9 * max(shape, LEAST_SHAPE))) ** 3 < BRIEF  # Wilson and Hilferty
