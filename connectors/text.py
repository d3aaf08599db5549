"""Keep users' text as text."""


def printable(text: str) -> str:
    """Escape whatever a terminal would obey rather than show, line breaks included."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
