"""A kernel that takes the zeros out of padded text, for outputs of millions of rows."""

import numpy as np
from numpy.typing import NDArray

from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.pointers import WORD, address_of, as_bytes, as_integers

_ONES, _TOPS = np.uint64(0x0101010101010101), np.uint64(0x8080808080808080)


def without_zeros(codes: NDArray[np.uint8]) -> NDArray[np.uint8]:
    words = np.zeros(len(codes) // WORD + 1, np.int64)
    kept = words.view(np.uint8)
    kept[: len(codes)] = codes
    return kept[: compile_kernel(squeeze)(address_of(words), len(words))]


def squeeze(words_at: int, count: int) -> int:
    """In place, on a little-endian processor. Returns how many bytes are left."""
    length = 0
    for i in range(count):
        word, out = as_integers(words_at)[i], as_bytes(words_at + length)
        if not (np.uint64(word) - _ONES) & ~np.uint64(word) & _TOPS:  # no byte is zero
            for place in range(WORD):
                out[place] = word >> 8 * place & 0xFF
            length += WORD
        elif word:
            for place in range(WORD):
                as_bytes(words_at)[length] = code = word >> 8 * place & 0xFF
                length += code != 0
    return length
