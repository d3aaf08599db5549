"""Expectation Correction (Barber 2006): the backward pass when there is a hidden state.

Each hypothesis has a smoothed mixture. Each of its components is passed back to every filtered
component that could have led to it, by a Rauch-Tung-Striebel step, and is shared among those by how
well they predict it. Kim's smoother leaves that last factor out. With resets both are exact.
"""

import math

from streamhsmm.compiled import matrices, mixtures
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Floats, Integers, Struct, as_floats, call, pointer_to, skip
from streamhsmm.emissions.helpers.kalman import SHARE, STAYS, System
from streamhsmm.emissions.state_space import as_system
from streamhsmm.filter.coupling import as_coupling, component_at, flows_of, read_gaussian
from streamhsmm.filter.layout import AGE, HAZARD, WEIGHT, Plan, Stream, as_plan, as_stream, value_of
from streamhsmm.filter.renewal import is_new, route_renewals
from streamhsmm.smoothing.backward import BackwardPass, as_backward_pass, joined_of, record_of

_SLIGHT = 1e-30  # a less probable pair of components is not followed

# A parent: a filtered component, and its prediction of the next step.
REGIME, SLOT, COMPONENT, PRIOR, HALF_LOG_DETERMINANT, FIT, SHARED, GAUSSIAN = range(8)


class Correction(Struct):
    size: int
    components: int  # of a smoothed mixture
    slots: int
    samples: int  # 0 for the mean approximation, and -1 for Kim's smoother
    normals: Floats  # (samples, size)
    later: Floats  # a mixture for each (regime, slot), weighted by the posterior
    earlier: Floats
    parents: Floats
    working: Floats
    smoothed: Floats  # for each step of the pass, one component for each regime
    filtered: Floats  # and one for the step
    origins: Floats  # for each regime, a state near its own, which keeps the sums' digits
    moves: Floats  # for each regime, the scatter of (1, last state, state) about that origin
    starts: Floats  # and one component for the states that start afresh
    outcomes: Floats  # with `keeps_flows`, P(step, regime, slot, component, the next regime)


_as_correction = pointer_to(Correction)


def begin(plan_at: int, back_at: int, this_at: int, stream_at: int) -> None:
    """At the last step, the smoothed mixtures are the filtered ones, weighted by `posterior`."""
    plan, back, this, stream = (
        as_plan(plan_at),
        as_backward_pass(back_at),
        _as_correction(this_at),
        as_stream(stream_at),
    )
    mixtures.clear(this.later, plan.count * this.slots * this.components, this.size)
    for r in range(plan.count):
        for slot in range(stream.filled):
            for c in range(as_coupling(plan.coupling).components):
                component = component_at(stream, plan.regimes[r], slot, c, this.size)
                weight = as_floats(back.posterior)[r * this.slots + slot] * component[SHARE * WIDTH]
                if weight > 0:
                    read_gaussian(component, this.size, this.working)
                    mixtures.add(
                        _mixture(this, this.later, r, slot),
                        this.components,
                        this.size,
                        weight,
                        this.working,
                    )


def run_backward(plan_at: int, back_at: int, this_at: int, last: int, n: int, at: int) -> None:
    """As `backward.run_backward`."""
    plan, back, this = as_plan(plan_at), as_backward_pass(back_at), _as_correction(this_at)
    for i in range(at + n - 1, at - 1, -1):
        number = last - (at + n - 1 - i)
        later, earlier = record_of(back, number), record_of(back, number - 1)
        _report(plan, back, this, later, i)
        route_renewals(plan, earlier)
        mixtures.clear(this.earlier, plan.count * this.slots * this.components, this.size)
        for r in range(plan.count):
            for slot in range(later.filled):
                if _mass(this, _mixture(this, this.later, r, slot)) > _SLIGHT:
                    count = _find_parents(plan, this, earlier, r, slot, joined_of(back, later))
                    _pass_back(plan, back, this, earlier, r, slot, count, i)
        this.later, this.earlier = this.earlier, this.later
    for r in range(plan.count):
        for slot in range(this.slots):
            as_floats(back.posterior)[r * this.slots + slot] = _mass(
                this, _mixture(this, this.later, r, slot)
            )


@inline
def _report(plan: Plan, back: BackwardPass, this: Correction, stream: Stream, i: int) -> None:
    words = mixtures.words(this.size)
    filtered = skip(this.filtered, i * words)
    back.renewal_probs[i] = filtered[0] = 0.0
    for r in range(plan.count):
        regime, smoothed = plan.regimes[r], skip(this.smoothed, (i * plan.count + r) * words)
        smoothed[0] = 0.0
        for slot in range(stream.filled):
            for c in range(this.components):
                component = skip(_mixture(this, this.later, r, slot), c * words)
                mixtures.absorb(smoothed, this.size, component[0], skip(component, 1))
            for c in range(as_coupling(plan.coupling).components):
                own = component_at(stream, regime, slot, c, this.size)
                weight = value_of(stream, regime, WEIGHT, slot) * own[SHARE * WIDTH]
                if weight > 0:
                    read_gaussian(own, this.size, this.working)
                    mixtures.absorb(filtered, this.size, weight, this.working)
        back.regime_probs[i * plan.count + r] = smoothed[0]
        back.renewal_probs[i] += _mass(this, _mixture(this, this.later, r, 0))


@inline
def _find_parents(
    plan: Plan, this: Correction, stream: Stream, r: int, child: int, joined: Integers
) -> int:
    coupling, count = as_coupling(plan.coupling), 0
    first, last = child - 1, child - 1
    if 0 <= joined[r] <= child:
        first, last = child - (child == joined[r]), child
    for source in range(plan.count if child == 0 else 1):
        source = source if child == 0 else r
        regime = plan.regimes[source]
        for slot in range(0 if child == 0 else first, stream.filled if child == 0 else last + 1):
            goes_on = value_of(stream, regime, WEIGHT, slot) * (
                1 - value_of(stream, regime, HAZARD, slot)
            )
            flows = skip(
                as_floats(flows_of(plan, coupling, source, r, slot // WIDTH)), slot % WIDTH
            )
            for c in range(coupling.components):
                component = component_at(stream, regime, slot, c, this.size)
                prior = (
                    goes_on * component[SHARE * WIDTH] * component[STAYS * WIDTH]
                    if child
                    else flows[c * WIDTH]
                )
                if prior > 0:
                    parent, count = _parent(this, count), count + 1
                    parent[REGIME], parent[SLOT], parent[PRIOR] = source, slot, prior
                    parent[COMPONENT] = (source * this.slots + slot) * coupling.components + c
                    read_gaussian(component, this.size, skip(parent, GAUSSIAN))
    return count


@inline
def _pass_back(
    plan: Plan,
    back: BackwardPass,
    this: Correction,
    stream: Stream,
    r: int,
    slot: int,
    count: int,
    i: int,
) -> None:
    size, system = this.size, as_system(plan.regimes[r].params)
    afresh = is_new(stream) or (slot == 0 and system.resets != 0)
    unparented = plan.regimes[r].initial if slot == 0 and is_new(stream) else 0.0
    filtered = plan.count * this.slots * as_coupling(plan.coupling).components
    for p in range(0 if afresh else count):
        _predict(system, _parent(this, p), this.working)
    for c in range(this.components):
        child = skip(_mixture(this, this.later, r, slot), c * mixtures.words(size))
        if not child[0] > _SLIGHT:
            continue
        remainder = _share_out(this, skip(child, 1), count, afresh or this.samples < 0, unparented)
        if back.longest:
            back.first[r] += child[0] * remainder
            if afresh:
                mixtures.absorb(
                    skip(this.starts, r * mixtures.words(size)), size, child[0], skip(child, 1)
                )
        for p in range(count):
            parent = _parent(this, p)
            source, weight = int(parent[REGIME]), child[0] * parent[SHARED]
            if not weight > _SLIGHT:
                continue
            gaussian = (
                skip(parent, GAUSSIAN)
                if afresh
                else _smooth(size, parent, skip(child, 1), this.working)
            )
            mixtures.add(
                _mixture(this, this.earlier, source, int(parent[SLOT])),
                this.components,
                size,
                weight,
                gaussian,
            )
            if back.keeps_flows:
                this.outcomes[(i * filtered + int(parent[COMPONENT])) * plan.count + r] += weight
            if back.longest and not afresh:
                _count_move(this, r, weight, parent, gaussian, skip(child, 1))
            if back.longest and slot == 0:
                age = int(value_of(stream, plan.regimes[source], AGE, int(parent[SLOT])))
                back.ended[source * back.longest + min(age, back.longest - 1)] += weight
                back.renewals[source * plan.count + r] += weight


@shared
def _predict(system: System, parent: Floats, working: Floats) -> None:
    """Set the predicted Gaussian, its Cholesky factor, and the smoother's gain transposed."""
    size, square = system.size, system.size * system.size
    filtered, predicted, gain, factor = _parts(parent, size)
    if system.function:
        call(system.function, filtered, predicted, 0, 0)
    else:
        matrices.transpose(system.transition, working, size)
        matrices.multiply(filtered, working, predicted, 1, size)
        matrices.multiply(system.transition, skip(filtered, size), gain, size, size)
        matrices.multiply(gain, working, skip(predicted, size), size, size)
        for i in range(size):
            predicted[i] += system.transition_offset[i]
        for i in range(square):
            predicted[size + i] += system.transition_noise[i]
    parent[HALF_LOG_DETERMINANT] = matrices.cholesky(skip(predicted, size), factor, size)
    matrices.solve_lower(factor, gain, size, size)
    matrices.solve_upper(factor, gain, size, size)


@shared
def _share_out(
    this: Correction, child: Floats, count: int, blind: bool, unparented: float
) -> float:
    """Set each parent's `SHARED`, P(parent | child). Returns the share of having no parent."""
    size, draws = this.size, max(this.samples, 1)
    point, error, root = this.working, skip(this.working, size), skip(this.working, 2 * size)
    mass = unparented
    for p in range(count):
        mass += _parent(this, p)[PRIOR]
    for p in range(count):
        _parent(this, p)[SHARED] = _parent(this, p)[PRIOR] / mass if blind or count == 1 else 0.0
    if blind or count <= 1:
        return unparented / mass if unparented else 0.0
    if this.samples:
        matrices.cholesky(skip(child, size), root, size)
    for draw in range(draws):
        for i in range(size):
            point[i] = child[i]
            for j in range(i + 1 if this.samples else 0):
                point[i] += root[i * size + j] * this.normals[draw * size + j]
        peak, mass = -math.inf, 0.0
        for p in range(count):
            parent = _parent(this, p)
            _, predicted, _, factor = _parts(parent, size)
            for i in range(size):
                error[i] = point[i] - predicted[i]
            matrices.solve_lower(factor, error, size, 1)
            parent[FIT] = math.log(parent[PRIOR]) - parent[HALF_LOG_DETERMINANT]
            for i in range(size):
                parent[FIT] -= 0.5 * min(error[i] * error[i], 1e300)
            peak = max(peak, parent[FIT])
        for p in range(count):
            _parent(this, p)[FIT] = math.exp(_parent(this, p)[FIT] - peak)
            mass += _parent(this, p)[FIT]
        for p in range(count):
            _parent(this, p)[SHARED] += _parent(this, p)[FIT] / (mass * draws)
    return 0.0


@shared
def _smooth(size: int, parent: Floats, child: Floats, working: Floats) -> Floats:
    """The Rauch-Tung-Striebel step. The result lies at the start of `working`."""
    words = size + size * size
    filtered, predicted, gain, _ = _parts(parent, size)
    change, product = skip(working, words), skip(working, 2 * words)
    for i in range(words):
        change[i] = child[i] - predicted[i]
    matrices.multiply(change, gain, working, 1, size)
    matrices.multiply(skip(change, size), gain, product, size, size)
    matrices.transpose(product, change, size)
    matrices.multiply(change, gain, skip(working, size), size, size)
    for i in range(words):
        working[i] += filtered[i]
    return working


@shared
def _count_move(
    this: Correction, r: int, weight: float, parent: Floats, before: Floats, after: Floats
) -> None:
    """Fills the lower triangle, by blocks."""
    size, side = this.size, 1 + 2 * this.size
    scatter, cross = skip(this.moves, r * side * side), skip(this.working, size + size * size)
    matrices.multiply(skip(after, size), _parts(parent, size)[2], cross, size, size)
    origin = skip(this.origins, r * size)
    scatter[0] += weight
    for i in range(size):
        old, new = skip(scatter, (1 + i) * side), skip(scatter, (1 + size + i) * side)
        before_i, after_i = before[i] - origin[i], after[i] - origin[i]
        old[0] += weight * before_i
        new[0] += weight * after_i
        for j in range(size):
            before_j, after_j = before[j] - origin[j], after[j] - origin[j]
            old[1 + j] += weight * (before[size + i * size + j] + before_i * before_j)
            new[1 + j] += weight * (cross[i * size + j] + after_i * before_j)
            new[1 + size + j] += weight * (after[size + i * size + j] + after_i * after_j)


@inline
def parent_words(size: int) -> int:
    return GAUSSIAN + 2 * size + 4 * size * size


@inline
def _parent(this: Correction, p: int) -> Floats:
    return skip(this.parents, p * parent_words(this.size))


@inline
def _parts(parent: Floats, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The filtered Gaussian, the predicted one, the gain and the factor."""
    filtered, words = skip(parent, GAUSSIAN), size + size * size
    return (
        filtered,
        skip(filtered, words),
        skip(filtered, 2 * words),
        skip(filtered, 2 * words + size * size),
    )


@inline
def _mixture(this: Correction, all_of_them: Floats, r: int, slot: int) -> Floats:
    return skip(all_of_them, (r * this.slots + slot) * this.components * mixtures.words(this.size))


@inline
def _mass(this: Correction, mixture: Floats) -> float:
    mass = 0.0
    for c in range(this.components):
        mass += mixture[c * mixtures.words(this.size)]
    return mass
