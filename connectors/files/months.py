"""The names of months and weekdays in the common languages, from the Unicode CLDR."""

import functools
import unicodedata
from collections import defaultdict
from collections.abc import Iterator

_LANGUAGES = "de de_AT fr es pt it nl sv da nb fi pl cs hu ro tr el ru uk id"
_ENGLISH = "january february march april may june july august september october november december"
_ENGLISH_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_ENGLISH.split(), 1)
    for length in (3, 4, None)
}


def month_number(word: str) -> int | None:
    """Of a word in lower case. Only one that is not English loads the other languages."""
    return _ENGLISH_MONTHS.get(word) or (_months().get(_bare(word)) if len(word) > 2 else None)


def is_weekday(word: str) -> bool:
    return _bare(word) in _weekdays()


@functools.cache
def _months() -> dict[str, int]:
    """Whole, or cut to three or four letters. A spelling that could be two months is left out."""
    whole, cut = defaultdict(set), defaultdict(set)
    for number, name in _names("months"):
        whole[name].add(number)
        cut[name[:3]].add(number)
        cut[name[:4]].add(number)
    spellings = cut | whole | {"mrz": {3}}  # Windows has its own German for March
    return {name: min(numbers) for name, numbers in spellings.items() if len(numbers) == 1}


@functools.cache
def _weekdays() -> frozenset[str]:
    return frozenset(name for _, name in _names("days"))


def _names(field: str) -> Iterator[tuple[int, str]]:
    from babel import Locale

    for language in _LANGUAGES.split():
        names = getattr(Locale.parse(language), field)
        for context in "format", "stand-alone":
            for width in "wide", "abbreviated":
                yield from ((number, _bare(name)) for number, name in names[context][width].items())


def _bare(word: str) -> str:
    """Without case, accents or punctuation."""
    return "".join(filter(str.isalpha, unicodedata.normalize("NFKD", word.casefold())))
