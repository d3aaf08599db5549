"""Notice the series that their model no longer explains."""

import math

import numpy as np

from ..events import Events

_CATCH_ALL = "other"
_LEAD = 50  # of unexplained observations over the others, at which a series is a misfit


class Misfits:
    """An observation is unexplained if the catch-all takes it, or it lies outside the forecasts."""

    def __init__(self) -> None:
        self.keys: set[str] = set()
        self._leads: dict[str, int] = {}

    def add(self, events: Events) -> list[str]:
        """Return the series that have just become misfits."""
        unexplained, found = _unexplained(events), []
        if not self._leads and not unexplained.any():
            return []
        present = events.trace.log_predictive != 0  # a gap scores 0
        for key, counts, against in zip(
            events.keys, present.tolist(), unexplained.tolist(), strict=True
        ):
            if key is None or not counts or not (against or key in self._leads):
                continue
            lead = self._leads[key] = min(self._leads.get(key, 0) + (1 if against else -1), _LEAD)
            if not lead:
                self.forget(key)
            elif lead == _LEAD and key not in self.keys:
                self.keys.add(key)
                found.append(key)
        return found

    def forget(self, key: str) -> None:
        self._leads.pop(key, None)
        self.keys.discard(key)

    @property
    def watched(self) -> list[str]:
        return list(self._leads)


def _unexplained(events: Events) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
    """Under a normal forecast, the surprise is half the squared distance in deviations."""
    trace = events.trace
    variances = trace.forecast_variance.reshape(len(trace), -1)
    with np.errstate(all="ignore"):
        surprise = -trace.log_predictive - 0.5 * np.log(2 * math.pi * variances).sum(axis=1)
    channels = variances.shape[1]
    far = np.isfinite(surprise) & (surprise > channels / 2 + 4 * math.sqrt(channels))
    far |= np.isneginf(trace.log_predictive)
    if _CATCH_ALL in trace.regime_names:
        far |= trace.regime_index == trace.regime_names.index(_CATCH_ALL)
    return np.asarray(far)
