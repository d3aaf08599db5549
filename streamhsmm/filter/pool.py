"""Room for many streams' states, at addresses that never move."""

import bisect

from streamhsmm.arrays import Array
from streamhsmm.compiled.pointers import WORD, address_of, aligned_zeros

_LARGEST_PAGE_WORDS = 1 << 22


class StatePool:
    """Grows by whole pages, so nothing is copied, and reuses what is released."""

    def __init__(self, state_words: int) -> None:
        self.pages: list[Array] = []  # each a row of states, in order of address
        self._starts: list[int] = []
        self._free: list[int] = []
        self._words = state_words

    def take(self) -> int:
        """The address of an unused state, whose content the caller must set."""
        if not self._free:
            self._grow()
        return self._free.pop()

    def release(self, address: int) -> None:
        self._free.append(address)

    def __getitem__(self, address: int) -> Array:
        page = bisect.bisect(self._starts, address) - 1
        state: Array = self.pages[page][(address - self._starts[page]) // (WORD * self._words)]
        return state

    def _grow(self) -> None:
        count = max(min(sum(map(len, self.pages)), _LARGEST_PAGE_WORDS // self._words), 1)
        page = aligned_zeros(count * self._words).reshape(count, self._words)
        start, stride = address_of(page), WORD * self._words
        place = bisect.bisect(self._starts, start)
        self._starts.insert(place, start)
        self.pages.insert(place, page)
        self._free.extend(range(start + (count - 1) * stride, start - 1, -stride))
