"""How a model and a stream's belief lie in memory.

A stream's whole state is one run of words: a `Stream`, each channel's last value, the families'
contexts, each regime's hypotheses, then a named section for each later stage that keeps any state.
Hypotheses fill numbered slots, youngest first, in blocks of `WIDTH`. A block is a few rows of
`Lanes`: the four below, then the family's `stats`. An empty slot has weight 0. To kernels every
state of the `Chain` is a regime, and its label is the model's.
"""

from streamhsmm.changes.layout import Review
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import (
    Floats,
    Integers,
    Rows,
    Struct,
    as_floats,
    as_integers,
    as_rows,
    pointer_to,
    skip,
)
from streamhsmm.emissions.helpers.contrast import Contrast

WEIGHT = 0  # P(regime, age | observations so far)
AGE = 1  # 1 on a segment's first observation
HAZARD = 2  # P(the next observation starts a new segment | regime, age)
ORIGIN = 3  # the label of the likeliest regime of the segment before
STATS = 4

USUAL_BLOCKS = 2  # which the default `max_run_lengths` fills


class Stream(Struct):
    """The counters at the head of a stream's state."""

    index: int  # of the next observation
    filled: int  # slots in use, the same in every regime
    seen: int  # observations that were not gaps
    anchor: int  # a segment that begins after this index is news
    blocks = 0  # how many a kernel is compiled for, or 0 for as many as are filled


class RegimePlan(Struct):
    """A regime, as kernels see it."""

    label: int
    # The emission family. Its hooks run once for each independent part of an observation.
    callback: int
    parts: int
    params: Floats
    params_per_part: int
    context_start: int
    context_per_part: int
    owns_context: int
    stats_per_part: int
    newborn: Rows  # a block with a newborn hypothesis in every lane
    # The hypotheses.
    blocks_start: int
    rows: int
    # The duration law: see `Hazards`.
    table: Floats
    table_length: int
    limit: float
    scale: float
    offset: float
    minimum: float
    # The chain.
    initial: float
    final: float
    arrivals: Floats  # P(this regime comes next | a segment of regime i ends)
    # Working space, which means nothing between steps.
    log_densities: Rows  # for each block
    moments: Rows  # a mean and a variance for each channel of a newborn, and then of each block
    leaving: float  # P(a segment of this regime ends)
    entering: float  # P(a segment of this regime begins)
    origin: int
    heaviest: float
    joined: int  # the slot that took two hypotheses' weight in the last pruning, or -1


class AlarmReport(Struct):
    """What `Alarm` adds to the `Report` at `position`."""

    position: int
    changed_at: int
    from_regime: int
    to_regime: int
    change: int  # a place in `changes.layout.CHANGES`
    channel: int
    before: float
    after: float
    level: float  # the channel's, just before the change: what `min_change` is a share of
    spread: float  # its deviation then, which tells a return to that level from a near miss
    probability: float  # the `change_prob` that raised it, perhaps some steps ago


class Policy(Struct):
    """Which changes are told: see `policy.py`."""

    min_change: float
    direction: int  # 1 for up, -1 for down, 0 for both
    min_duration: int
    transformed: int
    channels: int
    callback: int
    moments_start: int  # the word of a step's report at which its forecast begins
    alarmed: int  # working space: before the callback is called, and after


class Plan(Struct):
    """A model and the filter's settings, as kernels see them."""

    regimes: RegimePlan
    learner: int  # the address of the `Learner` that `regimes/forward.py` needs
    count: int
    labels: int
    slots: int
    drops: int  # prune by dropping, not by merging
    threshold: float
    channels: int
    takes_differences: int
    takes_log_returns: int
    warm_up: int
    waits: int
    couple: int  # the callback of `coupling.py` and its struct, or 0
    coupling: int
    reviewer: int  # the callback of `reviewing.py`, or 0 if every renewal is a change
    review: Review
    review_start: int  # of its section in a stream's state
    heights: Integers  # where in that state each channel's cycle begins
    policy: Policy
    policy_start: int  # of its section in a stream's state, or 0 if every change is told
    verifier: int  # the callback of `recent.py`, or 0 if the families need none
    recent_start: int  # of its section in a stream's state
    side: int  # its working space
    gap: Floats  # an observation with every channel missing
    # Working space: the observation, whether it counts as evidence, and its regime if known.
    x: Floats
    raw: Floats  # what will be each channel's last value
    weighed: int
    label: int
    contrast: Contrast
    alarmed: int  # by the filter as a review is called, and by the review when it returns
    restarted: int  # whether the review has just ended the filter's segment
    routed: int  # whether the next step's renewals are already worked out
    goes_on: float  # P(the stream does not end here)


class Batch(Struct):
    """Observations to filter, and room for the results."""

    plan: Plan
    streams: Integers  # the i-th observation's is at the address streams[i * stride]
    stride: int
    xs: Floats
    labels: int  # the address of each one's regime, or 0
    reports: Floats
    alarms: AlarmReport
    count: int
    order: int  # the address of the positions to filter, or 0 for the first `count`


class Report(Struct):
    """One step's results. The regime posterior and the forecast's moments follow it in memory."""

    index: int
    regime: int
    run_length: int
    change_prob: float
    log_predictive: float


STREAM_WORDS, REPORT_WORDS = len(Stream.__annotations__), len(Report.__annotations__)

as_stream, as_regime, as_alarm = pointer_to(Stream), pointer_to(RegimePlan), pointer_to(AlarmReport)
as_usual_stream = pointer_to(Stream, blocks=USUAL_BLOCKS)
as_plan, as_report, as_batch = pointer_to(Plan), pointer_to(Report), pointer_to(Batch)


@inline
def position_in(batch: Batch, turn: int) -> int:
    return as_integers(batch.order)[turn] if batch.order else turn


@inline
def blocks_in_use(stream: Stream) -> int:
    return stream.blocks or (stream.filled + WIDTH - 1) // WIDTH


@inline
def block_of(stream: Stream, regime: RegimePlan, number: int) -> Rows:
    return skip(as_rows(stream), regime.blocks_start + number * regime.rows)


@inline
def value_of(stream: Stream, regime: RegimePlan, row: int, slot: int) -> float:
    return as_floats(block_of(stream, regime, slot // WIDTH))[row * WIDTH + slot % WIDTH]
