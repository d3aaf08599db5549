"""What a stream has taught, as arrays that Python can read: make it, check it, and plan for it."""

import math
from typing import Any

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Pinned, aligned_zeros
from streamhsmm.filter.layout import AGE, HAZARD, STATS, WEIGHT, RegimePlan
from streamhsmm.filter.settings import Settings
from streamhsmm.model import Model
from streamhsmm.regimes import habits, laws
from streamhsmm.regimes.layout import (
    BLOCK,
    COUNT,
    FREE,
    MEAN,
    NAMED,
    NOBODY,
    PROB,
    SCORES,
    TALLIES,
    Entry,
    Habit,
    Head,
    Learner,
    Sizes,
    Trial,
)

SECTION = "regimes"


def sizes_for(model: Model, settings: Settings, lags: int) -> Sizes:
    """A learned regime has half the run lengths of another: it needs them only for its hazard."""
    return Sizes(model.shape, lags, settings.max_regimes, max(settings.slots // 2, 2))


def words_in(sizes: Sizes) -> int:
    return sum(map(math.prod, sizes.shapes.values()))


class Learned:
    """Views of a stream's section. `layout.py` says what each holds."""

    def __init__(self, sizes: Sizes, section: Array) -> None:
        self.sizes, self.section = sizes, section
        ends = np.cumsum([math.prod(shape) for shape in sizes.shapes.values()])
        self.parts = parts = {
            name: part.reshape(shape)
            for (name, shape), part in zip(
                sizes.shapes.items(), np.split(section, ends[:-1]), strict=True
            )
        }
        self.head: Any = parts["head"].view(Head.dtype)[0]
        self.entries = parts["entries"].view(Entry.dtype)[:, 0]
        self.habits = parts["habits"].view(Habit.dtype)[:, 0]
        self.trial: Any = parts["trial"].view(Trial.dtype)[0]
        self.transitions = parts["transitions"]

    @classmethod
    def new(cls, sizes: Sizes) -> "Learned":
        """Before the first observation: one regime, of which nothing is known."""
        learned = cls(sizes, np.zeros(words_in(sizes)))
        learned.entries["identity"][1:] = FREE
        learned.entries["visits"][0] = 1
        for name in "next_number", "births", "filled", "after_gap", "memory":
            learned.head[name] = 1
        learned.head["slot_before"] = learned.parts["slots"][:] = NOBODY
        learned.trial["slot"] = NOBODY
        for name, value in habits.FIRST.items():
            learned.habits[name] = value
        learned.parts["hypotheses"][:, 0, AGE, 0] = learned.parts["candidates"][0, AGE, 0] = 1
        learned.parts["hypotheses"][0, 0, WEIGHT, 0] = 1
        return learned

    @property
    def slots(self) -> list[int]:
        """Those in use."""
        return np.flatnonzero(self.entries["identity"] != FREE).tolist()

    def moments(self, slot: int, bank: str = "current") -> Array:
        """A view of a known regime's, as (groups, rows)."""
        return self.parts[bank][slot // WIDTH, :, :, slot % WIDTH]

    def hypotheses(self, slot: int | None) -> Array:
        """A known regime's, or with None the candidates, as (rows, hypotheses)."""
        blocks = self.parts["candidates"] if slot is None else self.parts["hypotheses"][slot]
        return np.hstack(list(blocks))[:, : int(self.head["filled"])]

    def check(self, index: int, given: set[int]) -> None:
        """Raise a `ValueError` unless the kernels can go on from it. They check no bounds."""
        head, identities, known = self.head, self.entries["identity"], self.slots
        if not (np.abs(self.section) < 1e290).all():
            raise ValueError("what it has learned is not all numbers")
        places = {*known, NOBODY}
        if (
            head["slot"] not in known
            or not {head["slot_before"], head["announced"], self.trial["slot"]} <= places
            or not set(self.parts["slots"].tolist()) <= places
            or head["filled"] not in range(1, self.sizes.run_lengths + 1)
            or not 0 <= head["began"] <= index
        ):
            raise ValueError("it names a regime or a run length that it lacks")
        numbers = identities[known].tolist()
        is_named = [n in given or (n % 1 == 0 and 0 <= n < NAMED) for n in numbers]
        if (
            len(set(numbers)) < len(known)
            or not all(is_named)
            or not 0 <= head["next_number"] < NAMED
        ):
            raise ValueError("its regimes do not each have a name")
        rows = np.hstack([self.hypotheses(slot)[:STATS] for slot in [None, *known]])
        states, tallies = np.split(self.parts["states"], [-TALLIES])
        tables = self.parts["hazards"].ravel()
        probs = np.concatenate([rows[WEIGHT], rows[HAZARD], tables, tallies[PROB]])
        if not (((probs >= 0) & (probs <= 1 + 1e-9)).all() and abs(rows[WEIGHT].sum() - 1) < 1e-6):
            raise ValueError("its weights and hazards are not probabilities")
        positive = [self.habits[name] for name in habits.FIRST if name != "on_error"]
        if self.trial["slot"] != NOBODY:
            positive.append(states[COUNT :: self.sizes.rows])
        if np.abs(self.habits["asymmetry"]).max() > habits.MOST_ASYMMETRY:
            raise ValueError("its errors are impossibly skewed")
        counts = [self.parts[bank][:, :, COUNT] for bank in ("settled", "current")]
        counts += [self.transitions, self.entries["ended"], rows[AGE], head["renewals"]]
        counts += [tallies, *self.trial.item()[1:]]
        if min(*map(np.min, positive), head["memory"], head["births"]) <= 0 or (
            min(map(np.min, counts)) < 0 or rows[AGE].max() > 2**53
        ):
            raise ValueError("its counts or its scales are impossible")


def unpack(rows: Array, width: int) -> tuple[float, Array, Array]:
    """One group's count, and the mean and the covariance of its windows."""
    lower = np.zeros((width, width))
    lower[np.tril_indices(width)] = rows[MEAN + width :][: width * (width + 1) // 2]
    covariance = (lower + np.tril(lower, -1).T) / max(rows[COUNT], 1)
    return float(rows[COUNT]), rows[MEAN : MEAN + width], covariance


def pack(count: float, mean: Array, covariance: Array) -> Array:
    return np.concatenate([[count], mean, count * covariance[np.tril_indices(len(mean))]])


def plan_learner(sizes: Sizes, start: int, revise: int, pin: Pinned) -> tuple[int, int]:
    """The addresses of a `Learner` for a section that starts at this word, and of the regimes."""
    offsets, law_rows = {}, laws.law_rows(sizes.rows, sizes.group)
    for name, shape in sizes.shapes.items():
        offsets[name], start = start, start + math.prod(shape)
    blocks = sizes.banks + sizes.blocks + 1
    rows = {
        "window": sizes.window,
        "laws": (sizes.banks + 1) * sizes.groups * law_rows,
        "mixed": max(sizes.groups * sizes.rows, 2 * sizes.channels),
        "work": 2 * sizes.window,
        "trellis": 3 * BLOCK,
        "tied": sizes.groups * sizes.rows,
        "scores": blocks * SCORES,
        "errors": blocks * sizes.channels,
        "masses": sizes.banks,
    }
    fields: dict[str, float] = {name: pin(aligned_zeros(n * WIDTH)) for name, n in rows.items()}
    counts = "channels", "group", "groups", "lags", "capacity", "rows", "blocks"
    fields |= offsets | {name: getattr(sizes, name) for name in counts}
    fields |= {"law_rows": law_rows, "revise": revise}

    height = sizes.shapes["candidates"][1]
    regimes: list[dict[str, float]] = [
        {
            "rows": STATS,
            "log_densities": pin(aligned_zeros(sizes.blocks * WIDTH)),
            "moments": pin(aligned_zeros(sizes.blocks * WIDTH)),
        }
        for _ in range(sizes.capacity + 1)
    ]
    regimes[0] |= {"rows": height, "newborn": pin(aligned_zeros(height * WIDTH))}
    regimes[0] |= {"label": sizes.capacity, "blocks_start": offsets["candidates"] // WIDTH}
    return pin.records(Learner, [fields]), pin.records(RegimePlan, regimes)
