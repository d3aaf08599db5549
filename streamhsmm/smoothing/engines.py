"""Engines for series that are already transformed. Building one costs more than a short series."""

import dataclasses
import threading

from streamhsmm.filter.engine import Engine
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model
from streamhsmm.smoothing.history import PreparedHistory
from streamhsmm.smoothing.trellis import Trellis

_FEW_SLOTS = 64  # an engine with no more is too small to be worth trimming, or freeing


class _Kept(threading.local):
    """What this thread built for the last model that it was given."""

    def __init__(self) -> None:
        self.model: Model | None = None
        self.trellises: dict[tuple[int, float, bool], Trellis] = {}


_kept = _Kept()


def offline_engine(
    model: Model, series: PreparedHistory, max_run_lengths: int, reviews: bool = False
) -> Engine:
    """A sequence that starts a segment never needs more slots than it has steps."""
    slots, start = Settings(max_run_lengths).slots, series.start_prob(model)
    if start == 1 and slots > _FEW_SLOTS and not reviews:
        slots = min(slots, series.longest + 1)
    untransformed = dataclasses.replace(model, transform=None) if model.transform else model
    return Engine(untransformed, Settings(slots), start, reviews)


def reused_trellis(
    model: Model, series: PreparedHistory, max_run_lengths: int, reviews: bool = False
) -> Trellis:
    """A trellis of no steps, for a pass that only runs forward. This thread may get it again."""
    if type(max_run_lengths) is not int or max_run_lengths > _FEW_SLOTS:
        return Trellis(offline_engine(model, series, max_run_lengths, reviews), 0)
    if _kept.model is not model:
        _kept.model, _kept.trellises = model, {}
    key = max_run_lengths, series.start_prob(model), reviews
    if key not in _kept.trellises:
        _kept.trellises[key] = Trellis(offline_engine(model, series, max_run_lengths, reviews), 0)
    return _kept.trellises[key]
