"""Whether a belief from outside is one that the filter could have come to, and can go on from."""

from collections.abc import Callable

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.changes import plan
from streamhsmm.checks.fields import LARGEST
from streamhsmm.clock import layout as calendar
from streamhsmm.clock import marks, ticks
from streamhsmm.compiled.pointers import aligned_zeros
from streamhsmm.detector import dating
from streamhsmm.filter import policy, recent, reviewing
from streamhsmm.filter.belief import Belief
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.layout import AGE, HAZARD, ORIGIN, STATS, WEIGHT
from streamhsmm.filter.settings import Settings
from streamhsmm.incidents import layout as incidents
from streamhsmm.model import Model
from streamhsmm.regimes import state as learned
from streamhsmm.regimes.layout import NAMED
from streamhsmm.regimes.names import identity_of


def check_belief(belief: Belief, model: Model, settings: Settings) -> None:
    """Raise a `ValueError` unless each number is in its range. Kernels check no bounds."""
    if belief.filled > settings.slots or max(belief.anchor, belief.seen) > belief.index:
        raise ValueError("its counters disagree")
    if any(abs(value) > LARGEST for value in belief.last.tolist()):
        raise ValueError("its last value is too large")
    if belief.filled:
        _check_hypotheses(belief, model)
    if settings.learn:
        _check_learned(belief, model, settings)
    regimes = 2 * NAMED if settings.learn else len(model.regimes)
    held, sizes = belief.sections.get(policy.SECTION), (regimes, belief.last.size)
    if held is not None and not policy.is_possible(held, belief.index, *sizes):
        raise ValueError("the alarm that it holds back is impossible")
    review, places = belief.sections.get(reviewing.SECTION), reviewing.sizes_for(model)
    if review is not None and not (places and plan.is_possible(review, places, len(model.regimes))):
        raise ValueError("what it remembers of the stream's changes is impossible")
    _check_stages(belief.sections, belief.last.size)
    states = zip(
        () if settings.learn else model.chain.states,
        belief.hypotheses,
        belief.contexts,
        strict=True,
    )
    with np.errstate(all="ignore"):
        for state, rows, context in states:
            stats = rows[STATS:].compress(rows[WEIGHT] > 0, axis=1)  # the others are never read
            parts = len(np.atleast_2d(state.emission.params())) if model.shape else 1
            stats = stats.reshape(parts, len(stats) // parts, stats.shape[1])
            if not all(map(state.emission.is_possible, context.reshape(parts, -1), stats)):
                name = model.names[state.regime]
                raise ValueError(f"the statistics of the regime {name!r} are impossible")


def check_forecast(engine: Engine, state: Array) -> None:
    """Raise a `ValueError` unless a copy of `state` gives a forecast, which reads nearly all of it.

    This needs to know nothing of a family, and finds numbers that are only wrong together. It
    weighs no value, since a real belief may fail on one that its stream will never bring.
    """
    if engine.calls_python:  # a restore must not run a user's function
        return
    trial = aligned_zeros(len(state))
    trial[:] = state
    if np.isnan(engine.forecast(trial)).any():
        raise ValueError("the filter cannot go on from its numbers")


def _check_learned(belief: Belief, model: Model, settings: Settings) -> None:
    sizes, section = (
        learned.sizes_for(model, settings, belief.lags),
        belief.sections[learned.SECTION],
    )
    if len(section) != learned.words_in(sizes):
        raise ValueError("what it has learned does not have the size that its settings give")
    given = set(map(identity_of, belief.names))
    learned.Learned(sizes, section).check(belief.index, given)


def _check_stages(sections: dict[str, Array], channels: int) -> None:
    checks: dict[str, Callable[[Array], bool]] = {
        recent.SECTION: lambda section: recent.is_possible(section, channels),
        ticks.SECTION: ticks.is_possible,
        dating.MARKS: marks.is_possible,
        calendar.SECTION: lambda section: calendar.is_possible(section, channels),
        incidents.SECTION: lambda section: incidents.is_possible(section, channels),
    }
    for name, is_possible in checks.items():
        if name in sections and not is_possible(sections[name]):
            raise ValueError(f"its section {name!r} is impossible")


def _check_hypotheses(belief: Belief, model: Model) -> None:
    rows = np.concatenate([hypotheses[:STATS] for hypotheses in belief.hypotheses])
    rows = rows.reshape(-1, STATS, belief.filled)
    least, most = rows.min(axis=(0, 2)).tolist(), rows.max(axis=(0, 2)).tolist()
    total = 1 if belief.index else 1 - model.start  # the rest enters with the first observation
    if not (0 <= least[WEIGHT] <= most[WEIGHT] <= 2 and abs(rows[:, WEIGHT].sum() - total) < 1e-6):
        raise ValueError("its weights are not probabilities")
    if not 0 <= least[HAZARD] <= most[HAZARD] <= 1 + 1e-9:
        raise ValueError("its hazards are not probabilities")
    ages = rows[:, AGE]
    if not (1 <= least[AGE] <= most[AGE] <= 2**53 and (ages[:, 1:] - ages[:, :-1] >= 1).all()):
        raise ValueError("its run lengths are out of order")
    if not 0 <= least[ORIGIN] <= most[ORIGIN] < len(model.regimes):
        raise ValueError("it names a regime that its model lacks")
