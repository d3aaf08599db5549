"""A transformer for each key, for one that must transform an observation before it learns it."""

import copy
from collections.abc import Hashable
from typing import Any

from river import base, compose


class TransformsFirst(base.Transformer):
    """A pipeline has an unsupervised step learn before it transforms, which would count each
    observation twice in training and once in prediction. So this passes for a supervised step,
    and so does `self * key`. The target itself is never read.
    """

    @property
    def _supervised(self) -> bool:
        return True

    def __mul__(self, other: Any) -> Any:
        product = super().__mul__(other)
        return Grouper(self, other) if isinstance(product, compose.Grouper) else product


class Grouper(compose.Grouper, TransformsFirst):
    """river's own is unsupervised whatever it holds. This has its name, as a pipeline's step."""

    def learn_one(self, x: dict[Hashable, Any], y: Any = None) -> None:
        self._transformer_of(x).learn_one(x)

    def transform_one(self, x: dict[Hashable, Any]) -> Any:
        return self._transformer_of(x).transform_one(x)

    def __getstate__(self) -> dict[str, Any]:
        """With a copy of the table, to which another thread may add while it is pickled."""
        return vars(self) | {"transformers": self.transformers.copy()}

    def _transformer_of(self, x: dict[Hashable, Any]) -> Any:
        key = self._get_key(x)  # type: ignore[no-untyped-call]
        if key not in self.transformers:  # threads that get here together must agree on one
            self.transformers.setdefault(key, copy.deepcopy(self.transformer))
        return self.transformers[key]
