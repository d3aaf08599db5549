"""exp, log and log-gamma on `Lanes`, and arg-min by tagging.

The C library's versions take one number at a time. These polynomials agree with them to about
1e-14, and are evaluated pairwise (Estrin's scheme) because a step waits on their latency.
"""

import math
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, bitwise, count_from, join_bits, maximum, where

LOG_TWO_PI = math.log(2 * math.pi)
MAX_SLOTS = 1 << 20

_LOG_TWO = math.log(2)
_LOG_TWO_HIGH = 0.693145751953125  # few enough bits that its product with an exponent is exact
_LOG_TWO_LOW = 1.4286068203094173e-06
_INTEGER_SHIFT = 2.0**52  # adding this leaves a whole number in the low bits
_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD

_low_bits_to_exponent = bitwise("shl", 52)
_exponent_to_low_bits = bitwise("lshr", 52)
_centre_mantissa = bitwise("add", _ONE_BITS - _ROOT_HALF_BITS)
_restore_mantissa = bitwise("add", _ROOT_HALF_BITS)
_mantissa = bitwise("and_", (1 << 52) - 1)
_without_tag = bitwise("and_", -MAX_SLOTS)
_only_tag = bitwise("and_", MAX_SLOTS - 1)


@inline
def exp(x: Lanes) -> Lanes:
    """The exponential.

    Parameters
    ----------
    x
        `Lanes` up to 709.

    Returns
    -------
    The exponential of each lane, or 0 below -708 and for NaN.

    Examples
    --------
    >>> import numpy as np
    >>> exp(np.array([0.0, 1.0, -np.inf])).round(3).tolist()
    [1.0, 2.718, 0.0]
    """
    bounded = maximum(x, -708.0)
    biased = bounded * (1 / _LOG_TWO) + (_INTEGER_SHIFT + 1023)
    power = biased - (_INTEGER_SHIFT + 1023)
    r = bounded - power * _LOG_TWO_HIGH - power * _LOG_TWO_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (1 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    series = low + r4 * (middle + r4 * high)
    return where(x > -708.0, series * _low_bits_to_exponent(biased), 0.0)


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm.

    Parameters
    ----------
    x
        Positive `Lanes`.

    Returns
    -------
    The logarithm of each lane. 0 gives about -709, and infinity about 710.

    Examples
    --------
    >>> import numpy as np
    >>> log(np.array([1.0, 10.0])).round(3).tolist()
    [0.0, 2.303]
    """
    centred = _centre_mantissa(x)
    power = join_bits(_exponent_to_low_bits(centred), _INTEGER_SHIFT) - (_INTEGER_SHIFT + 1023)
    mantissa = _restore_mantissa(_mantissa(centred))  # between sqrt(1/2) and sqrt(2)
    s = (mantissa - 1) / (mantissa + 1)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 + s2 * (2 / 3)) + s4 * (2 / 5 + s2 * (2 / 7))
    high = (2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13 + s2 * (2 / 15)) + s8 * (2 / 17)
    return power * _LOG_TWO + s * (low + s8 * high)


@inline
def log_gamma(x: Lanes) -> Lanes:
    """The log of the gamma function: Stirling's series, reached from x + 8 when x is small.

    Parameters
    ----------
    x
        Positive `Lanes`.

    Returns
    -------
    Its value in each lane.

    Examples
    --------
    >>> import numpy as np
    >>> exp(log_gamma(np.array([4.0, 11.0]))).round().tolist()
    [6.0, 3628800.0]
    """
    small = x < 8.0
    rising = (x * (x + 1)) * ((x + 2) * (x + 3)) * ((x + 4) * (x + 5)) * ((x + 6) * (x + 7))
    z = where(small, x + 8, x)
    u = 1 / (z * z)
    tail = 1 / 1260 + u * (-1 / 1680 + u * (1 / 1188 + u * (-691 / 360360)))
    series = (1 / 12 + u * (-1 / 360 + u * tail)) / z
    return (z - 0.5) * log(z) - z + 0.5 * LOG_TWO_PI + series - log(where(small, rising, 1.0))


@inline
def tagged(values: Lanes, first_slot: int) -> Lanes:
    """Non-negative values with each lane's slot number in their last bits.

    The least or greatest of them then names its slot, through `tag_of`. Values that agree to nine
    digits are ordered by slot.
    """
    slots = _only_tag(count_from(first_slot + _INTEGER_SHIFT))
    return join_bits(_without_tag(values + 1e-305), slots)  # the sum keeps 0 from turning denormal


tag_of: Callable[[float], int] = intrinsic(
    lambda context, value: (
        types.int64(types.float64),
        lambda context, builder, signature, values: builder.and_(
            builder.bitcast(values[0], ir.IntType(64)), ir.IntType(64)(MAX_SLOTS - 1)
        ),
    )
)
