"""Lay a model out for the kernels, and run them over streams' states."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array, Integers
from streamhsmm.changes.plan import new_state as new_review
from streamhsmm.compiled import callbacks, cores
from streamhsmm.compiled.jit import bound_to, compile_kernel
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import WORD, Pinned, address_of, aligned_zeros, array_at
from streamhsmm.emissions.helpers.contrast import Contrast
from streamhsmm.filter import forward, policy, recent, reporting, reviewing, sharing
from streamhsmm.filter.belief import Belief, new_context, newborn_rows, prior_belief
from streamhsmm.filter.binding import bind
from streamhsmm.filter.layout import (
    AGE,
    HAZARD,
    STATS,
    STREAM_WORDS,
    USUAL_BLOCKS,
    AlarmReport,
    Batch,
    Plan,
    Policy,
    RegimePlan,
    Report,
    Stream,
)
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model
from streamhsmm.model.chain import ChainState

MAX_STATE_BYTES = 1 << 30


class Results(NamedTuple):
    reports: NDArray[np.void]
    alarms: NDArray[np.void]


class _Place(NamedTuple):
    """Where a regime's numbers lie in a state, and what they start as."""

    context_start: int
    context: Array
    owns_context: bool
    blocks_start: int
    newborn: Array


class Engine:
    """A model ready to run. It holds no stream's state, but working space: one thread at a time.

    `start` replaces the model's own, for a history that is known to start a segment, or not to.
    Without `reviews`, a default model's every renewal is an alarm, as any other model's is, and no
    alarm is held against the recent values.
    """

    def __init__(
        self, model: Model, settings: Settings, start: float | None = None, reviews: bool = True
    ) -> None:
        self.model, self.settings = model, settings
        self.start = model.start if start is None else start
        self.channels = math.prod(model.shape)
        self.blocks = whole_blocks(settings.slots) // WIDTH
        self.report_dtype = self._report_dtype()
        self.calls_python = any(state.emission.calls_python for state in model.chain.states)
        self._is_usual = (self.channels, self.blocks) == (1, USUAL_BLOCKS) and not self.calls_python
        self._pinned = Pinned()
        self._newborns: list[Array] = []
        self._review = reviewing.sizes_for(model) if reviews else None
        self._verifies = reviews and recent.is_kept_for(model)
        self._sections = self._new_sections()
        self._lay_out()
        self.plan = self._plan()
        self._twins: list[Engine] = []

    @property
    def kernel(self) -> Callable[[int], int]:
        """The function that filters a `Batch`."""
        regimes = len(self.model.chain.states)
        has_its_own = self._is_usual and regimes == len(self.model.names) <= 2
        return forward.kernel_for(regimes if has_its_own else None)

    def new_state(self, belief: Belief | None = None) -> Array:
        state = aligned_zeros(self.state_words)
        self.write(belief or prior_belief(self.model, self.settings.slots, self.start), state)
        return state

    def run(self, addresses: Integers, xs: Array, labels: Integers | None = None) -> Results:
        """Filter checked observations, given the address of each one's state or of the only one."""
        batch, results = self.batch(addresses, xs, labels)
        if len(addresses) >= sharing.LEAST_GROUPED and not self.calls_python:
            return Results(results.reports, self._run_shared(batch, addresses, results.alarms))
        with self._undone_on_failure(addresses):
            raised = bound_to(self.kernel, batch)()
        return Results(results.reports, results.alarms[:raised].copy())

    def batch(
        self, addresses: Integers, xs: Array, labels: Integers | None = None
    ) -> tuple[NDArray[np.void], Results]:
        """The kernel's argument, and the arrays that it will fill."""
        # Room for an alarm at every step costs nothing until it is touched.
        results = Results(
            np.empty(len(xs), self.report_dtype), np.empty(len(xs), AlarmReport.dtype)
        )
        streams = address_of(addresses), len(addresses) > 1
        inputs = address_of(xs), 0 if labels is None else address_of(labels)
        return np.array(
            [(self.plan, *streams, *inputs, *map(address_of, results), len(xs), 0)], Batch.dtype
        ), results

    def forecast(self, state: Array) -> Array:
        """The next observation's mean and variance."""
        moments = np.empty((2, *self.model.shape))
        compile_kernel(reporting.run_forecast)(self.plan, address_of(state), address_of(moments))
        callbacks.raise_failure()
        return moments

    def newborns(self, state: Array) -> tuple[Array, list[Array]]:
        """For each regime, P(the next observation starts a segment of it), and its rows."""
        self.forecast(state)
        return self._regimes["entering"].copy(), [rows[::WIDTH].copy() for rows in self._newborns]

    def read(self, state: Array) -> Belief:
        index, filled, seen, anchor = _counters(state).item()
        block, lane = np.divmod(np.arange(filled), WIDTH)
        hypotheses = [self.blocks_of(state, s)[block, :, lane].T for s in range(len(self._places))]
        contexts = [_context_of(state, place).copy() for place in self._places]
        last = state[STREAM_WORDS : STREAM_WORDS + self.channels].copy()
        sections = {name: self._section_of(state, name).copy() for name in self._sections}
        return Belief(index, seen, anchor, last, hypotheses, contexts, sections)

    def write(self, belief: Belief, state: Array) -> None:
        """Set a state, which must be all zeros, to a belief. Unknown sections are left out."""
        _counters(state)[0] = belief.index, belief.filled, belief.seen, belief.anchor
        state[STREAM_WORDS : STREAM_WORDS + self.channels] = belief.last
        block, lane = np.divmod(np.arange(belief.filled), WIDTH)
        for s, place in enumerate(self._places):
            self.blocks_of(state, s)[block, :, lane] = belief.hypotheses[s].T
            if place.owns_context:
                _context_of(state, place)[:] = belief.contexts[s]
        for name, fresh in self._sections.items():
            kept = belief.sections.get(name, fresh)
            self._section_of(state, name)[:] = kept if len(kept) == len(fresh) else fresh

    def refresh_hazards(self, states: Array) -> None:
        """Give the hypotheses of a row of states this model's hazards."""
        for s, state in enumerate(self.model.chain.states):
            if not state.emission.looks_ahead:
                blocks = self.blocks_of(states, s)
                ages = np.maximum(blocks[..., AGE, :], 1)  # a slot never used has age 0
                blocks[..., HAZARD, :] = state.duration.hazards.at(ages)

    def has_seen(self, state: Array) -> bool:
        return not np.isnan(state[STREAM_WORDS : STREAM_WORDS + self.channels]).all()

    def blocks_of(self, states: Array, s: int) -> Array:
        """A view of one regime's hypotheses as (..., block, row, lane)."""
        place = self._places[s]
        shape = self.blocks, len(place.newborn), WIDTH
        words = states[..., place.blocks_start : place.blocks_start + math.prod(shape)]
        return words.reshape(*states.shape[:-1], *shape)

    def _run_shared(
        self, batch: NDArray[np.void], addresses: Integers, alarms: NDArray[np.void]
    ) -> NDArray[np.void]:
        """Filter many streams, on every core that is allowed. Returns the alarms, in order."""
        shares = sharing.shares(addresses, self.state_words * WORD, cores.allowed())
        self._twins += [self._twin() for _ in range(len(shares) - 1 - len(self._twins))]
        engines, batches = [self, *self._twins][: len(shares)], batch.repeat(len(shares))
        batches["plan"], batches["count"] = [e.plan for e in engines], list(map(len, shares))
        rooms = np.split(alarms, batches["count"].cumsum()[:-1])
        batches["order"], batches["alarms"] = (list(map(address_of, a)) for a in (shares, rooms))
        counts = cores.side_by_side(
            [bound_to(self.kernel, batches[n:]) for n in range(len(shares))]
        )
        raised = np.concatenate([room[:count] for room, count in zip(rooms, counts, strict=True)])
        return raised[raised["position"].argsort()]

    def _twin(self) -> "Engine":
        """The same engine with working space of its own, for another thread."""
        twin = copy.copy(self)
        twin._pinned, twin._newborns, twin._twins = Pinned(), [], []
        twin.plan = twin._plan()
        return twin

    @contextmanager
    def _undone_on_failure(self, addresses: Integers) -> Iterator[None]:
        """If a user's function raises inside a kernel, put the states back and raise it here."""
        touched = set(addresses.tolist()) if self.calls_python else ()
        before = {address: array_at(address, self.state_words).copy() for address in touched}
        yield
        try:
            callbacks.raise_failure()
        except BaseException:
            for address, state in before.items():
                array_at(address, self.state_words)[:] = state
            raise

    def _report_dtype(self) -> np.dtype[np.void]:
        return np.dtype(
            [
                *Report.dtype.descr,
                ("regime_probs", "f8", (len(self.model.regimes),)),
                ("forecast_mean", "f8", self.model.shape),
                ("forecast_variance", "f8", self.model.shape),
            ]
        )

    def _new_sections(self) -> dict[str, Array]:
        """What each stage in use keeps of a stream, as it is before the first observation."""
        sections = {}
        if self._review:
            sections[reviewing.SECTION] = new_review(self._review)
        if self._verifies:
            sections[recent.SECTION] = recent.new_section(self.channels)
        if not self.settings.tells_all:
            sections[policy.SECTION] = np.zeros(policy.WORDS)
        return sections

    def _section_of(self, state: Array, name: str) -> Array:
        return state[self._section_starts[name] :][: len(self._sections[name])]

    def _lay_out(self) -> None:
        self._places: list[_Place] = []
        end = self._lay_out_regimes(whole_blocks(STREAM_WORDS + self.channels))
        self._section_starts: dict[str, int] = {}
        for name, fresh in self._sections.items():
            self._section_starts[name] = end
            end += whole_blocks(len(fresh))
        if end * WORD > MAX_STATE_BYTES:
            raise ValueError(
                f"max_run_lengths={self.settings.slots} needs {end * WORD >> 20} MB for each "
                f"series with this model, and the limit is {MAX_STATE_BYTES >> 20} MB"
            )
        self.state_words = end

    def _lay_out_regimes(self, end: int) -> int:
        """Place their contexts and hypotheses from this word on. Returns the next free one."""
        contexts: dict[Hashable, int] = {}
        for emission in (state.emission for state in self.model.chain.states):
            context, newborn = new_context(emission), newborn_rows(emission)
            if owns := emission.context_key not in contexts:
                contexts[emission.context_key] = end
                end += whole_blocks(context.size)
            self._places.append(_Place(contexts[emission.context_key], context, owns, end, newborn))
            end += self.blocks * len(newborn) * WIDTH
        return end

    def _plan(self) -> int:
        pin, states = self._pinned, self.model.chain.states
        plan = self._plan_fields()
        if self._review:  # first, since the regimes' families are compiled meanwhile
            place, threshold = self._places[0].context_start, self.settings.threshold
            plan |= reviewing.plan_fields(self.model, self._review, threshold, place, pin)
            plan["review_start"] = self._section_starts[reviewing.SECTION]
        self._regimes = RegimePlan.array([self._regime_plan(*pair) for pair in enumerate(states)])
        plan["regimes"] = pin(self._regimes)
        if self._verifies:
            plan |= recent.plan_fields(self.model, pin)
            plan["recent_start"] = self._section_starts[recent.SECTION]
        if self.model.is_coupled:
            from streamhsmm.filter import coupling

            plan |= coupling.plan_fields(self.model, self.blocks, pin)
        return pin.records(Plan, [plan])

    def _plan_fields(self) -> dict[str, float]:
        pin, states = self._pinned, self.model.chain.states
        return {
            "count": len(states),
            "labels": len(self.model.regimes),
            "slots": self.settings.slots,
            "drops": self.settings.pruning == "drop",
            "threshold": self.settings.threshold,
            "channels": self.channels,
            "takes_differences": self.model.transform == "difference",
            "takes_log_returns": self.model.transform == "log_return",
            "warm_up": self.model.chain.warm_up,
            "waits": self.start == 1 and all(state.emission.waits for state in states),
            "policy": pin.records(Policy, [self._policy()]),
            "policy_start": self._section_starts.get(policy.SECTION, 0),
            "gap": pin(np.full(self.channels, np.nan)),
            "x": pin(np.zeros(self.channels)),
            "raw": pin(np.zeros(self.channels)),
            "contrast": pin.records(Contrast, [{}]),
        }

    def _policy(self) -> dict[str, float]:
        return {
            "min_change": self.settings.min_change,
            "direction": {"up": 1, "down": -1, None: 0}[self.settings.direction],
            "min_duration": self.settings.min_duration,
            "transformed": self.model.transform is not None,
            "channels": self.channels,
            "callback": 0 if self.settings.tells_all else policy.callback().address,
            "moments_start": self.report_dtype.itemsize // WORD - 2 * self.channels,
        }

    def _regime_plan(self, s: int, state: ChainState) -> dict[str, float]:
        pin, chain, place, hazards = (
            self._pinned,
            self.model.chain,
            self._places[s],
            state.duration.hazards,
        )
        params = np.atleast_2d(np.asarray(state.emission.params()))
        newborn = aligned_zeros(len(place.newborn) * WIDTH)
        newborn[:] = place.newborn.repeat(WIDTH)
        self._newborns.append(newborn)
        return {
            "label": state.regime,
            "callback": bind(type(state.emission), self._is_usual).address,
            "parts": len(params),
            "params": state.emission.pinned_params(pin),
            "params_per_part": params.shape[1],
            "context_start": place.context_start,
            "context_per_part": place.context.shape[1],
            "owns_context": place.owns_context and place.context.size > 0,
            "stats_per_part": (len(place.newborn) - STATS) // len(params),
            "newborn": pin(newborn),
            "blocks_start": place.blocks_start // WIDTH,
            "rows": len(place.newborn),
            "table": pin(hazards.table),
            "table_length": len(hazards.table),
            "limit": hazards.limit,
            "scale": hazards.scale,
            "offset": hazards.offset,
            "minimum": hazards.minimum,
            "initial": self.start * chain.initial[s],
            "final": chain.final[s],
            "arrivals": pin(chain.transitions[:, s] * (1 - chain.final)),
            "log_densities": pin(aligned_zeros(self.blocks * WIDTH)),
            "moments": pin(aligned_zeros((self.blocks + 1) * self.channels * 2 * WIDTH)),
        }


def whole_blocks(words: int) -> int:
    """Round up to a multiple of `WIDTH`."""
    return -(-words // WIDTH) * WIDTH


def _counters(state: Array) -> NDArray[np.void]:
    return state[:STREAM_WORDS].view(Stream.dtype)


def _context_of(state: Array, place: _Place) -> Array:
    return state[place.context_start :][: place.context.size].reshape(place.context.shape)
