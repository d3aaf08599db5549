"""Regimes that are known for some or all steps."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.checks.fields import shown


def is_unknown(label: object) -> bool:
    if isinstance(label, numbers.Real):
        return label == -1 or math.isnan(label)
    return label is None or type(label).__name__ == "NAType" or label == ""


def as_list(labels: Iterable[Any]) -> list[Any]:
    if isinstance(labels, str | bytes):
        raise TypeError("expected a regime for each observation, not one regime")
    return list(labels.tolist() if hasattr(labels, "tolist") else labels)


def indices(
    labels: Iterable[Any] | None, names: tuple[str, ...], n: int
) -> NDArray[np.int64] | None:
    """Each step's regime index, from names or indices, and -1 where it is None, NaN or -1."""
    if labels is None:
        return None
    labels = as_list(labels)
    if len(labels) != n:
        raise ValueError(f"there are {len(labels)} regime labels for {n} observations")
    known: dict[Any, int] = {
        key: index for index, name in enumerate(names) for key in (name, index)
    }
    found = [known.get(label, -1) for label in labels]
    for position, label in enumerate(labels):
        if found[position] < 0 and not is_unknown(label):
            raise ValueError(f"label {position} is {shown(label)}, not one of {shown(names)}")
    return np.array(found, dtype=np.int64)
