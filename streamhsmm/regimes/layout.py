"""How what a stream has taught lies in memory.

A known regime has a numbered slot. Its `Entry`, its hazards and its hypotheses are found by that
number, and its moments are that lane of a bank. The regime that is not yet known has hypotheses
too, the candidates, and each of them carries its own moments.

A window is a group of channels at the latest observation and at its lags, oldest first. Groups are
independent of each other, and a series of up to `GROUP` channels is one group.
"""

import math
from typing import NamedTuple

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH, Lanes, count_from, where
from streamhsmm.compiled.pointers import (
    Floats,
    Rows,
    Struct,
    as_floats,
    as_rows,
    pointer_to,
    skip,
)
from streamhsmm.filter.layout import STATS, Stream

GROUP = 8
LAGS = 2  # enough for one rhythm in each channel. A starting model may have more.
MAX_WINDOW = 64  # a group's channels, times one more than the lags
RECENT = 128  # observations that can still be given to another regime: a power of 2
BLOCK = 64  # observations from which a trial learns at once
BINS = 32  # of each regime's table of hazards

FREE = -1.0  # the identity of an empty slot. That of "regime_7" is 7.
NAMED = 2**48  # and any other name has one from here up
NOBODY = -1  # in place of a slot

# A group's moments: the count of windows, their mean, and the lower triangle of their scatter.
COUNT, MEAN = range(2)


class Head(Struct):
    """The path that the stream is taken to have followed, as far as learning needs it."""

    slot: float  # of the present segment's regime
    began: float
    slot_before: float  # the same for the segment before, until it is too late to go back to it
    began_before: float
    announced: float  # the slot that the last alarm led to
    next_number: float
    births: float
    renewals: float
    regrets: float  # recent births that proved to be twins
    after_gap: float
    filled: float  # as in `Stream`, which a snapshot has no hypotheses to tell
    memory: float  # the geometric mean of the channels'
    stretch: float  # the observations that it takes to see a whole movement


class Entry(Struct):
    """A known regime."""

    identity: float
    given: float  # whether the user named it, by a label or in the starting model
    visits: float
    steps: float
    last_seen: float
    ended: float  # the count, the sum and the sum of squares of its whole segments' lengths
    lengths: float
    squares: float


class Habit(Struct):
    """What one channel is like, whatever its regime. `habits.py` explains these."""

    count: float
    centre: float
    variance: float
    moved: float  # the count of moves that were not 0
    move: float
    log_move: float  # the mean of their logs, which a few jumps do not swamp
    resolution: float
    ties: float
    errors: float  # three running sums for `_long_run_ratio`
    errors_square: float
    errors_long: float
    moves: float  # and another three
    moves_square: float
    moves_long: float
    error_size: float
    error_square: float
    skew: float  # the mean sign of its errors
    # What follows from those.
    tail: float  # 1 / the degrees of freedom of its errors
    asymmetry: float  # their scale is 1 + this above their mode, and 1 - this below
    memory: float  # how many values are worth one independent one
    on_error: float  # the power to which each density is raised in the evidence for a regime
    on_level: float
    on_move: float
    least_error: float  # variances under which no difference is seen
    least_level: float
    least_move: float
    noise: float  # the present regime's error variance, from which a candidate starts
    forecast_mean: float
    forecast_variance: float


class Trial(Struct):
    """A hidden Markov model of one regime's values, which `trials.py` fits."""

    slot: float
    age: float  # in observations
    lead: float  # in nats over the regime as a whole, since it was last behind


# Rows that follow the moments of a trial's states: each one's probability, steps and visits.
PROB, STEPS, VISITS = range(3)
TALLIES = 3


class Learner(Struct):
    """Sizes, places in a stream's state, and working space."""

    channels: int
    group: int  # channels in each group but the last
    groups: int
    lags: int
    capacity: int  # slots for known regimes
    rows: int  # of one group's moments
    law_rows: int  # and of its law
    blocks: int  # of each regime's hypotheses
    revise: int  # the callback of `revision.py`
    # Offsets in words from the start of a state.
    head: int
    entries: int
    habits: int
    transitions: int  # (capacity, capacity) counts, as (from, to)
    hazards: int  # (capacity, BINS)
    values: int  # (RECENT, channels), a ring like the next two
    slots: int
    indices: int
    settled: int  # the bank of moments that the ring has no part in
    current: int  # and the same with the ring's windows added
    states: int  # of the trial: a block of moments, and then `TALLIES` rows
    trial: int
    candidates: int
    hypotheses: int
    # Working space.
    banks: int  # blocks of lanes that reach the highest slot in use
    window: Floats
    laws: Rows  # for each block of the bank, and last for one of candidates
    mixed: Rows  # a block of moments
    tied: Rows  # and another, of the trial's states
    work: Rows
    trellis: Rows  # three rows for each observation of a block
    scores: Rows  # `SCORES` rows for each block of the bank, then of candidates
    errors: Rows  # and likewise a standardised error for each channel
    masses: Floats  # by slot, and last the candidates'


# A block's scores: the log density, and the evidence, for a segment older than the lags and for
# one so young that its lags may belong to the segment before.
DENSITY, YOUNG_DENSITY, EVIDENCE, YOUNG_EVIDENCE = range(4)
SCORES = 4


class Sizes(NamedTuple):
    """What settles the layout. `Learner` explains these."""

    shape: tuple[int, ...]  # of an observation
    lags: int
    capacity: int
    run_lengths: int

    @property
    def blocks(self) -> int:
        return -(-self.run_lengths // WIDTH)

    @property
    def channels(self) -> int:
        return math.prod(self.shape)

    @property
    def groups(self) -> int:
        return -(-self.channels // GROUP)

    @property
    def group(self) -> int:
        return -(-self.channels // self.groups)

    @property
    def window(self) -> int:
        return self.group * (self.lags + 1)

    @property
    def rows(self) -> int:
        return MEAN + self.window + self.window * (self.window + 1) // 2

    @property
    def banks(self) -> int:
        """Blocks that a bank has room for."""
        return self.capacity // WIDTH + 1

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The parts of the state, in order. Those that end in `WIDTH` are rows of lanes."""
        bank = self.banks, self.groups, self.rows, WIDTH
        return {
            "settled": bank,
            "current": bank,
            "states": (self.groups * self.rows + TALLIES, WIDTH),
            "candidates": (self.blocks, STATS + self.groups * self.rows, WIDTH),
            "hypotheses": (self.capacity, self.blocks, STATS, WIDTH),
            "head": (len(Head.__annotations__),),
            "entries": (self.capacity, len(Entry.__annotations__)),
            "habits": (self.channels, len(Habit.__annotations__)),
            "trial": (len(Trial.__annotations__),),
            "transitions": (self.capacity, self.capacity),
            "hazards": (self.capacity, BINS),
            "values": (RECENT, self.channels),
            "slots": (RECENT,),
            "indices": (RECENT,),
        }


as_learner, _as_trial = pointer_to(Learner), pointer_to(Trial)
_as_head, _as_entry, _as_habit = pointer_to(Head), pointer_to(Entry), pointer_to(Habit)


@inline
def at(stream: Stream, offset: int) -> Floats:
    return skip(as_floats(stream), offset)


@inline
def head_of(learner: Learner, stream: Stream) -> Head:
    return _as_head(at(stream, learner.head))


@inline
def entry_of(learner: Learner, stream: Stream, slot: int) -> Entry:
    return _as_entry(at(stream, learner.entries))[slot]


@inline
def trial_of(learner: Learner, stream: Stream) -> Trial:
    return _as_trial(at(stream, learner.trial))


@inline
def states_of(learner: Learner, stream: Stream) -> Rows:
    return as_rows(at(stream, learner.states))


@inline
def tallies_of(learner: Learner, stream: Stream) -> Rows:
    return skip(states_of(learner, stream), learner.groups * learner.rows)


@inline
def habit_of(learner: Learner, stream: Stream, channel: int) -> Habit:
    return _as_habit(at(stream, learner.habits))[channel]


@inline
def bank_block(learner: Learner, stream: Stream, bank: int, slot: int) -> Rows:
    """The block of moments that holds a slot. `bank` is `learner.current` or `learner.settled`."""
    return skip(as_rows(at(stream, bank)), slot // WIDTH * learner.groups * learner.rows)


@inline
def candidate_block(learner: Learner, stream: Stream, slot: int) -> Rows:
    """The block of moments that holds the candidate in this slot of the filter's."""
    rows = STATS + learner.groups * learner.rows
    return skip(as_rows(at(stream, learner.candidates)), slot // WIDTH * rows + STATS)


@inline
def size_of(learner: Learner, group: int) -> int:
    return min(learner.group, learner.channels - group * learner.group)


@inline
def lane_of(rows: Rows, row: int, slot: int) -> float:
    return as_floats(rows)[row * WIDTH + slot % WIDTH]


@inline
def only(slot: int) -> Lanes:
    """1 in this slot's lane, and 0 in the others."""
    return where(count_from(0.0) == slot % WIDTH, 1.0, 0.0)


@inline
def pair(i: int, j: int) -> int:
    """Where entry (i, j) of a lower triangle lies, for j <= i."""
    return i * (i + 1) // 2 + j
