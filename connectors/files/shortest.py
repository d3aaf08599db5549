"""A kernel that spells floats exactly as `repr` does, for outputs of millions of rows.

It finds the shortest digits that read back as the same float by Giulietti's Schubfach method:
scale the float and the two ends of its rounding interval by a power of ten, and see which of the
nearest integers lie between the ends.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from streamhsmm.compiled.integers import top_of_product
from streamhsmm.compiled.jit import compile_kernel, inline
from streamhsmm.compiled.pointers import Integers, address_of, as_bytes, as_integers, skip

WIDTH = 24  # of -1.2345678901234567e-308

_LEAST_POWER = -292
_ZERO, _POINT, _MINUS, _PLUS, _E = b"0.-+e"


def spell(values: NDArray[np.float64], bare: bool) -> NDArray[np.bytes_]:
    """Values that are not finite come out empty. `bare` leaves the ".0" off whole numbers."""
    values, texts = np.ascontiguousarray(values), np.zeros(len(values), f"S{WIDTH}")
    addresses = address_of(values), address_of(_powers_of_ten()), address_of(texts)
    compile_kernel(spell_all)(*addresses, len(values), int(bare))
    return texts


@functools.cache
def _powers_of_ten() -> NDArray[np.uint64]:
    """The leading 128 bits of each, rounded up, as a high word and a low word."""
    words = []
    for power in range(_LEAST_POWER, 325):
        top, bottom = 10 ** max(power, 0), 10 ** max(-power, 0)
        shift = 127 - (power * 1741647 >> 19)  # the bracket is floor(log2(10 ** power))
        leading = -(-(top << max(shift, 0)) // (bottom << max(-shift, 0)))
        words.append(divmod(leading, 1 << 64))
    return np.array(words, dtype=np.uint64)


def spell_all(values_at: int, powers_at: int, texts_at: int, count: int, bare: int) -> None:
    for i in range(count):
        bits, text = as_integers(values_at)[i], as_bytes(texts_at + i * WIDTH)
        biased, fraction = bits >> 52 & 0x7FF, bits & (1 << 52) - 1
        if biased == 0x7FF:
            continue
        digits, exponent = 0, 0
        if biased or fraction:
            digits, exponent = _shortest(biased, fraction, as_integers(powers_at))
            for step, scale in (8, 10**8), (4, 10**4), (2, 100), (1, 10):
                while digits % scale == 0:
                    digits, exponent = digits // scale, exponent + step
        text[0] = _MINUS
        _lay_out(as_bytes(texts_at + i * WIDTH + (bits < 0)), digits, exponent, bare)


@inline
def _shortest(biased: int, fraction: int, powers: Integers) -> tuple[int, int]:
    """The digits and the exponent of ten, from the fields of a float."""
    significand, binary = (fraction | 1 << 52, biased - 1075) if biased else (fraction, -1074)
    lopsided = fraction == 0 and biased > 1  # the float below is nearer than the float above
    exponent = binary * 1262611 - 524031 * lopsided >> 22  # floor(log10(the interval's width))
    shift = binary + (-exponent * 1741647 >> 19) + 1
    power, odd = skip(powers, 2 * (-exponent - _LEAST_POWER)), significand & 1

    # In quarters of a unit. An odd float's interval leaves out its ends.
    low = top_of_product(power[0], power[1], 4 * significand - 2 + lopsided << shift) + odd
    middle = top_of_product(power[0], power[1], 4 * significand << shift)
    high = top_of_product(power[0], power[1], 4 * significand + 2 << shift) - odd

    units, tens = middle >> 2, middle // 40
    if tens and (low <= 40 * tens) != (40 * tens + 40 <= high):
        return tens + (40 * tens + 40 <= high), exponent + 1
    if (low <= 4 * units) != (4 * units + 4 <= high):
        return units + (4 * units + 4 <= high), exponent
    return units + (middle + (units & 1) > 4 * units + 2), exponent  # the nearer, or the even


@inline
def _lay_out(text: Integers, digits: int, exponent: int, bare: int) -> None:
    count, bound = 1, 10
    while digits >= bound:
        count, bound = count + 1, 10 * bound
    point = count + exponent  # how many digits come before it
    if not -4 < point <= 16:
        end = _put_pointed(text, digits, count, 1)
        text[end], text[end + 1] = _E, _MINUS if point < 1 else _PLUS
        _put(skip(text, end + 2), abs(point - 1), 2 + (abs(point - 1) > 99))
    elif exponent < 0:
        _put_pointed(text, digits, count + max(1 - point, 0), max(point, 1))
    else:
        _put_pointed(text, digits * 10 ** (exponent + 1 - bare), point + 1 - bare, point)


@inline
def _put_pointed(text: Integers, digits: int, count: int, point: int) -> int:
    """Write `count` digits with a point after the first `point`, and return the length."""
    if point == count:
        _put(text, digits, count)
        return count
    text[point] = _POINT
    _put(text, _put(skip(text, point + 1), digits, count - point), point)
    return count + 1


@inline
def _put(text: Integers, digits: int, count: int) -> int:
    """Write the last `count` digits, and return those that are left."""
    rest = np.uint64(digits)  # unsigned division by a constant is a multiplication
    for place in range(count - 1, -1, -1):
        tens = rest // np.uint64(10)
        text[place], rest = _ZERO + int(rest - np.uint64(10) * tens), tens
    return np.int64(rest)  # type: ignore[return-value]
