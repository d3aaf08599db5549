"""Keep users' text as text."""

import re
from collections.abc import Sequence

_SIGNED = re.compile(r"[+-][0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?")


def printable(text: str) -> str:
    """Escape whatever a terminal would obey rather than show, line breaks included."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(text: str) -> str:
    """A cell or a name, cut short enough to stand in a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Sequence[str]) -> str:
    rest = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return ", ".join(map(quoted, names[:12])) + rest


def inert(text: str) -> str:
    """A CSV cell that neither a spreadsheet nor a terminal will obey. Signed numbers may stay."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _SIGNED.fullmatch(text)
    return printable("'" + text if is_formula else text)
