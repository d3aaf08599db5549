"""Regimes that reach into each other: switches that depend on the stream, and a hidden state.

Only such models compile this. The filter calls it before it routes renewals, and when it merges.
"""

import functools
import math
from typing import Any

import numpy as np

from streamhsmm.compiled import mixtures
from streamhsmm.compiled.jit import compile_callback, inline, shared
from streamhsmm.compiled.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    count_from,
    maximum,
    minimum,
    sqrt,
    total,
    where,
)
from streamhsmm.compiled.pointers import (
    Floats,
    Pinned,
    Rows,
    Struct,
    aligned_zeros,
    as_floats,
    pointer_to,
    skip,
)
from streamhsmm.compiled.special import exp
from streamhsmm.emissions.helpers.grids import interpolate
from streamhsmm.emissions.helpers.kalman import FRESH, MEAN, SHARE, STAYS, component_of
from streamhsmm.emissions.state_space import as_system
from streamhsmm.filter.layout import (
    AGE,
    HAZARD,
    STATS,
    STREAM_WORDS,
    WEIGHT,
    Plan,
    RegimePlan,
    Stream,
    as_plan,
    as_stream,
    block_of,
    blocks_in_use,
    value_of,
)
from streamhsmm.filter.renewal import ROUTE, hazard_at, is_new
from streamhsmm.model import Model
from streamhsmm.model.switching import Logistic, OnGrid

_LEAST_FACTOR = 1e-100


class Coupling(Struct):
    size: int  # of the hidden state, or 0
    components: int
    blocks: int
    transitions: Floats  # (from, to), before any factor
    priors: Floats  # each regime's newborn statistics
    weights: Floats  # of logistic switching, if `is_logistic`
    is_logistic: int
    grid: Floats  # these two if `is_on_grid`
    matrices: Floats
    is_on_grid: int
    # Working space.
    factors: Floats
    flows: Rows  # P(this component, and then a renewal into a regime): see `flows_of`
    gaussian: Floats
    mixture: Floats


as_coupling = pointer_to(Coupling)


def plan_fields(model: Model, blocks: int, pin: Pinned) -> dict[str, float]:
    """The fields of a `Plan` that bring this module in."""
    chain, switching = model.chain, model.switching
    count, size = len(chain.states), chain.hidden_size
    components = chain.components
    arrays = {
        "transitions": chain.transitions * (1 - chain.final[:, None]),
        "factors": np.ones(count * count),
        "flows": aligned_zeros(count * count * blocks * components * WIDTH),
        "gaussian": np.zeros(mixtures.words(size)),
        "mixture": np.zeros(components * mixtures.words(size)),
    }
    if size:
        arrays["priors"] = np.array([state.emission.prior() for state in chain.states])
    if isinstance(switching, Logistic):
        arrays["weights"] = np.array(switching.weights)
    if isinstance(switching, OnGrid):
        arrays |= {"grid": switching.grid.packed(), "matrices": switching.by_node}
    numbers = {"size": size, "components": components, "blocks": blocks}
    numbers |= {"is_logistic": "weights" in arrays, "is_on_grid": "grid" in arrays}
    record: dict[str, float] = {**numbers, **{name: pin(array) for name, array in arrays.items()}}
    return {"couple": _compiled().address, "coupling": pin.records(Coupling, [record])}


@functools.cache
def _compiled() -> Any:
    return compile_callback(_couple, Coupling)


def _couple(task: int, plan_at: int, stream_at: int, r: int) -> None:
    plan, stream = as_plan(plan_at), as_stream(stream_at)
    this = as_coupling(plan.coupling)
    if task == ROUTE:
        if this.is_on_grid:
            last = skip(as_floats(stream), STREAM_WORDS)
            interpolate(this.grid, last, this.matrices, plan.count * plan.count, this.factors)
        for source in range(plan.count):
            _find_flows(plan, this, stream, source)
        for to in range(plan.count if this.size else 0):
            if not as_system(plan.regimes[to].params).resets:
                _inherit(plan, this, stream, to)
    elif this.size and not is_new(stream):
        _merge(this, stream, plan.regimes[r])


@inline
def flows_of(plan: Plan, this: Coupling, source: int, to: int, b: int) -> Rows:
    """A row for each component of a block."""
    return skip(this.flows, ((source * plan.count + to) * this.blocks + b) * this.components)


@shared
def _find_flows(plan: Plan, this: Coupling, stream: Stream, source: int) -> None:
    """With switching, this also sets the source's hazards, and its transition probabilities."""
    regime, switches = plan.regimes[source], this.is_logistic or this.is_on_grid
    for b in range(blocks_in_use(stream)):
        block, ends = block_of(stream, regime, b), broadcast(0.0)
        hazard = hazard_at(regime, maximum(block[AGE], 1.0)) if switches else block[HAZARD]
        for c in range(this.components):
            component = component_of(skip(block, STATS), c, this.size)
            share = component[SHARE] if this.size else broadcast(1.0)
            stays, leaves = (
                (1 - hazard) * _factor(plan, this, component, source, source),
                broadcast(0.0),
            )
            for to in range(plan.count):
                prob = this.transitions[source * plan.count + to] * hazard
                flows_of(plan, this, source, to, b)[c] = flow = prob * _factor(
                    plan, this, component, source, to
                )
                leaves += flow
            scale = 1 / (stays + leaves) if switches else broadcast(1.0)
            for to in range(plan.count):
                flows = flows_of(plan, this, source, to, b)
                flows[c] = where(
                    block[WEIGHT] * share > 0.0, block[WEIGHT] * share * scale * flows[c], 0.0
                )
            ends += where(share > 0.0, share * leaves * scale, 0.0)
            if switches and this.size:
                component[STAYS] = where(share > 0.0, maximum(stays * scale, _LEAST_FACTOR), 1.0)
        if switches:
            block[HAZARD] = where(block[WEIGHT] > 0.0, minimum(ends, 1.0), 0.0)
            _normalise_stays(this, skip(block, STATS))
    if switches:
        _set_arrivals(plan, this, stream, source)


@inline
def _factor(plan: Plan, this: Coupling, component: Rows, source: int, to: int) -> Lanes:
    """Logistic odds are flattened by the state's uncertainty, as by MacKay (1992)."""
    if not this.is_logistic:
        return broadcast(max(this.factors[source * plan.count + to], _LEAST_FACTOR))
    size, gaussian = this.size, skip(component, MEAN)
    onward, own = (
        skip(this.weights, (source * plan.count + to) * size),
        skip(this.weights, source * (plan.count + 1) * size),
    )
    mean, variance = broadcast(0.0), broadcast(0.0)
    for i in range(size):
        weight = onward[i] - own[i]
        if weight != 0:
            mean += weight * gaussian[i]
            for j in range(size):
                variance += weight * (onward[j] - own[j]) * gaussian[size + i * size + j]
    return exp(minimum(maximum(mean / sqrt(1 + math.pi / 8 * variance), -30.0), 30.0))


@inline
def _normalise_stays(this: Coupling, stats: Rows) -> None:
    mass = broadcast(0.0)
    for c in range(this.components if this.size else 0):
        mass += component_of(stats, c, this.size)[SHARE] * component_of(stats, c, this.size)[STAYS]
    for c in range(this.components if this.size else 0):
        component_of(stats, c, this.size)[STAYS] /= mass


@inline
def _set_arrivals(plan: Plan, this: Coupling, stream: Stream, source: int) -> None:
    leaving = 1e-300
    for to in range(plan.count):
        flow = broadcast(0.0)
        for b in range(blocks_in_use(stream)):
            for c in range(this.components):
                flow += flows_of(plan, this, source, to, b)[c]
        plan.regimes[to].arrivals[source] = total(flow)
        leaving += total(flow)
    for to in range(plan.count):
        plan.regimes[to].arrivals[source] /= leaving


@inline
def _inherit(plan: Plan, this: Coupling, stream: Stream, to: int) -> None:
    """A newborn's hidden state is the mixture of its parents'."""
    regime, rows = plan.regimes[to], plan.regimes[to].stats_per_part
    mixtures.clear(this.mixture, this.components, this.size)
    for source in range(0 if is_new(stream) else plan.count):
        for slot in range(stream.filled if regime.arrivals[source] else 0):
            flows = as_floats(flows_of(plan, this, source, to, slot // WIDTH))
            for c in range(this.components):
                _add(this, stream, plan.regimes[source], slot, c, flows[c * WIDTH + slot % WIDTH])
    stats = skip(regime.newborn, STATS)
    if not _store(this, stats, broadcast(1.0)):
        for row in range(rows):
            stats[row] = broadcast(this.priors[to * rows + row])


@inline
def _merge(this: Coupling, stream: Stream, regime: RegimePlan) -> None:
    """Give both hypotheses of the pair being merged the mixture of the two."""
    mixtures.clear(this.mixture, this.components, this.size)
    for slot in regime.joined - 1, regime.joined:
        for c in range(this.components):
            own = component_at(stream, regime, slot, c, this.size)
            share = own[SHARE * WIDTH] * own[STAYS * WIDTH]
            _add(this, stream, regime, slot, c, value_of(stream, regime, WEIGHT, slot) * share)
    for slot in regime.joined - 1, regime.joined:
        chosen = where(count_from(0) == slot % WIDTH, 1.0, 0.0)
        _store(this, skip(block_of(stream, regime, slot // WIDTH), STATS), chosen)


@inline
def component_at(stream: Stream, regime: RegimePlan, slot: int, c: int, size: int) -> Floats:
    """One hypothesis' component, with its rows `WIDTH` apart."""
    stats = skip(block_of(stream, regime, slot // WIDTH), STATS)
    return skip(as_floats(component_of(stats, c, size)), slot % WIDTH)


@inline
def read_gaussian(component: Floats, size: int, gaussian: Floats) -> None:
    for row in range(size + size * size):
        gaussian[row] = component[(MEAN + row) * WIDTH]


@shared
def _add(
    this: Coupling, stream: Stream, regime: RegimePlan, slot: int, c: int, weight: float
) -> None:
    if weight > 0:
        read_gaussian(component_at(stream, regime, slot, c, this.size), this.size, this.gaussian)
        mixtures.add(this.mixture, this.components, this.size, weight, this.gaussian)


@shared
def _store(this: Coupling, stats: Rows, chosen: Lanes) -> bool:
    """Write the mixture into the chosen lanes, unless it is empty, which the result says."""
    words, mass, lanes = mixtures.words(this.size), 0.0, chosen > 0.0
    for c in range(this.components):
        mass += this.mixture[c * words]
    for c in range(this.components if mass > 0 else 0):
        source, component = skip(this.mixture, c * words), component_of(stats, c, this.size)
        stats[FRESH] = where(lanes, 0.0, stats[FRESH])
        component[SHARE] = where(lanes, source[0] / mass, component[SHARE])
        component[STAYS] = where(lanes, 1.0, component[STAYS])
        for row in range(words - 1):
            component[MEAN + row] = where(
                lanes, source[1 + row] if source[0] else 0.0, component[MEAN + row]
            )
    return mass > 0
