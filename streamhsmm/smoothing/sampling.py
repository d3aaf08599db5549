"""Paths from the posterior: forward filtering, backward sampling.

This is `backward`'s chain over slots, with one draw wherever that shares a probability out. So the
paths have the smoothed probabilities as their marginals, whatever was pruned.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhsmm.checks import fields
from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.pointers import address_of, as_floats, as_integers, skip
from streamhsmm.filter.layout import HAZARD, WEIGHT, Plan, Stream, as_plan, value_of
from streamhsmm.filter.renewal import route_renewals
from streamhsmm.model import Model
from streamhsmm.smoothing.backward import (
    as_backward_pass,
    joined_of,
    record_of,
    stood_still,
    surviving,
)
from streamhsmm.smoothing.engines import offline_engine
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.posterior import ForwardPass, stretch_length
from streamhsmm.smoothing.trellis import Trellis

MAX_PATHS = 100_000
_DRAWS_AT_ONCE = 1 << 18
_GOES_ON = -1


class Path(NamedTuple):
    """Each segment's state, and its first step."""

    states: NDArray[np.int64]
    starts: NDArray[np.int64]


def draw_paths(
    model: Model, series: PreparedHistory, n: int, seed: int | None, max_run_lengths: int
) -> list[Path]:
    with fields.within("n"):
        n = fields.whole(1, MAX_PATHS)(n)
    with fields.within("seed"):
        rng = np.random.default_rng(fields.optional(fields.whole(0, 2**64))(seed))
    engine = offline_engine(model, series, max_run_lengths)
    if not len(series.values):
        return [Path(*np.empty((2, 0), np.int64))] * n
    trellis = Trellis(engine, stretch_length(engine, len(series.values)))
    forward = ForwardPass(trellis, series)
    last = forward.closed + forward.still_open
    places = np.column_stack(np.divmod(rng.choice(last.size, n, p=last.ravel()), last.shape[1]))

    segments, at_once = [], max(_DRAWS_AT_ONCE // n, 1)
    for first, length in forward.backwards():
        for stop in range(length, 0, -at_once):
            uniforms = rng.random((min(stop, at_once), n))
            begun = np.empty(uniforms.shape, np.int64)
            arrays = address_of(places), address_of(uniforms), address_of(begun)
            compile_kernel(_draw_back)(*trellis.addresses, *arrays, n, stop, len(begun))
            back, path = np.nonzero(begun != _GOES_ON)
            segments.append(np.array([path, begun[back, path], first + stop - 1 - back]))
    path, states, starts = np.hstack(segments)[:, ::-1]
    order, ends = np.argsort(path, kind="stable"), np.bincount(path).cumsum()[:-1]
    return list(map(Path, np.split(states[order], ends), np.split(starts[order], ends)))


def _draw_back(
    plan_at: int,
    back_at: int,
    places_at: int,
    uniforms_at: int,
    begun_at: int,
    paths: int,
    last: int,
    n: int,
) -> None:
    """Take each path's (state, slot) n records back from `last`, and note the segments begun."""
    plan, back = as_plan(plan_at), as_backward_pass(back_at)
    for i in range(n):
        earlier, joined = record_of(back, last - i - 1), joined_of(back, record_of(back, last - i))
        uniforms = skip(as_floats(uniforms_at), i * paths)
        begun = skip(as_integers(begun_at), i * paths)
        route_renewals(plan, earlier)
        for p in range(paths):
            place = skip(as_integers(places_at), 2 * p)
            r, slot = place[0], place[1]
            begun[p] = _GOES_ON
            if stood_still(plan, earlier):
                continue
            if slot == 0 or earlier.index == 0:
                begun[p] = r
                place[0], place[1] = _parent_of(plan, earlier, r, uniforms[p])
            elif slot == joined[r]:
                younger = surviving(earlier, plan.regimes[r], slot - 1)
                both = younger + surviving(earlier, plan.regimes[r], slot)
                place[1] -= uniforms[p] * both < younger
            elif joined[r] < 0 or slot < joined[r]:
                place[1] -= 1


@inline
def _parent_of(plan: Plan, stream: Stream, r: int, uniform: float) -> tuple[int, int]:
    """The hypothesis whose end let a segment of `r` begin."""
    left, parent = uniform * plan.regimes[r].entering, (0, 0)
    for source in range(plan.count):
        regime, arrivals = plan.regimes[source], plan.regimes[r].arrivals[source]
        for slot in range(stream.filled):
            ends = value_of(stream, regime, WEIGHT, slot) * value_of(stream, regime, HAZARD, slot)
            if left >= 0 and ends * arrivals > 0:
                left, parent = left - ends * arrivals, (source, slot)
    return parent
