"""Set reviews up for the kernels, and read their state from Python."""

import numpy as np
from numpy.typing import NDArray

from streamhsmm.arrays import Array
from streamhsmm.changes import odds, relations
from streamhsmm.changes.layout import (
    DISPERSIONS,
    HISTORY,
    INTERVALS,
    MOMENTS,
    RECORDS,
    STARTS,
    VALUES,
    Change,
    Channel,
    Review,
    Sizes,
    Watch,
    padded,
)
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Pinned, aligned_zeros

_WATCH_WORDS, _CHANNEL_WORDS = len(Watch.__annotations__), len(Channel.__annotations__)


def plan_review(sizes: Sizes, threshold: float, pin: Pinned) -> int:
    """The address of a `Review`."""
    room = {
        "x": sizes.channels,
        "sides": 2 * WIDTH,
        "scratch": HISTORY,
        "evidence": 4 * WIDTH,
        "vector": padded(sizes.channels),
        "matrices": 2 * sizes.channels**2,
    }
    review: dict[str, float] = sizes._asdict()
    review |= {name: pin(aligned_zeros(words)) for name, words in room.items()}
    review |= {name: pin.records(Change, [{}]) for name in ("told", "tried")}
    review["relate"] = relations.callback().address if sizes.channels > 1 else 0
    return pin.records(Review, [review | {"needed": odds.ratio_needed(threshold)}])


def new_state(sizes: Sizes) -> Array:
    """The review of a stream of which it has seen nothing."""
    state = np.zeros(sizes.words)
    watch = watch_in(state)
    watch["now"] = watch["seen_at"] = watch["alarmed"] = watch["stepped"] = -1
    watch["heeded"] = 1
    _records(state, sizes)[:, DISPERSIONS:VALUES] = 1  # that of independent steps
    for history in _histories(state, sizes):
        history[:] = np.nan
    return state


def watch_in(state: Array) -> NDArray[np.void]:
    """A view, of one record."""
    return state[:_WATCH_WORDS].view(Watch.dtype)


def is_possible(state: Array, sizes: Sizes, regimes: int) -> bool:
    """Whether a state from outside is safe to index by, and holds no NaN but for gaps."""
    if len(state) != sizes.words:
        return False
    state = state.copy()
    for history in _histories(state, sizes):
        history[np.isnan(history)] = 0
    if not np.isfinite(state).all():
        return False
    watch = dict(zip(Watch.__annotations__, state.tolist()[:_WATCH_WORDS], strict=True))
    channels = _records(state, sizes)[:, :_CHANNEL_WORDS].copy().view(Channel.dtype)
    times = [watch[name] for name in ("now", "seen_at", "began", "alarmed", "renewed")]
    times += state[STARTS:RECORDS].tolist() + channels["waiting"].ravel().tolist()
    times += channels["latest_at"].ravel().tolist() + channels["repeated_from"].ravel().tolist()
    bounds = {
        "now": (-1, 2**53),
        "alarmed": (-1, watch["now"]),
        "stepped": (-1, sizes.channels - 1),
        "stepped_in_residuals": (0, sizes.channels > 1),
        "intervals": (0, INTERVALS - 1),
        "regime": (0, regimes - 1),
        "probability": (0, 1),
        "heeded": (0, 1),
    }
    return (
        all(low <= watch[name] <= high for name, (low, high) in bounds.items())
        and all(-(2**53) <= time <= max(watch["now"], 0) and time % 1 == 0 for time in times)
        and watch["intervals"] % 1 == 0
    )


def _records(state: Array, sizes: Sizes) -> Array:
    return state[RECORDS : sizes.relations_start].reshape(sizes.channels, -1)


def _histories(state: Array, sizes: Sizes) -> list[Array]:
    """Views of all that may be NaN: the values, the next height, the heights and the residuals."""
    records = _records(state, sizes)
    others = slice(sizes.heights_start, sizes.residuals_start + HISTORY)
    return [records[:, VALUES:MOMENTS], records[:, : sizes.has_cycle], records[:, others]]
