"""Lay short sequences end to end, so that they share the set-up of one pass."""

from collections.abc import Iterable

import numpy as np

from streamhsmm.filter.intake import NO_LABEL
from streamhsmm.filter.layout import STATS
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory

# Of the filter's state, over a bundle's steps. That is some hundredths of a second's work under any
# model: far more than the set-up, and little enough for an executor to share out.
_WORDS = 1 << 23


def bundled(
    model: Model, sequences: Iterable[PreparedHistory], max_run_lengths: int
) -> list[PreparedHistory]:
    """The same steps, in bundles of sequences that start and end alike. A long one stays alone."""
    rows = sum(STATS + np.size(state.emission.prior()) for state in model.chain.states)
    most = _WORDS // (rows * max_run_lengths)
    kinds: dict[object, list[PreparedHistory]] = {}
    for series in sequences:
        kinds.setdefault((series.start, series.end), []).append(series)
    groups: list[list[PreparedHistory]] = []
    for alike in kinds.values():
        steps = most + 1
        for series in alike:
            steps += len(series.values)
            if steps > most:
                groups.append([])
                steps = len(series.values)
            groups[-1].append(series)
    return list(map(_joined, groups))


def _joined(group: list[PreparedHistory]) -> PreparedHistory:
    if len(group) == 1:
        return group[0]
    values, labels = [series.values for series in group], None
    if any(series.labels is not None for series in group):
        labels = np.concatenate(
            [np.full(len(s.values), NO_LABEL) if s.labels is None else s.labels for s in group]
        )
    cuts = np.cumsum(list(map(len, values[:-1]))).tolist()
    return group[0]._replace(values=np.concatenate(values), labels=labels, cuts=tuple(cuts))
