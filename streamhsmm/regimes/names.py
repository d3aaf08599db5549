"""Kernels know a regime by a number, its identity. This turns names into those, and back."""

import hashlib
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm.checks import labels
from streamhsmm.checks.fields import shown
from streamhsmm.regimes.layout import FREE, NAMED

_NUMBERED = re.compile(r"regime_(0|[1-9][0-9]{0,11})")


def identity_of(name: str) -> int:
    """The same in every process, so a state needs no translation."""
    if numbered := _NUMBERED.fullmatch(name):
        return int(numbered[1])
    return NAMED + int.from_bytes(hashlib.sha256(name.encode(errors="surrogatepass")).digest()[:6])


class Names:
    """The names that users gave. Those come first, and then the others in order of first sight."""

    def __init__(self, given: Iterable[str] = ()) -> None:
        self._given: dict[int, str] = {}
        self.add(given)
        self._starting = tuple(self._given.values())

    def add(self, given: Iterable[str]) -> None:
        self._given |= {identity_of(name): name for name in given}

    def keep_only(self, identities: Iterable[float]) -> None:
        """Forget the labels of regimes that have been forgotten."""
        kept = {*identities, *map(identity_of, self._starting)}
        self._given = {number: name for number, name in self._given.items() if number in kept}

    def given_among(self, identities: Iterable[float]) -> tuple[str, ...]:
        among = set(identities)
        return tuple(name for number, name in self._given.items() if number in among)

    def in_order(self, identities: Iterable[float]) -> dict[int, str]:
        """The names of these identities, less any that is `FREE`."""
        among = {int(number) for number in identities if number != FREE}
        given = {number: name for number, name in self._given.items() if number in among}
        return given | {number: f"regime_{number}" for number in sorted(among - given.keys())}

    def read_labels(self, given: Iterable[Any] | None, n: int) -> NDArray[np.int64] | None:
        """Each step's identity, and -1 where it is not known. A new name is added.

        A whole number is a place in the starting model, or past its end, that of "regime_N".
        """
        if given is None:
            return None
        given = labels.as_list(given)
        if len(given) != n:
            raise ValueError(f"there are {len(given)} regime labels for {n} observations")
        names = {
            label: self._name_for(label, given)
            for label in dict.fromkeys(given)
            if not labels.is_unknown(label)
        }
        self.add(names.values())
        found = {label: identity_of(name) for label, name in names.items()}
        return np.array([found.get(label, -1) for label in given], dtype=np.int64)

    def _name_for(self, label: Any, among: list[Any]) -> str:
        if isinstance(label, str) and len(label) <= 200:
            return str(label)
        if isinstance(label, numbers.Real) and 0 <= float(label) < 1e12 and label % 1 == 0:
            number = int(float(label))
            return self._starting[number] if number < len(self._starting) else f"regime_{number}"
        raise ValueError(
            f"label {among.index(label)} is {shown(label)}, "
            "not a name of up to 200 characters or a whole number from 0"
        )
