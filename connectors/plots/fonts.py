"""Find fonts for labels in scripts that matplotlib's own font lacks."""

import contextlib
from typing import Any

from ..files.table import import_extra


def add_fallback_fonts(figure: Any) -> str:
    """Gives each label the installed fonts that it needs. Returns the characters that none has."""
    manager = import_extra("matplotlib.font_manager", "plot")
    texts = figure.findobj(import_extra("matplotlib.text", "plot").Text)
    labels = [text for text in texts if not text.get_text().isascii()]
    lacking = set()
    for label in labels:
        lacking |= _lacking(manager, manager.findfont(label.get_fontproperties()), label.get_text())
    families = []
    for font in _installed(manager) if lacking else ():
        # matplotlib's last resort has every character, and draws each as a box.
        if lacking and not font.name.replace(" ", "").lstrip(".").startswith("LastResort"):
            still = _lacking(manager, font.fname, "".join(lacking))
            families += [font.name] if still != lacking else []
            lacking = still
    for label in labels:
        label.set_fontfamily([*label.get_fontfamily(), *families])
    return "".join(sorted(lacking))


def _installed(manager: Any) -> list[Any]:
    """matplotlib lists the fonts only once, so those installed since are added."""
    known = {font.fname for font in manager.fontManager.ttflist}
    for path in set(manager.findSystemFonts()) - known:
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # as it skips them itself
            manager.fontManager.addfont(path)
    return sorted(manager.fontManager.ttflist, key=_preference)


def _preference(font: Any) -> tuple[bool, bool, str]:
    is_plain = font.style == "normal" and font.weight in (400, "normal")
    return not is_plain, not any(word in font.name for word in ("Sans", "Gothic")), font.name


def _lacking(manager: Any, path: Any, text: str) -> set[str]:
    try:
        font = manager.get_font(path)
    except (OSError, RuntimeError):  # it was removed after matplotlib listed it
        return set(text)
    return {c for c in text if not (c.isspace() or font.get_char_index(ord(c)))}
