"""Tell the user when a series has a cycle that their model does not know of."""

from collections.abc import Callable

import numpy as np

from streamhsmm import Model
from streamhsmm.detector.periods import find_period

from ..pipeline import Batch

_LOOKS_AT = 2_000, 20_000  # values, in a stream


class CycleWatch:
    """Keeps the start of a feed's first series, and suggests a period at most once."""

    def __init__(self, model: Model, say: Callable[[str], None]) -> None:
        self._say = say
        self._looks = list(_LOOKS_AT) if _could_use_one(model) else []
        self._values: list[float] = []
        self._key: str | None = None

    def add(self, batch: Batch) -> None:
        if not self._looks or batch.values.ndim > 1 or not len(batch.values):
            return
        if batch.keys is not None:
            self._key = self._key if self._values else batch.keys[0]
        own = (
            batch.values if batch.keys is None else batch.values[np.array(batch.keys) == self._key]
        )
        self._values += own[: _LOOKS_AT[-1] - len(self._values)].tolist()
        if len(self._values) >= self._looks[0]:
            self._looks = [count for count in self._looks if count > len(self._values)]
            self._look()

    def finish(self) -> None:
        if self._looks:
            self._look()

    def _look(self) -> None:
        if period := find_period(np.array(self._values)):
            self._looks = []
            self._say(f"the series seems to repeat every {period} steps: try --period {period}")


def _could_use_one(model: Model) -> bool:
    families = {regime.emission.family for regime in model.regimes}
    return not model.shape and model.transform is None and "seasonal" not in families
