"""The engine of `learn=True`, whose every stream has regimes of its own."""

import dataclasses
import functools
import struct
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from streamhsmm.arrays import Array, Integers
from streamhsmm.checks import frames
from streamhsmm.compiled.jit import precompile
from streamhsmm.compiled.pointers import WORD, address_of
from streamhsmm.detector import dating, predictions
from streamhsmm.detector.engine import DetectorEngine, News, Stepper
from streamhsmm.detector.results import Rosters, Step, Trace
from streamhsmm.detector.stages import Outcome
from streamhsmm.filter import policy
from streamhsmm.filter.belief import Belief, prior_belief
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.layout import (
    AGE,
    HAZARD,
    ORIGIN,
    REPORT_WORDS,
    STATS,
    STREAM_WORDS,
    WEIGHT,
    Plan,
    Report,
    Stream,
)
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model
from streamhsmm.model.regime import Regime
from streamhsmm.regimes import forward, models, revision, starting, summary
from streamhsmm.regimes.layout import RECENT
from streamhsmm.regimes.names import Names
from streamhsmm.regimes.state import SECTION, Learned, plan_learner, sizes_for

_PROBABLE = 0.05  # lighter candidates count as the present regime in predictions


def engine_for(model: Model, settings: Settings, lags: int = 0) -> DetectorEngine:
    return LiveEngine(model, settings, lags) if settings.learn else DetectorEngine(model, settings)


class LiveEngine(DetectorEngine):
    """`model` is only what a new stream starts from. A belief has no hypotheses of its own: they
    are in its section, with all that it has learned."""

    def __init__(self, model: Model, settings: Settings, lags: int = 0) -> None:
        self.sizes = sizes_for(model, settings, lags or starting.lags_for(model))
        self.names = Names(model.names[r] for r in starting.regimes_in(model))
        super().__init__(model, settings)

    @property
    def kernel(self) -> Callable[[int], int]:
        return forward.run

    def new_state(self, belief: Belief | None = None) -> Array:
        return super().new_state(belief or Belief(0, 0, 0, np.full(self.channels, np.nan), [], []))

    def read(self, state: Array) -> Belief:
        belief, identities = super().read(state), self._learned(state).entries["identity"]
        belief.lags, belief.names = self.sizes.lags, self.names.given_among(identities.tolist())
        return belief

    def write(self, belief: Belief, state: Array) -> None:
        self.names.add(belief.names)
        super().write(belief, state)
        state[:STREAM_WORDS].view(Stream.dtype)["filled"] = self._learned(state).head["filled"]

    def holds(self, model: Model, settings: Settings, belief: Belief) -> bool:
        alike = settings.learn and model.transform == self.model.transform
        return alike and sizes_for(model, settings, belief.lags) == self.sizes

    def take_over(self, state: Array, old: DetectorEngine) -> Belief:
        """What was learned is kept, unless this engine was given another model to start from."""
        belief = old.read(state)
        if not (isinstance(old, LiveEngine) and belief.seen):
            learned = starting.start_from(self.model, self.sizes)
        elif old.model != self.model:
            learned = starting.start_from(self.model, self.sizes, old._learned(state))
        elif old.sizes == self.sizes:
            return belief
        else:
            model = old.model_in(state, self.sizes.capacity)
            learned = starting.start_again(model, self.sizes, old._learned(state))
        sections = belief.sections | {SECTION: learned.section}
        sections.pop(policy.SECTION, None)
        last = belief.last if old.has_seen(state) else np.full(self.channels, np.nan)
        return Belief(belief.index, 0, belief.index, last, [], [], sections, names=belief.names)

    def read_labels(self, labels: Any, count: int, state: Array) -> Integers | None:
        if labels is not None:
            self.names.keep_only(self._learned(state).entries["identity"].tolist())
        return self.names.read_labels(labels, count)

    def trace(
        self,
        outcome: Outcome,
        keys: Sequence[Hashable] | None = None,
        source: frames.Source | None = None,
    ) -> Trace:
        reports, alarms, found = outcome
        identities, alarms = reports["identities"], alarms.copy()
        is_new = np.ones(len(reports), bool)
        is_new[1:] = (identities[1:] != identities[:-1]).any(axis=1)
        rosters, ends = identities[is_new], ("from_regime", "to_regime")
        seen = np.unique(np.concatenate([rosters.ravel(), *(alarms[end] for end in ends)]))
        names = self.names.in_order(seen.tolist())
        place = {identity: place for place, identity in enumerate(names)}
        places = np.array([place.get(identity, -1) for identity in seen.tolist()], np.int32)
        for end in ends:
            alarms[end] = places[seen.searchsorted(alarms[end])]
        known = Rosters(places[seen.searchsorted(rosters)], is_new.cumsum() - 1)
        return Trace(reports, alarms, tuple(names.values()), keys, source, found, known)

    def stepper(self, address: Integers) -> Stepper:
        """Every step is told, since its regimes may not be the last one's."""
        stepper = super().stepper(address)
        told, report, severity = stepper.told, stepper.report, stepper.severity
        size = self.sizes.capacity
        layout, data = struct.Struct(f"3q2d{size * WORD}x{size * WORD}s2d"), report.view("u1").data
        probs, is_vector = report["regime_probs"][0], bool(self.model.shape)
        means, variances = report["forecast_mean"], report["forecast_variance"]

        @functools.lru_cache(maxsize=1)
        def roster(identities: bytes) -> tuple[dict[int, str], tuple[str, ...], Integers]:
            by_slot = self._names_by_slot(np.frombuffer(identities))
            return by_slot, tuple(by_slot.values()), np.array(list(by_slot))

        def tell(news: News, key: Hashable) -> Step:
            if news:
                return told(news, key)
            index, slot, age, change, score, identities, mean, variance = layout.unpack_from(data)
            if is_vector:
                mean, variance = means[0].copy(), variances[0].copy()
            by_slot, names, slots = roster(identities)
            found = index, by_slot[slot], probs[slots], age, change, score, mean, variance
            return Step(*found, None, None, None, severity.item(), names)

        stepper.told = tell
        return stepper

    def forecast(self, state: Array) -> Array:
        habits = self._learned(state).habits
        moments = np.array([habits["forecast_mean"], habits["forecast_variance"]])
        return moments.reshape(2, *self.model.shape)

    def model_in(self, state: Array, most: int | None = None) -> Model:
        """With `most`, only so many regimes: those that have had the most observations."""
        learned = self._learned(state)
        names = self._names_by_slot(learned.entries["identity"])
        kept = sorted(names, key=lambda slot: -learned.entries["steps"][slot])[:most]
        names = {slot: name for slot, name in names.items() if slot in kept}
        return models.model_of(learned, names, self.model.transform)

    def summary(self, state: Array) -> summary.Regimes:
        learned = self._learned(state)
        return summary.summarise(learned, self._names_by_slot(learned.entries["identity"]))

    def run_lengths(self, state: Array) -> predictions.RunLengths:
        learned = self._learned(state)
        hypotheses = [learned.hypotheses(slot) for slot in [None, *learned.slots]]
        return predictions.run_length_posterior(Belief(0, 0, 0, state[:0], hypotheses, []))

    def as_ordinary(self, state: Array, with_lags: bool = False) -> tuple[Model, Belief]:
        """The learned model, with a probable candidate as one more regime, and a belief in it."""
        learned, model = self._learned(state), self.model_in(state)
        slots = list(self._names_by_slot(learned.entries["identity"]))
        hypotheses = [learned.hypotheses(slot)[:STATS] for slot in slots]
        candidates = learned.hypotheses(None)
        if candidates[WEIGHT].sum() > _PROBABLE:
            moments = candidates[STATS:, candidates[WEIGHT].argmax()]
            model = _with_regime(model, models.new_regime(learned, moments))
            hypotheses.append(candidates[:STATS])
        total = sum(rows[WEIGHT].sum() for rows in hypotheses)
        for r, rows in enumerate(hypotheses):
            rows[WEIGHT] /= total
            rows[HAZARD], rows[ORIGIN] = model.regimes[r].duration.hazards.at(rows[AGE]), r
        belief, own = prior_belief(model, self.settings.slots, 1.0), super().read(state)
        sections = {n: s for n, s in own.sections.items() if n not in (SECTION, policy.SECTION)}
        if not own.seen:
            return model, belief
        if with_lags and (lags := model.chain.warm_up):
            engine = Engine(dataclasses.replace(model, transform=None), Settings(2))
            filled, ring = engine.new_state(), learned.parts["values"]
            engine.run(
                np.array([address_of(filled)]), ring[np.arange(-lags, 0) + own.seen % RECENT]
            )
            belief = engine.read(filled)
        seen = max(own.seen, model.chain.warm_up)
        counters = own.index, seen, own.anchor
        return model, Belief(*counters, own.last, hypotheses, belief.contexts, sections)

    def _learned(self, state: Array) -> Learned:
        return Learned(self.sizes, self._section_of(state, SECTION))

    def _names_by_slot(self, identities: Array) -> dict[int, str]:
        listed = identities.tolist()
        return {listed.index(n): name for n, name in self.names.in_order(listed).items()}

    def _report_dtype(self) -> np.dtype[np.void]:
        each, shape = (self.sizes.capacity,), self.model.shape
        rest = {"regime_probs": each, "identities": each, "forecast_mean": shape}
        rest["forecast_variance"] = shape
        return np.dtype([*Report.dtype.descr, *((name, "f8", n) for name, n in rest.items())])

    def _new_sections(self) -> dict[str, Array]:
        self._review, self._verifies = None, False
        learned = starting.start_from(self.model, self.sizes)
        return {SECTION: learned.section} | super()._new_sections()

    def _lay_out_regimes(self, start: int) -> int:
        return start

    def _plan(self) -> int:
        precompile(forward.run, meanwhile=revision.callback)
        start, revise = self._section_starts[SECTION], revision.callback().address
        learner, regimes = plan_learner(self.sizes, start, revise, self._pinned)
        own = {"regimes": regimes, "warm_up": 0, "waits": False, "slots": self.sizes.run_lengths}
        return self._pinned.records(Plan, [self._plan_fields() | own | {"learner": learner}])

    def _renew_latest(self, belief: Belief, state: Array) -> None:
        """A skipped observation must not repeat a report of regimes that the stream lacks."""
        latest, learned = self._section_of(state, dating.LATEST), self._learned(state)
        probs, identities = latest[REPORT_WORDS:][: 2 * self.sizes.capacity].reshape(2, -1)
        is_sound = latest[1] in learned.slots and 1 <= latest[2] <= 2**53
        if not (is_sound and np.array_equal(identities, learned.entries["identity"])):
            probs[:] = learned.parts["hypotheses"][:, :, WEIGHT].sum(axis=(1, 2))
            identities[:], latest[1:3] = learned.entries["identity"], (learned.head["slot"], 1)
            latest[-2 * self.channels :] = self.forecast(state).ravel()


def _with_regime(model: Model, regime: Regime) -> Model:
    """One more regime, which no other enters."""
    transitions = [*((*row, 0.0) for row in model.transitions), (*model.initial, 0.0)]
    return dataclasses.replace(
        model,
        regimes=(*model.regimes, regime),
        transitions=tuple(transitions),
        initial=(*model.initial, 0.0),
    )
