"""Carry a belief from one model over to another."""

import numpy as np

from streamhsmm.compiled.pointers import Array
from streamhsmm.emissions import Emission
from streamhsmm.filter.belief import Belief, new_context, newborn_rows
from streamhsmm.filter.layout import AGE, MEMORY, ORIGIN, WEIGHT
from streamhsmm.model import Model


def same_layout(old: Model, new: Model) -> bool:
    """Whether a state means the same under both models, word for word, but for its hazards."""
    return (
        old.names == new.names
        and _context_owners(old) == _context_owners(new)
        and all(
            _same_memory(a.emission, b.emission)
            for a, b in zip(old.regimes, new.regimes, strict=True)
        )
    )


def hand_over(belief: Belief, old: Model, new: Model) -> Belief:
    """Match regimes by name, and keep their weights and ages.

    Memory is kept where the family is the same, and otherwise starts from the new prior. The
    weight of a regime that has gone is shared evenly among the new model's, with its ages. So
    the next observations settle the regime without needing a renewal, or raising an alarm.
    """
    held = dict(zip(old.names, belief.hypotheses, strict=True))
    orphans = [rows[:MEMORY].copy() for name, rows in held.items() if name not in new.names]
    for rows in orphans:
        rows[WEIGHT] /= len(new.names)
    renamed = np.array([new.names.index(name) if name in new.names else -1 for name in old.names])

    hypotheses, contexts, seen = [], [], belief.seen
    for r, regime in enumerate(new.regimes):
        parts = [_with_prior(rows, regime.emission) for rows in orphans]
        if regime.name in held:
            rows, before = held[regime.name], old.regimes[old.names.index(regime.name)].emission
            kept = _same_memory(before, regime.emission)
            parts.append(rows if kept else _with_prior(rows[:MEMORY], regime.emission))
        else:  # a new regime has no weight but the orphans', yet must fill as many slots
            parts.append(_with_prior(belief.hypotheses[0][:MEMORY], regime.emission))
            parts[-1][WEIGHT] = 0
        rows = _combine(np.hstack(parts), belief.filled)
        origins = renamed[rows[ORIGIN].astype(int)]
        rows[ORIGIN] = np.where(origins < 0, r, origins)
        hypotheses.append(rows)

        context = _matching_context(belief, old, regime.name, regime.emission)
        if context is None and regime.emission.lead_in:
            seen = 0  # the lags must fill again
        contexts.append(new_context(regime.emission) if context is None else context)
    return Belief(belief.index, seen, belief.anchor, hypotheses, contexts)


def _context_owners(model: Model) -> list[int]:
    keys = [regime.emission.context_key for regime in model.regimes]
    sizes = [new_context(regime.emission).size for regime in model.regimes]
    return [keys.index(key) for key, size in zip(keys, sizes, strict=True) if size]


def _same_memory(old: Emission, new: Emission) -> bool:
    return (
        type(old) is type(new)
        and np.shape(old.prior()) == np.shape(new.prior())
        and np.shape(old.context()) == np.shape(new.context())
    )


def _matching_context(belief: Belief, old: Model, name: str, emission: Emission) -> Array | None:
    """The context of the regime of this name, or else of any with the same layout."""
    candidates = sorted(
        zip(old.regimes, belief.contexts, strict=True), key=lambda c: c[0].name != name
    )
    return next((c for regime, c in candidates if _same_memory(regime.emission, emission)), None)


def _with_prior(rows: Array, emission: Emission) -> Array:
    fresh = np.repeat(newborn_rows(emission)[:, None], rows.shape[1], axis=1)
    fresh[:MEMORY] = rows
    return fresh


def _combine(rows: Array, count: int) -> Array:
    """Keep the `count` heaviest ages, and give each the weight of the hypotheses nearest to it."""
    if rows.shape[1] == count:
        return rows.copy()
    rows = rows[:, np.argsort(-rows[WEIGHT], kind="stable")]
    _, heaviest_of_each_age = np.unique(rows[AGE], return_index=True)
    kept = rows[:, np.sort(heaviest_of_each_age)[:count]]
    kept = kept[:, np.argsort(kept[AGE])]
    nearest = np.searchsorted(np.sqrt(kept[AGE, :-1] * kept[AGE, 1:]), rows[AGE])
    kept[WEIGHT] = np.bincount(nearest, rows[WEIGHT], count)
    return kept
