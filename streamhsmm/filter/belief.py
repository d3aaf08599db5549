"""A stream's state as plain arrays, free of the kernels' layout."""

from dataclasses import dataclass

import numpy as np

from streamhsmm.compiled.pointers import Array
from streamhsmm.emissions import Emission
from streamhsmm.filter.layout import MEMORY


@dataclass
class Belief:
    """See `layout.Stream` for the counters, and the constants beside it for the rows."""

    index: int
    seen: int
    anchor: int
    hypotheses: list[Array]
    """For each regime, (rows, hypotheses), youngest first. All regimes have as many."""
    contexts: list[Array]
    """For each regime, (parts, size)."""

    @property
    def filled(self) -> int:
        return int(self.hypotheses[0].shape[1])


def newborn_rows(emission: Emission) -> Array:
    return np.concatenate([np.zeros(MEMORY), np.ravel(emission.prior())])


def new_context(emission: Emission) -> Array:
    return np.atleast_2d(np.asarray(emission.context(), dtype=float))
