"""Mixtures of a bounded number of Gaussians, built one Gaussian at a time.

A mixture is a run of components, each a weight, a mean and a covariance. The heaviest are kept as
they are, and the last component takes the moments of all the rest (Barber 2006, appendix D).
"""

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.matrices import copy
from streamhsmm.compiled.pointers import Floats, skip

# A merger widens a covariance at most so many times. Beyond that, after a wild value, rounding
# would lose its other directions, and the Kalman filter would soon find a negative variance.
_WIDEST = 1e13


@inline
def words(size: int) -> int:
    """Of one component."""
    return 1 + size + size * size


@inline
def clear(mixture: Floats, count: int, size: int) -> None:
    for c in range(count):
        mixture[c * words(size)] = 0.0


@shared
def add(mixture: Floats, count: int, size: int, weight: float, gaussian: Floats) -> None:
    """`gaussian` is a mean and then a covariance."""
    rest = lightest = skip(mixture, (count - 1) * words(size))
    least = weight
    for c in range(count - 1):
        if mixture[c * words(size)] < least:
            lightest, least = skip(mixture, c * words(size)), mixture[c * words(size)]
            if least == 0:
                break
    if least == weight:
        absorb(rest, size, weight, gaussian)
    else:
        absorb(rest, size, least, skip(lightest, 1))
        lightest[0] = 0.0
        absorb(lightest, size, weight, gaussian)


@shared
def absorb(component: Floats, size: int, weight: float, gaussian: Floats) -> None:
    """Give a component the moments of itself and `gaussian` together."""
    own = skip(component, 1)
    if component[0] == 0 and weight > 0:
        copy(gaussian, own, size + size * size)
    elif weight > 0:
        share = weight / (component[0] + weight)
        keep = component[0] / (component[0] + weight)
        own_trace, trace, distance = 0.0, 0.0, 0.0
        for i in range(size):
            own_trace += own[size + i * (size + 1)]
            trace += gaussian[size + i * (size + 1)]
            distance += share * keep * (gaussian[i] - own[i]) * (gaussian[i] - own[i])
        widest = _WIDEST * min(own_trace, trace)
        shrink = widest / distance if distance > widest > 0 else 1.0
        for i in range(size):
            apart = shrink * (gaussian[i] - own[i])
            for j in range(size):
                at, between = size + i * size + j, apart * (gaussian[j] - own[j])
                own[at] = keep * own[at] + share * (gaussian[at] + keep * between)
        for i in range(size):
            own[i] += share * (gaussian[i] - own[i])
    component[0] += weight
