"""Where EM starts: cluster the steps by what their surroundings look like, and guess from each."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhsmm import durations, emissions
from streamhsmm.arrays import Array
from streamhsmm.checks import fields
from streamhsmm.emissions.base import InitialStatistics
from streamhsmm.emissions.state_space import StateSpace
from streamhsmm.emissions.support import Support, is_bounded
from streamhsmm.emissions.vector_field import VectorField
from streamhsmm.learning.parameters import laws_of, with_laws
from streamhsmm.learning.scale import Scale
from streamhsmm.learning.transitions import uniform_switching
from streamhsmm.model import Model
from streamhsmm.model.regime import MAX_HISTORY, Regime, Variant
from streamhsmm.model.switching import OnGrid

Labels = NDArray[np.int64]

# Each restart sees the data through another window, and weighs its level, spread and rhythm anew.
_VIEWS = [
    (9, (1, 1, 0.3)),
    (1, (1, 0, 0)),
    (25, (0.1, 1, 0.3)),
    (25, (1, 0.3, 1)),
    (5, (1, 0.3, 0)),
]
_SEGMENT_LENGTHS = [40, 150, 15, 500]
_MOST_CLUSTERED = 5000
_LONGEST_TABLE = 2000
_ENDLESS = 1e12
_NOISE_FIELDS = {"autoregressive": "variance", "student_t": "scale"}
_USED_BY = {
    "period": ["seasonal"],
    "grid": ["vector_field"],
    "order": ["autoregressive", "state_space"],
    "reset": ["state_space"],
}


@dataclass(frozen=True)
class Structure(fields.Checked):
    """The kind of model to fit. `fit` describes the fields."""

    emission: str = "gaussian"
    duration: str = "negative_binomial"
    order: int = 1
    reset: bool = True
    period: int | None = None
    grid: int = 11
    min_duration: int | None = None
    max_duration: int | None = None
    chain_order: int = 1
    depends_on: str | None = None
    self_renewals: bool | None = None
    transform: str | None = None

    def __post_init__(self) -> None:
        self.check(
            emission=emissions.known_family,
            duration=lambda name: fields.one_of(name, durations.LAWS, "family"),
            period=fields.optional(fields.whole(2, 100_000)),
            reset=fields.truth,
            grid=fields.whole(2, 1000),
            order=fields.whole(1, 256),
            min_duration=fields.optional(fields.whole(1, 100_000)),
            max_duration=fields.optional(fields.whole(2, durations.LONGEST_TABLE)),
            chain_order=fields.whole(1, MAX_HISTORY),
            depends_on=fields.optional(lambda v: fields.one_of(v, ("next", "previous"), "value")),
        )
        if self.max_duration and (self.min_duration or 1) >= self.max_duration:
            raise fields.ModelError("must be below max_duration", "min_duration")
        if self.min_duration and self.emission == "vector_field":
            raise fields.ModelError("does not apply to switching on a grid", "min_duration")
        if self.transform and is_bounded(self.support):
            problem = f"does not apply to values that lie in {self.support}"
            raise fields.ModelError(problem, "transform")

    @property
    def support(self) -> Support:
        return emissions.family_class(self.emission).support

    def refuse_unused(self, given: Collection[str]) -> None:
        for name, families in _USED_BY.items():
            if name in given and self.emission not in families:
                raise fields.ModelError(f"applies only to the {' or '.join(families)} family", name)


def initial_model(
    structure: Structure,
    names: list[str],
    values: Array,
    labels: Labels,
    scale: Scale,
    restart: int,
    rng: np.random.Generator,
    stretch: int = 1,
) -> Model:
    """With geometric durations. `values` is all sequences, and `labels` the known regimes or -1.

    Steps are clustered by surroundings of at least `stretch` steps.
    """
    count, family = len(names), emissions.family_class(structure.emission, values.ndim > 1)
    if values.ndim > 1 and not family.takes_vectors:
        raise ValueError(f"the {family.family} family takes one channel, not {values.shape[1]}")
    features = family.features(values)
    minimum = structure.min_duration or 1
    clusters = _clusters(features, labels, count, restart, rng, max(stretch, minimum))
    guesses = [
        family.initialise(_initial_statistics(values, features, clusters == r, scale, structure))
        for r in range(count)
    ]
    if not structure.reset:
        guesses = [guess.carried() for guess in guesses if isinstance(guess, StateSpace)]
    if family.family in _NOISE_FIELDS:
        guesses = [_above_the_floor(guess, scale) for guess in guesses]
    if count > 1 and isinstance(guesses[0], VectorField):
        return _with_switching_grid(names, guesses)
    remembers = bool(np.size(guesses[0].prior()))

    runs = np.bincount(clusters[np.flatnonzero(np.diff(clusters, prepend=-1))], minlength=count)
    lengths = 2 * np.bincount(clusters, minlength=count) / np.maximum(runs, 1)  # noise cuts runs
    means = np.clip(lengths, min(10, len(values) / 4 + 1), 1e5)
    if remembers:  # a run of one cluster may hold many segments
        means = means.clip(max=_SEGMENT_LENGTHS[restart % len(_SEGMENT_LENGTHS)])
    elif count == 1:  # a renewal would change nothing
        means[:] = _ENDLESS
    longest = _longest(structure, means.max(), len(values), minimum) if family.looks_ahead else None
    laws = [durations.Geometric(mean, minimum=minimum, maximum=longest) for mean in means]

    renews = structure.self_renewals
    if renews is None:  # of use to a family that draws afresh for each segment
        renews = remembers and structure.reset and not family.looks_ahead
    allowed = np.ones((count, count)) - np.eye(count) * (count > 1 and not renews)
    regimes = []
    for name, emission, law, row in zip(names, guesses, laws, allowed, strict=True):
        neighbours = list(itertools.compress(names, row))
        variants = {
            None: [],
            "next": [Variant((), other, emission, law) for other in neighbours],
            "previous": [Variant((other,), None, emission) for other in neighbours],
        }
        regimes.append(Regime(name, emission, law, tuple(variants[structure.depends_on])))
    chain = np.broadcast_to(allowed / allowed[0].sum(), (count,) * (structure.chain_order + 1))
    return Model(
        tuple(regimes), chain.tolist(), (1 / count,) * count, transform=structure.transform
    )


def _above_the_floor(guess: Any, scale: Scale) -> Any:
    """EM would keep a noise that starts under it, and the family would win every comparison."""
    name = _NOISE_FIELDS[guess.family]
    floored = scale.confine(getattr(guess, name), guess.learned[name])
    return replace(guess, **{name: floored.tolist()})


def _with_switching_grid(names: list[str], guesses: list[Any]) -> Model:
    count, grid = len(names), guesses[0].grid
    law, others = uniform_switching(count), (1 - np.eye(count)) / (count - 1)
    matrices = np.broadcast_to(0.95 * np.eye(count) + 0.05 * others, (*grid.nodes, count, count))
    regimes = tuple(Regime(name, guess, law) for name, guess in zip(names, guesses, strict=True))
    switching = OnGrid(grid.lower, grid.upper, matrices.tolist())
    return Model(regimes, others.tolist(), (1 / count,) * count, switching=switching)


def with_duration_law(model: Model, structure: Structure, n: int) -> Model:
    """Replace each geometric law by a broad one of the kind asked for, with the same mean."""
    if model.switching:
        return model
    laws, kind = laws_of(model), durations.LAWS[structure.duration]
    for unit, law in laws.items():
        if unit.part == "duration" and law.mean < _ENDLESS:
            mean = float(np.clip(law.hazards.mean, 1.5, min(n, 1e5)))
            longest = law.maximum or _longest(structure, mean, n, law.minimum)
            bounded = (structure.max_duration or law.maximum) and kind is not durations.Table
            mean = min(mean, 0.9 * longest + 0.1 * law.minimum) if bounded else mean
            laws[unit] = kind(
                **kind.initialise(mean, longest),
                minimum=law.minimum,
                maximum=longest if bounded else None,
            )
    return with_laws(model, laws)


def _longest(structure: Structure, mean: float, n: int, minimum: int) -> int:
    usual = int(min(max(6 * mean, 100), n + 1, _LONGEST_TABLE))
    return structure.max_duration or max(usual, 4 * minimum)


def _initial_statistics(
    values: Array, features: Array, chosen: NDArray[np.bool_], scale: Scale, structure: Structure
) -> InitialStatistics:
    own, moments = np.where(chosen, features.T, np.nan).T, []
    for c, least in enumerate(np.maximum(scale.floor, 1e-4 * scale.move**2)):
        seen, everything = (
            x[~np.isnan(x)] for x in (np.atleast_2d(own.T)[c], np.atleast_2d(features.T)[c])
        )
        tamed = _tamed(seen if len(seen) > 1 else everything)
        moments.append((tamed.mean(), min(max(tamed.var(), least), 1e140)))
    mean, variance = np.transpose(moments).reshape(2, *values.shape[1:])
    sizes = structure.order, structure.period, structure.grid
    return InitialStatistics(
        own, mean, variance, *sizes, np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    )


def _tamed(values: Array) -> Array:
    """With spikes pulled in to a few times the range of the rest."""
    low, high = np.quantile(values, [0.02, 0.98], method="nearest")
    margin = 2 * (high - low) or np.inf
    return values.clip(max(low - margin, -1e70), min(high + margin, 1e70))


def _clusters(
    values: Array, labels: Labels, count: int, restart: int, rng: np.random.Generator, stretch: int
) -> Labels:
    """k-means, with the labelled steps held in their regimes."""
    window, emphasis = _VIEWS[restart % len(_VIEWS)]
    window = max(window, stretch)
    if restart >= len(_VIEWS):
        window = int(window * rng.uniform(1, 4))
    points = _features(values, min(window, max(len(values) // (4 * count), 1)), emphasis)
    picked = rng.permutation(len(points))[:_MOST_CLUSTERED]
    known = {r: points[labels == r].mean(axis=0) for r in np.unique(labels[labels >= 0]).tolist()}
    tries = [_k_means(points[picked], known, count, rng) for _ in range(3)]
    centres = min(tries, key=lambda found: _distances(points[picked], found).min(axis=1).sum())
    return np.where(labels >= 0, labels, _distances(points, centres).argmin(axis=1))


def _features(values: Array, window: int, emphasis: tuple[float, ...]) -> Array:
    from scipy.ndimage import uniform_filter1d

    def local(x: Array) -> Array:
        return np.asarray(uniform_filter1d(x, window, mode="reflect"))

    features = []
    for column in np.atleast_2d(values.T):
        present = np.flatnonzero(~np.isnan(column))
        x = np.interp(np.arange(len(column)), present, _tamed(column[present]))
        x = (x - x.mean()) / (x.std() or 1)
        moves = local(np.diff(x, prepend=x[0]) ** 2).clip(min=0)
        floor = 1e-3 * moves.mean() + 1e-12
        about_level = local((x - local(x)) ** 2).clip(min=0)
        views = (
            local(x),
            0.5 * np.log(moves + floor),
            np.log((moves + floor) / (about_level + floor)),
        )
        features += [weight * view for weight, view in zip(emphasis, views, strict=True)]
    return np.column_stack(features)


def _k_means(points: Array, known: dict[int, Array], count: int, rng: np.random.Generator) -> Array:
    """Seeded as by Arthur and Vassilvitskii (2007)."""
    placed = dict(known)
    for r in range(count):
        if r not in placed:
            far = _distances(points, np.array([*placed.values()])).min(axis=1) if placed else 0
            far = far + np.full(len(points), 1e-12)
            placed[r] = points[rng.choice(len(points), p=far / far.sum())]
    centres = np.array([placed[r] for r in range(count)])
    for _ in range(15):
        nearest = _distances(points, centres).argmin(axis=1)
        for r in set(np.unique(nearest).tolist()) - known.keys():
            centres[r] = points[nearest == r].mean(axis=0)
    return centres


def _distances(points: Array, centres: Array) -> Array:
    return np.column_stack([((points - centre) ** 2).sum(axis=1) for centre in centres])
