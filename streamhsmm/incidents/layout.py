"""How the incidents' state and results lie in memory.

The section is a `Watch`, the notices of an open trouble and an open silence, the waits for a
reading, the stay in the model's regime, and then each channel: its stay at one of two levels, its
features, and those of what a cycle leaves of it.
"""

import math

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.clock.layout import Height
from streamhsmm.clock.ticks import Tick
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import (
    Floats,
    Integers,
    Rows,
    Struct,
    as_floats,
    pointer_to,
    skip,
)
from streamhsmm.incidents import lengths, ranges
from streamhsmm.incidents.lengths import Lengths
from streamhsmm.incidents.ranges import Bank

SECTION = "incidents"

KINDS = "spike", "new_regime", "overdue", "silent"
SPIKE, NEW_REGIME, OVERDUE, SILENT = range(4)
CALM, SUSPECTED, OPEN = range(3)
REGIMES = 16  # whose stays are told apart


class Notice(Struct):
    """An incident's beginning or end. See `Incident` for the fields that are not explained."""

    position: float  # in the batch
    is_end: float
    kind: float
    detected_at: float
    began_at: float
    channel: float
    expected: float
    observed: float
    severity: float
    began_time: float
    detected_time: float
    resolved_time: float


class Watch(Struct):
    status: float  # of the trouble
    age: float  # readings since it was first suspected
    quiet: float  # readings in a row that showed none of it
    features: float  # a bit for each that has been beyond its limits, while it is suspected
    baseline: float  # the forecast that the first of those readings left, less any cycle
    stay: float  # which is overdue: a channel's, or -1 for the regime's
    is_silent: float
    is_timed: float  # whether `heard` is a time, and not an index
    heard: float  # when the last reading came
    heard_at: float  # the index after it, or 0 before there is one
    delay: float  # that is allowed for a reading to arrive after its own time
    index: float  # of the next observation
    pace: float  # the gaps between readings, plus 1, when they were last steady
    gaps: float  # before the latest readings
    alike: float  # how many in a row have had that many


class Stay(Struct):
    """The present stay in a state. The `Lengths` of each state follow it."""

    state: float
    length: float
    since: float
    since_time: float
    is_whole: float  # whether its start was seen
    is_told: float  # whether it is part of an incident already
    # For a channel: the range in which its two levels were sought, the readings since then, and
    # the share of those that were at neither.
    middle: float
    width: float
    readings: float
    between: float


class Channel(Struct):
    last: float  # value, before any transform
    mean: float  # of the forecast for the next reading
    variance: float
    x: float  # the present reading, as the model sees it
    expected: float  # and its forecast
    height: float  # and its cycle's height
    swing: float  # and its range today
    has_cycle: float
    readings: float
    cycle_from: float  # the day from which what the cycle leaves is judged


class Watching(Struct):
    """A batch that the filter has been through, and room for the results."""

    streams: Integers
    stride: int
    start: int  # of the section
    ticks: Tick  # if `is_clocked`, and otherwise each reading is the next report
    count: int
    is_clocked: int
    has_every: int  # whether the reports count ticks, and not observations
    xs: Floats
    heights: Height  # if `has_heights`
    has_heights: int
    subtracts: int  # whether the filter was given each value less its height
    reports: Floats
    report_words: int
    channels: int
    takes_differences: int
    takes_log_returns: int
    longest_stays: Floats  # for each regime, by its duration law. 0 if it is never overdue.
    mean_stays: Floats
    table: Rows
    warm_up: int  # readings before the model forecasts
    generation: float  # readings for which an extreme is remembered, at least
    now: float  # for `silence.pass_time`
    severities: Floats
    notices: Notice
    written: int


def _rows(kind: type[Struct]) -> int:
    return -(-len(kind.__annotations__) // WIDTH) * WIDTH


NOTICE_WORDS = len(Notice.__annotations__)
_TROUBLE = _rows(Watch)
_SILENCE = _TROUBLE + _rows(Notice)
_WAITS = _SILENCE + _rows(Notice)
_REGIME_STAY = _WAITS + lengths.WORDS
_STAY = _rows(Stay)
_CHANNELS = _REGIME_STAY + _STAY + REGIMES * lengths.WORDS
_CHANNEL = _rows(Channel)
_BANKS = _CHANNEL + _STAY + 2 * lengths.WORDS  # after the `Channel` and its `Stay`

as_watching = pointer_to(Watching)
_as_watch, _as_notice, _as_stay = pointer_to(Watch), pointer_to(Notice), pointer_to(Stay)
_as_channel, _as_lengths = pointer_to(Channel), pointer_to(Lengths)


def new_section(channels: int, has_heights: bool) -> Array:
    return np.zeros(_CHANNELS + channels * _channel_words(has_heights))


def open_notices(section: Array) -> list[np.void]:
    (watch,) = section[: len(Watch.__annotations__)].view(Watch.dtype)
    starts = [_TROUBLE] * bool(watch["status"] == OPEN) + [_SILENCE] * bool(watch["is_silent"])
    return [section[start:][:NOTICE_WORDS].view(Notice.dtype)[0] for start in starts]


def is_possible(section: Array, channels: int) -> bool:
    """Whether a section from outside is safe to index by, and would give well-formed notices."""
    if all(len(section) != len(new_section(channels, cycle)) for cycle in (False, True)):
        return False
    (watch,) = section[: len(Watch.__annotations__)].view(Watch.dtype)
    each = section[_CHANNELS:].reshape(channels, -1)
    counts = [watch["index"], watch["heard_at"], section[_REGIME_STAY + 2], *each[:, _CHANNEL + 2]]
    for start in _TROUBLE, _SILENCE:
        (notice,) = section[start:][:NOTICE_WORDS].view(Notice.dtype)
        counts += [notice["detected_at"], notice["began_at"]]
        if notice["kind"] not in range(len(KINDS)) or notice["channel"] not in range(channels):
            return False
    kept = [ranges.is_possible(bank) for bank in each[:, _BANKS:].reshape(-1, ranges.WORDS)]
    return all(kept) and bool(
        watch["stay"] in range(-1, channels)
        and section[_REGIME_STAY] in range(REGIMES)
        and np.isin(each[:, _CHANNEL], (0, 1)).all()
        and all(0 <= count <= 2**53 for count in counts)
    )


@inline
def _channel_words(has_heights: int) -> int:
    return _BANKS + (1 + has_heights) * ranges.WORDS


@inline
def watch_of(watching: Watching, i: int) -> Watch:
    return _as_watch(skip(as_floats(watching.streams[i * watching.stride]), watching.start))


@inline
def trouble_of(watch: Watch) -> Notice:
    return _as_notice(skip(as_floats(watch), _TROUBLE))


@inline
def silence_of(watch: Watch) -> Notice:
    return _as_notice(skip(as_floats(watch), _SILENCE))


@inline
def waits_of(watch: Watch) -> Lengths:
    return _as_lengths(skip(as_floats(watch), _WAITS))


@inline
def channel_of(watching: Watching, watch: Watch, c: int) -> Channel:
    return _as_channel(skip(as_floats(watch), _CHANNELS + c * _channel_words(watching.has_heights)))


@inline
def stay_of(watching: Watching, watch: Watch, c: int) -> Stay:
    """A channel's, or the regime's for -1."""
    if c < 0:
        return _as_stay(skip(as_floats(watch), _REGIME_STAY))
    return _as_stay(skip(as_floats(channel_of(watching, watch, c)), _CHANNEL))


@inline
def lengths_of(stay: Stay, state: float) -> Lengths:
    return _as_lengths(skip(as_floats(stay), _STAY))[int(state)]


@inline
def banks_in(watching: Watching, channel: Channel) -> int:
    return 2 if watching.has_heights and channel.has_cycle else 1


@inline
def bank_of(channel: Channel, b: int) -> Bank:
    """The features of the values for 0, and of what a cycle leaves of them for 1."""
    return ranges.as_bank(skip(as_floats(channel), _BANKS + b * ranges.WORDS))


@inline
def severity_of(reach: float) -> float:
    """From a distance in which the limit is 1."""
    return 1 - 1 / (1 + reach)


@inline
def announce(watching: Watching, notice: Notice, position: int, is_end: bool, time: float) -> None:
    out = watching.notices[watching.written]
    for word in range(NOTICE_WORDS):
        as_floats(out)[word] = as_floats(notice)[word]
    out.position, out.is_end = position, is_end
    out.resolved_time = max(time, notice.detected_time) if is_end else math.nan
    watching.written += 1
