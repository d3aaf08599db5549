"""Carry a belief from one model over to another."""

import dataclasses

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.emissions import Emission
from streamhsmm.filter import policy, recent, reviewing
from streamhsmm.filter.belief import Belief, new_context, newborn_rows, prior_belief
from streamhsmm.filter.layout import AGE, HAZARD, ORIGIN, STATS, WEIGHT
from streamhsmm.model import Model
from streamhsmm.model.chain import ChainState


def same_layout(old: Model, new: Model) -> bool:
    """Whether a state means the same under both models, word for word, but for its hazards."""
    before, after = old.chain.states, new.chain.states
    return (
        (old.names, old.transform, old.start) == (new.names, new.transform, new.start)
        and [state.path for state in before] == [state.path for state in after]
        and _context_owners(before) == _context_owners(after)
        and all(_same_stats(a.emission, b.emission) for a, b in zip(before, after, strict=True))
    )


def hand_over(belief: Belief, old: Model, new: Model, slots: int) -> Belief:
    """Match regimes by name, and keep their weights and ages.

    Statistics are kept where the family is the same, and otherwise start from the new prior. The
    weight of a regime that has gone is shared evenly among the new model's, with its ages. So
    the next observations settle the regime without needing a renewal, or raising an alarm.
    """
    if belief.index == 0:
        return prior_belief(new, slots, new.start)
    heirs = [_heirs(state, old, new) for state in old.chain.states]
    renamed = np.array([new.names.index(name) if name in new.names else -1 for name in old.names])
    comparable = old.transform == new.transform

    hypotheses, contexts, seen = [], [], belief.seen
    for s, state in enumerate(new.chain.states):
        parts = []
        for before, rows, among in zip(old.chain.states, belief.hypotheses, heirs, strict=True):
            if s in among:
                named_alike = old.names[before.regime] == new.names[state.regime]
                kept = comparable and named_alike and _same_stats(before.emission, state.emission)
                parts.append(rows.copy() if kept else _with_prior(rows, state.emission))
                parts[-1][WEIGHT] /= len(among)
        if not parts:  # a new regime has no weight, yet must fill as many slots
            parts.append(_with_prior(belief.hypotheses[0], state.emission))
            parts[0][WEIGHT] = 0
        rows = _combine(np.hstack(parts), min(belief.filled, slots))
        origins = renamed[rows[ORIGIN].astype(int)]
        rows[ORIGIN] = np.where(origins < 0, state.regime, origins)
        if not state.emission.looks_ahead:  # those set their own
            rows[HAZARD] = state.duration.hazards.at(rows[AGE])
        hypotheses.append(rows)

        context = _context_for(state, belief, old, new) if comparable else None
        if context is None and state.emission.warm_up:
            seen = 0  # the lags must fill again
        contexts.append(new_context(state.emission) if context is None else context)
    last = (
        belief.last if belief.last.size == np.prod(new.shape) else np.full(new.shape or 1, np.nan)
    )
    sections = dict(belief.sections)
    if not same_layout(old, new):
        sections.pop(reviewing.SECTION, None)
    if not comparable:
        sections.pop(recent.SECTION, None)
    if policy.SECTION in sections:  # a held alarm calls a regime that has gone by the likeliest
        likeliest = new.chain.states[np.argmax([rows[WEIGHT].sum() for rows in hypotheses])].regime
        regimes = np.where(renamed < 0, likeliest, renamed)
        sections[policy.SECTION] = policy.renamed(sections[policy.SECTION], regimes)
    return dataclasses.replace(
        belief, seen=seen, last=last, hypotheses=hypotheses, contexts=contexts, sections=sections
    )


def _heirs(state: ChainState, old: Model, new: Model) -> list[int]:
    """The new states with the same neighbours, or else the same regime, or else all of them."""
    name, path = old.names[state.regime], [old.names[r] for r in state.path]
    states = list(enumerate(new.chain.states))
    namesakes = [(s, heir) for s, heir in states if new.names[heir.regime] == name]
    twins = [(s, heir) for s, heir in namesakes if [new.names[r] for r in heir.path] == path]
    return [s for s, _ in twins or namesakes or states]


def _context_owners(states: tuple[ChainState, ...]) -> list[int]:
    keys = [state.emission.context_key for state in states if new_context(state.emission).size]
    return [keys.index(key) for key in keys]


def _same_stats(old: Emission, new: Emission) -> bool:
    return (
        type(old) is type(new)
        and np.shape(old.prior()) == np.shape(new.prior())
        and np.shape(old.context()) == np.shape(new.context())
    )


def _context_for(state: ChainState, belief: Belief, old: Model, new: Model) -> Array | None:
    """The context of the regime of the same name, or else of any with the same layout."""
    found = None
    for before, context in zip(old.chain.states, belief.contexts, strict=True):
        named_alike = old.names[before.regime] == new.names[state.regime]
        if (found is None or named_alike) and _same_stats(before.emission, state.emission):
            found = context
    return found


def _with_prior(rows: Array, emission: Emission) -> Array:
    fresh = np.repeat(newborn_rows(emission)[:, None], rows.shape[1], axis=1)
    fresh[:STATS] = rows[:STATS]
    return fresh


def _combine(rows: Array, count: int) -> Array:
    """Keep the `count` heaviest ages, and give each the weight of the hypotheses nearest to it."""
    if rows.shape[1] == count:
        return rows
    rows = rows[:, np.argsort(-rows[WEIGHT], kind="stable")]
    _, heaviest_of_each_age = np.unique(rows[AGE], return_index=True)
    kept = rows[:, np.sort(heaviest_of_each_age)[:count]]
    kept = kept[:, np.argsort(kept[AGE])]
    nearest = np.searchsorted(np.sqrt(kept[AGE, :-1] * kept[AGE, 1:]), rows[AGE])
    kept[WEIGHT] = np.bincount(nearest, rows[WEIGHT], count)
    return kept
