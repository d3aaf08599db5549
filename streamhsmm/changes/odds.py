"""Put evidence with no likelihood on the scale of `change_prob`, so one threshold serves all."""

import math

from streamhsmm.compiled.jit import inline

USUAL_ODDS = 9.0  # at the default threshold, where evidence has a ratio of 1 to what is asked for
STEEPNESS = 16  # a threshold of 0.99 then asks for a sixth more


def ratio_needed(threshold: float) -> float:
    odds = threshold / (1 - threshold) if threshold < 1 else math.inf
    return float((odds / USUAL_ODDS) ** (1 / STEEPNESS))


@inline
def probability(ratio: float) -> float:
    odds = USUAL_ODDS * min(max(ratio, 0.01), 100.0) ** STEEPNESS
    return odds / (1 + odds)
