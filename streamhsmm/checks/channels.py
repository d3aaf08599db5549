"""Match the channels of a vector by name, so that a frame's columns may come in any order."""

from collections.abc import Iterable
from numbers import Integral

from streamhsmm.arrays import Array
from streamhsmm.checks.fields import shown

Names = tuple[str | int, ...]


def names_from(labels: Iterable[object]) -> Names | None:
    """A frame's columns or a row's index. None for a lone channel, or for labels such as dates."""
    names: list[str | int] = []
    for label in labels:
        if not isinstance(label, str | tuple | Integral):
            return None
        names.append(int(label) if isinstance(label, Integral) else str(label))
    return tuple(names) if len(names) > 1 else None


def in_order(values: Array, given: Names | None, known: Names | None) -> tuple[Array, Names | None]:
    """Put columns named `given` in the order of `known`. Returns them, and their names.

    Columns without names are taken by position. So are numbered ones that do not match, since
    pandas numbers whatever has no name. Other names raise a `ValueError`.
    """
    if given is None or known is None or given == known:
        return values, known or given
    if len(given) == len(known) == len(set(known)) and set(given) == set(known):
        return values.take([given.index(name) for name in known], axis=1), known
    if _is_numbered(given):
        return values, known
    if _is_numbered(known):
        return values, given
    raise ValueError(f"has the channels {shown(given)}, but the stream has {shown(known)}")


def _is_numbered(names: Names) -> bool:
    return all(isinstance(name, int) for name in names)
