"""Lay a model out for the kernels, and run them over streams' states."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import WORD, Array, address_of, aligned_zeros
from streamhsmm.filter import forward, reporting
from streamhsmm.filter.belief import Belief, new_context, newborn_rows
from streamhsmm.filter.binding import bind
from streamhsmm.filter.layout import AGE, HAZARD, MEMORY, Plan, RegimePlan, Report, Stream
from streamhsmm.model import Model, Regime
from streamhsmm.settings import Settings

MAX_STATE_BYTES = 1 << 30


class _Place(NamedTuple):
    """Where a regime's numbers lie in a state, and what they start as."""

    context_start: int
    context: Array
    owns_context: bool
    blocks_start: int
    newborn: Array


class Engine:
    """A model ready to run. It holds no stream's state, but working space: one thread at a time."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.channels = model.shape[0] if model.shape else 1
        self.report_dtype = np.dtype(
            [
                *Report.dtype.descr,
                ("regime_probs", "f8", (len(model.regimes),)),
                ("forecast_mean", "f8", model.shape),
                ("forecast_variance", "f8", model.shape),
            ]
        )
        self._blocks = -(-settings.slots // WIDTH)
        self._arrays: list[NDArray[Any]] = []  # whatever the plan points to
        self._place_regimes()
        self.plan = self._plan()
        self.kernel = compile_kernel(forward.run)

    def new_state(self) -> Array:
        state = aligned_zeros(self.state_words)
        for place in self._places:
            _context_of(state, place)[:] = place.context
        return state

    def run(self, addresses: NDArray[np.int64], xs: Array) -> NDArray[np.void]:
        """Filter checked observations, given the address of each one's state or of the only one."""
        reports = np.empty(len(xs), self.report_dtype)
        stride = int(len(addresses) > 1)
        pointers = address_of(addresses), stride, address_of(xs), address_of(reports)
        self.kernel(self.plan, *pointers, len(xs))
        return reports

    def forecast(self, state: Array) -> Array:
        """The next observation's mean and variance."""
        moments = np.empty((2, *self.model.shape))
        compile_kernel(reporting.run_forecast)(self.plan, address_of(state), address_of(moments))
        return moments

    def read(self, state: Array) -> Belief:
        index, filled, seen, anchor = _counters(state).item()
        used = -(-filled // WIDTH)
        hypotheses = [
            self._blocks_of(state, place)[:used]
            .swapaxes(0, 1)
            .reshape(len(place.newborn), used * WIDTH)
            for place in self._places
        ]
        contexts = [_context_of(state, place).copy() for place in self._places]
        return Belief(index, seen, anchor, [h[:, :filled].copy() for h in hypotheses], contexts)

    def write(self, belief: Belief, state: Array) -> None:
        state[:] = 0
        _counters(state)[0] = belief.index, belief.filled, belief.seen, belief.anchor
        block, lane = np.divmod(np.arange(belief.filled), WIDTH)
        for r, place in enumerate(self._places):
            self._blocks_of(state, place)[block, :, lane] = belief.hypotheses[r].T
            if place.owns_context:
                _context_of(state, place)[:] = belief.contexts[r]
        self.refresh_hazards(state)

    def refresh_hazards(self, states: Array) -> None:
        """Give the hypotheses of a state, or of a row of states, this model's hazards."""
        for regime, place in zip(self.model.regimes, self._places, strict=True):
            blocks = self._blocks_of(states, place)
            ages = np.maximum(blocks[..., AGE, :], 1)  # a slot never used has age 0
            blocks[..., HAZARD, :] = regime.duration.hazards.at(ages)

    def has_seen(self, state: Array) -> bool:
        return bool(_counters(state)["seen"][0])

    def _blocks_of(self, states: Array, place: _Place) -> Array:
        shape = self._blocks, len(place.newborn), WIDTH
        words = states[..., place.blocks_start : place.blocks_start + math.prod(shape)]
        return words.reshape(*states.shape[:-1], *shape)

    def _place_regimes(self) -> None:
        self._places: list[_Place] = []
        contexts: dict[Hashable, int] = {}
        end = WIDTH  # past the `Stream`
        for regime in self.model.regimes:
            emission = regime.emission
            context, newborn = new_context(emission), newborn_rows(emission)
            if owns := emission.context_key not in contexts:
                contexts[emission.context_key] = end
                end += -(-context.size // WIDTH) * WIDTH
            self._places.append(_Place(contexts[emission.context_key], context, owns, end, newborn))
            end += self._blocks * len(newborn) * WIDTH
        if end * WORD > MAX_STATE_BYTES:
            raise ValueError(
                f"max_run_lengths={self.settings.slots} needs {end * WORD >> 20} MB for each "
                f"series with this model, and the limit is {MAX_STATE_BYTES >> 20} MB"
            )
        self.state_words = end

    def _plan(self) -> int:
        emissions = [regime.emission for regime in self.model.regimes]
        regimes = [self._regime_plan(r, regime) for r, regime in enumerate(self.model.regimes)]
        plan = {
            "regimes": self._keep(_records(RegimePlan.dtype, regimes)),
            "count": len(regimes),
            "slots": self.settings.slots,
            "drops": self.settings.pruning == "drop",
            "threshold": self.settings.threshold,
            "channels": self.channels,
            "lead_in": max(emission.lead_in for emission in emissions),
            "waits": all(emission.waits for emission in emissions),
            "gap": self._keep(np.full(self.channels, np.nan)),
            "x": self._keep(np.zeros(self.channels)),
        }
        return self._keep(_records(Plan.dtype, [plan]))

    def _regime_plan(self, r: int, regime: Regime) -> dict[str, float]:
        place, hazards = self._places[r], regime.duration.hazards
        params = np.atleast_2d(np.array(regime.emission.params(), dtype=float, order="C"))
        newborn = aligned_zeros(len(place.newborn) * WIDTH)
        newborn[:] = place.newborn.repeat(WIDTH)
        return {
            "callback": bind(type(regime.emission)).address,
            "parts": len(params),
            "params": self._keep(params),
            "params_per_part": params.shape[1],
            "context_start": place.context_start,
            "context_per_part": place.context.shape[1],
            "owns_context": place.owns_context and place.context.size > 0,
            "memory_per_part": (len(place.newborn) - MEMORY) // len(params),
            "newborn": self._keep(newborn),
            "blocks_start": place.blocks_start // WIDTH,
            "rows": len(place.newborn),
            "table": self._keep(hazards.table),
            "table_length": len(hazards.table),
            "limit": hazards.limit,
            "scale": hazards.scale,
            "offset": hazards.offset,
            "minimum": hazards.minimum,
            "initial": self.model.initial[r] / sum(self.model.initial),
            "arrivals": self._keep(np.ascontiguousarray(self.model.transition_matrix[:, r])),
            "log_densities": self._keep(aligned_zeros(self._blocks * WIDTH)),
            "moments": self._keep(aligned_zeros((self._blocks + 1) * self.channels * 2 * WIDTH)),
        }

    def _keep(self, array: NDArray[Any]) -> int:
        self._arrays.append(array)
        return address_of(array)


def _records(dtype: np.dtype[np.void], rows: list[dict[str, float]]) -> NDArray[np.void]:
    return np.array([tuple(row.get(name, 0) for name in dtype.names or ()) for row in rows], dtype)


def _counters(state: Array) -> NDArray[np.void]:
    return state[: Stream.dtype.itemsize // WORD].view(Stream.dtype)


def _context_of(state: Array, place: _Place) -> Array:
    return state[place.context_start :][: place.context.size].reshape(place.context.shape)
