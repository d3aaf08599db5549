"""Set the incidents' kernels up for a model."""

import math

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array, Records
from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.pointers import address_of, aligned_zeros
from streamhsmm.incidents import ranges, silence
from streamhsmm.incidents.layout import REGIMES, Notice, Watching
from streamhsmm.model import Model

_GENERATION = 10_000  # readings, and with a clock at least
_GENERATION_DAYS = 8  # so that what happens every week recurs
_RARE = 1e-5  # the chance of a stay that the model's duration law calls overdue
_LONGEST_STAY = 1 << 20


class Watcher:
    """It holds no stream's state. `start` is that of the section.

    `learned` is the number of slots for regimes that a stream learns, or 0 if it has the model's.
    """

    def __init__(
        self,
        model: Model,
        learned: int,
        start: int,
        report_words: int,
        in_a_day: float,
        has_heights: bool,
        subtracts: bool,
    ) -> None:
        channels = math.prod(model.shape)
        table = ranges.new_table(channels)
        self._table, self._stays = aligned_zeros(len(table)), _stays(model, learned)
        self._table[:] = table
        self._fields: dict[str, float] = {
            "start": start,
            "has_every": in_a_day > 0,
            "has_heights": has_heights,
            "subtracts": subtracts,
            "warm_up": model.chain.warm_up,
            "report_words": report_words,
            "channels": channels,
            "takes_differences": model.transform == "difference",
            "takes_log_returns": model.transform == "log_return",
            "longest_stays": address_of(self._stays[0]),
            "mean_stays": address_of(self._stays[1]),
            "table": address_of(self._table),
            "generation": max(_GENERATION, _GENERATION_DAYS * in_a_day),
        }

    def argument(
        self,
        streams: NDArray[np.int64],
        xs: Array,
        reports: Records,
        ticks: Records | None,
        heights: Records | None,
        severities: Array,
        notices: Records,
    ) -> Records:
        """That of `watch.run`, which follows a filtered batch and fills in the last two arrays.

        It gives the number of notices, at most two for each of `xs`. The arrays must outlive it.
        """
        arrays = {"xs": xs, "reports": reports, "ticks": ticks, "heights": heights}
        fields = {name: address_of(array) for name, array in arrays.items() if array is not None}
        fields |= {"severities": address_of(severities), "is_clocked": ticks is not None}
        return self._argument(streams, len(xs), notices, dict(fields))

    def pass_time(self, streams: NDArray[np.int64], now: float) -> Records:
        notices = np.empty(len(streams), Notice.dtype)
        argument = self._argument(streams, len(streams), notices, {"now": now})
        return notices[: compile_kernel(silence.pass_time)(address_of(argument))].copy()

    def _argument(
        self, streams: NDArray[np.int64], count: int, notices: Records, own: dict[str, float]
    ) -> Records:
        own |= {"streams": address_of(streams), "stride": len(streams) > 1, "count": count}
        return Watching.array([self._fields | own | {"notices": address_of(notices)}])


def _stays(model: Model, learned: int) -> Array:
    """The longest and the mean stay in each regime. A regime that renews itself has neither."""
    if learned:  # only their own past says how long those may last
        return np.repeat([[math.inf], [0.0]], max(learned, REGIMES), axis=1)
    chain, stays = model.chain, np.zeros((2, max(len(model.regimes), REGIMES)))
    renews = np.diag(chain.membership.T @ chain.transitions @ chain.membership) > 0.01
    for state in chain.states:
        if not renews[state.regime]:
            hazards = state.duration.hazards
            rare = np.count_nonzero(hazards.survival(_LONGEST_STAY) > _RARE)
            own = max(float(rare), 2 * hazards.mean), min(hazards.mean, _LONGEST_STAY)
            stays[:, state.regime] = np.maximum(stays[:, state.regime], own)
    return stays
