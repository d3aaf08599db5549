"""The seasonal family's state as snapshots of format 1 hold it: each phase's last five heights."""

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.emissions.cycles import slipping, state
from streamhsmm.emissions.helpers import running_scale as running

PHASE, EXPECTED, LAST, _, TOTAL, SEEN, CENTRED, PHASES = range(running.SIZE, running.SIZE + 8)
PER_PHASE = 6  # its latest value, and then its heights, with NaN for those not yet seen

_MEDIAN_WORTH = 4  # the median of five is about as good as the mean of this many


def context_size(period: int) -> int:
    return PHASES + PER_PHASE * period


def upgrade(context: Array, stats: Array, period: int) -> tuple[Array, Array]:
    """The heights are the medians, and so the remainders and the segments go on as they were."""
    numbers, past = state.start(period), context[PHASES:].reshape(period, PER_PHASE)[:, 1:]
    cycle, columns = state.views(numbers, period)
    cycle["phase"], cycle["last_value"] = context[PHASE], context[LAST]
    if context[CENTRED]:
        counts = np.isfinite(past).sum(axis=1)
        columns[state.HEIGHT, counts > 0] = np.nanmedian(past[counts > 0], axis=1)
        columns[state.COUNT] = np.minimum(counts, _MEDIAN_WORTH)
        cycle["expected"], cycle["cycles"] = context[EXPECTED], columns[state.COUNT].max()
        cycle["level"] = context[TOTAL] / context[SEEN]
        for name in "end_level", "local_level", "settled_level", "last", "before_last":
            cycle[name] = context[running.CENTRE] if context[running.COUNT] else cycle["level"]
        cycle["local_count"] = 1
        # The release took the noise to be the same at every phase, and about a typical move.
        cycle["unit"] = columns[state.NOISE] = noise = context[running.SCALE]
        columns[state.ROUGHNESS] = min(noise, 1e145) ** 2
        deficits = numbers[state.FIELDS + state.DEFICITS * period :]
        deficits[:] = slipping.MOST_DEFICIT * (np.arange(len(deficits)) != len(deficits) // 2)
    else:  # in the first cycle, the heights are still the values
        columns[state.LATEST] = past[:, 0]
    return np.append(context[: running.SIZE], numbers), np.insert(stats, 0, 1.0, axis=0)
