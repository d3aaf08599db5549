"""The hypotheses that a regime is new. Each learns a law from its own segment."""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import (
    WIDTH,
    where,
)
from streamhsmm.compiled.pointers import Rows, as_floats, skip
from streamhsmm.filter.layout import (
    AGE,
    Plan,
    Stream,
    block_of,
    blocks_in_use,
)
from streamhsmm.regimes import laws
from streamhsmm.regimes.laws import laws_of, score_block
from streamhsmm.regimes.layout import (
    COUNT,
    DENSITY,
    EVIDENCE,
    MEAN,
    SCORES,
    Learner,
    bank_block,
    candidate_block,
    habit_of,
    head_of,
    lane_of,
    only,
    size_of,
)
from streamhsmm.regimes.moments import add_window, level_of, pour

FAR = 16.0  # squared deviations
INHERITED = 4.0  # what a newborn's copy of the present regime is worth, for each entry of a window


@inline
def candidate_scores(learner: Learner, b: int) -> Rows:
    return skip(learner.scores, (learner.capacity // WIDTH + 1 + b) * SCORES)


@inline
def score_candidates(
    plan: Plan, learner: Learner, stream: Stream, wide: float, wide_evidence: float
) -> None:
    """Score them, and let them learn. The newborn's value is wild, unless what it inherits fits."""
    spare, first = learner.capacity // WIDTH + 1, candidate_block(learner, stream, 0)
    inherits = learner.channels > 1 and _inherit(plan, learner, stream, first)
    for b in range(blocks_in_use(stream)):
        block = candidate_block(learner, stream, b * WIDTH)
        laws.estimate(learner, stream, block, laws_of(learner, spare))
        score_block(plan, learner, stream, spare, spare + b)
        if b == 0:
            scores = as_floats(candidate_scores(learner, 0))
            scores[(DENSITY + 1) * WIDTH] = wide
            if not (inherits and scores[(EVIDENCE + 1) * WIDTH] > wide_evidence):
                scores[(EVIDENCE + 1) * WIDTH] = wide_evidence
                for row in range(learner.groups * learner.rows if inherits else 0):
                    first[row] *= 1 - only(0)
        whole = block_of(stream, plan.regimes[0], b)[AGE] > learner.lags
        add_window(learner, stream, block, stream.seen - 1, where(whole, 1.0, 0.0))


@shared
def _inherit(plan: Plan, learner: Learner, stream: Stream, first: Rows) -> bool:
    """If only a few channels are far out, the newborn is the present regime with those moved.

    Starting afresh in all of many channels would cost more than one of them could gain.
    """
    slot, far = int(head_of(learner, stream).slot), 0
    block = bank_block(learner, stream, learner.current, slot)
    for c in range(learner.channels):
        far += _shift_of(plan, learner, stream, slot, c) != 0
    share = INHERITED * learner.group * (learner.lags + 1) / max(lane_of(block, COUNT, slot), 1.0)
    if not 0 < 3 * far <= learner.channels or share > 4:
        return False
    pour(learner, first, 0, 0.0, block, slot, min(share, 1.0))
    for c in range(learner.channels):
        group, shift = c // learner.group, _shift_of(plan, learner, stream, slot, c) * only(0)
        size, mean = size_of(learner, group), skip(first, group * learner.rows + MEAN)
        for i in range(c % learner.group, size * (learner.lags + 1), size):
            mean[i] += shift
    return True


@shared
def _shift_of(plan: Plan, learner: Learner, stream: Stream, slot: int, c: int) -> float:
    """A value's distance from a regime's level if that is far, and otherwise 0."""
    level, variance = level_of(learner, stream, slot, c)
    shift = plan.x[c] - level
    is_far = shift * shift > FAR * (variance + habit_of(learner, stream, c).least_level)
    return shift if is_far else 0.0
