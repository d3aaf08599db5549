"""The Kalman filter of the state_space family, on a block of hypotheses.

A hypothesis remembers whether it is yet to see its first step, and then a mixture. Each component
is a share, a factor on that share should the segment go on, a mean and a covariance.
"""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH, Lanes, bits_of, broadcast, maximum, minimum, where
from streamhsmm.compiled.pointers import Floats, Rows, Struct, as_floats, call, skip
from streamhsmm.compiled.special import exp, log
from streamhsmm.emissions.gaussian import factorise, note_present

FRESH, COMPONENTS = range(2)
SHARE, STAYS, MEAN = range(3)


class System(Struct):
    """The family's params. Matrices are stored by rows."""

    size: int
    channels: int
    components: int
    resets: int
    function: int  # a `Callback` that predicts in place of `transition`, or 0
    transition: Floats
    transition_offset: Floats
    transition_noise: Floats
    observation: Floats
    observation_offset: Floats
    observation_noise: Floats
    # Working space. The observation is whitened, so that its channels can be taken one by one.
    present: Floats
    factor: Floats
    log_normaliser: float
    white_observation: Floats
    white_x: Floats
    rows: Rows
    numbers: Floats


@inline
def component_of(stats: Rows, c: int, size: int) -> Rows:
    return skip(stats, COMPONENTS + c * (MEAN + size + size * size))


@inline
def weigh(system: System, stats: Rows, x: Floats) -> Lanes:
    _whiten(system, x)
    peak = broadcast(-math.inf)
    for c in range(system.components):
        component = component_of(stats, c, system.size)
        share, log_density = component[SHARE] * component[STAYS], broadcast(-math.inf)
        if bits_of(share > 0.0):
            _predict(system, skip(component, MEAN), stats[FRESH], share)
            log_density = where(share > 0.0, _update(system, skip(component, MEAN)), -math.inf)
        component[SHARE], component[STAYS] = share, log_density
        peak = maximum(log_density, peak)
    stats[FRESH], density = broadcast(0.0), broadcast(0.0)
    for c in range(system.components):
        component = component_of(stats, c, system.size)
        component[SHARE] *= where(peak > -math.inf, exp(component[STAYS] - peak), 1.0)
        density += component[SHARE]
    for c in range(system.components):
        component = component_of(stats, c, system.size)
        component[SHARE], component[STAYS] = component[SHARE] / density, broadcast(1.0)
    return peak + log(density)


@inline
def forecast(system: System, stats: Rows, channel: int) -> tuple[Lanes, Lanes]:
    mass, mean, scatter = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for c in range(system.components):
        component = component_of(stats, c, system.size)
        share = component[SHARE] * component[STAYS]
        if bits_of(share > 0.0):
            own_mean, own_variance = _foresee(
                system, skip(component, MEAN), stats[FRESH], share, channel
            )
            mass += share
            apart = where(share > 0.0, own_mean - mean, 0.0)
            mean += apart * (share / maximum(mass, 1e-300))
            scatter += where(share > 0.0, share * (own_variance + apart * (own_mean - mean)), 0.0)
    return mean, minimum(scatter / mass, 1e305)


@inline
def _whiten(system: System, x: Floats) -> None:
    size, channels, factor = system.size, system.channels, system.factor
    if note_present(x, channels, system.present):
        system.log_normaliser = factorise(
            system.observation_noise, channels, system.present, factor
        )
        for i in range(channels):
            for k in range(size):
                left = system.observation[i * size + k]
                for j in range(i):
                    left -= factor[i * channels + j] * system.white_observation[j * size + k]
                system.white_observation[i * size + k] = left * factor[i * channels + i]
    for i in range(channels):
        left = x[i] - system.observation_offset[i] if system.present[i] else 0.0
        for j in range(i):
            left -= factor[i * channels + j] * system.white_x[j]
        system.white_x[i] = left * factor[i * channels + i]


@shared
def _predict(system: System, gaussian: Rows, fresh: Lanes, share: Lanes) -> None:
    """Move a mean and covariance on by a step, except where they are still the first step's."""
    size, a, product = system.size, system.transition, system.rows
    if system.function:
        _predict_by_function(system, gaussian, gaussian, fresh, share)
        return
    covariance, moves = skip(gaussian, size), fresh == 0.0
    for i in range(size):
        for j in range(size + 1):  # the last column is the mean's
            column, total = (skip(covariance, j * size) if j < size else gaussian), broadcast(0.0)
            for k in range(size):
                total += a[i * size + k] * column[k]
            product[i * (size + 1) + j] = total
    for i in range(size):
        row = skip(product, i * (size + 1))
        # An unstable regime would overflow during a long gap.
        moves = moves & (row[i] < 1e150) & (row[i] > -1e150)
    for i in range(size):
        row = skip(product, i * (size + 1))
        gaussian[i] = where(moves, row[size] + system.transition_offset[i], gaussian[i])
        for j in range(i + 1):
            total = broadcast(system.transition_noise[i * size + j])
            for k in range(size):
                total += row[k] * a[j * size + k]
            covariance[i * size + j] = covariance[j * size + i] = where(
                moves, total, covariance[i * size + j]
            )


@shared
def _predict_by_function(
    system: System, gaussian: Rows, out: Rows, fresh: Lanes, share: Lanes
) -> None:
    words = system.size + system.size * system.size
    given, result, moving = (
        system.numbers,
        skip(system.numbers, words),
        bits_of((fresh == 0.0) & (share > 0.0)),
    )
    for lane in range(WIDTH):
        for row in range(words):
            given[row] = result[row] = as_floats(gaussian)[row * WIDTH + lane]
        if moving >> lane & 1:
            call(system.function, given, result, 0, 0)
        for row in range(words):
            as_floats(out)[row * WIDTH + lane] = result[row]


@shared
def _update(system: System, gaussian: Rows) -> Lanes:
    """Joseph's form, which keeps the covariance positive definite. Returns the log density."""
    size, log_density = system.size, broadcast(system.log_normaliser)
    covariance, cross, residue = skip(gaussian, size), system.rows, skip(system.rows, size)
    for channel in range(system.channels):
        if not system.present[channel]:
            continue
        reads = skip(system.white_observation, channel * size)
        error, variance = broadcast(system.white_x[channel]), broadcast(1.0)
        for i in range(size):
            cross[i] = _dot(skip(covariance, i * size), reads, size)
            error -= reads[i] * gaussian[i]
            variance += reads[i] * cross[i]
        variance = maximum(variance, 1.0)  # as it is, but for rounding after a wild value
        precision = 1 / variance
        log_density -= 0.5 * (log(variance) + error * error * precision)
        for i in range(size):
            gain, row = cross[i] * precision, skip(covariance, i * size)
            gaussian[i] += gain * error
            for j in range(size):
                row[j] -= gain * cross[j]
            residue[i] = gain - _dot(row, reads, size)  # 0 but for rounding
        for i in range(size):
            for j in range(i + 1):
                both = covariance[i * size + j] + covariance[j * size + i]
                mended = 0.5 * (both + (residue[i] * cross[j] + residue[j] * cross[i]) * precision)
                covariance[i * size + j] = covariance[j * size + i] = mended
    return log_density


@shared
def _foresee(
    system: System, gaussian: Rows, fresh: Lanes, share: Lanes, channel: int
) -> tuple[Lanes, Lanes]:
    """One channel's next mean and variance, from one component."""
    size = system.size
    reads, offset = skip(system.observation, channel * size), system.observation_offset[channel]
    noise = system.observation_noise[channel * (system.channels + 1)]
    if system.function:
        _predict_by_function(system, gaussian, system.rows, fresh, share)
        return _read(system.rows, reads, size, offset, noise)
    first = _read(gaussian, reads, size, offset, noise)
    through = system.numbers  # observation @ transition
    for j in range(size):
        through[j] = 0.0
        offset += reads[j] * system.transition_offset[j]
        for k in range(size):
            through[j] += reads[k] * system.transition[k * size + j]
            noise += reads[j] * system.transition_noise[j * size + k] * reads[k]
    later = _read(gaussian, through, size, offset, noise)
    return where(fresh > 0.0, first[0], later[0]), where(fresh > 0.0, first[1], later[1])


@inline
def _read(
    gaussian: Rows, reads: Floats, size: int, offset: float, noise: float
) -> tuple[Lanes, Lanes]:
    variance = broadcast(noise)
    for i in range(size):
        variance += reads[i] * _dot(skip(gaussian, size + i * size), reads, size)
    return offset + _dot(gaussian, reads, size), maximum(variance, noise)


@inline
def _dot(rows: Rows, numbers: Floats, size: int) -> Lanes:
    total = broadcast(0.0)
    for k in range(size):
        total += rows[k] * numbers[k]
    return total
