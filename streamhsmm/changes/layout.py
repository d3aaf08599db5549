"""How a stream's review lies in memory.

It is one run of floats: a `Watch`, a record for each channel, and for vectors what `relations`
keeps. A record is a `Channel`, then the parts whose offsets are below. Times count the steps since
the stream's first value, gaps included.
"""

from typing import NamedTuple

from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import WIDTH
from streamhsmm.compiled.pointers import Floats, Rows, Struct, as_floats, as_rows, pointer_to, skip

BLOCK = 16  # steps that are summed up together
HISTORY = 128  # values that are kept, the block being filled among them
INTERVALS = 12  # into which the current segment is divided
BINS = 16  # in a table of patterns
SLOPES, BENDS, HEIGHTS, LINKS = range(4)  # the tables. Only a vector's channel has the last.
BANDS = 3  # running means of the tables, each slower than the last
TINY = 1e-150  # a scale that stands for 0

CHANGES = ("level", "spread", "trend", "shape", "correlation")
LEVEL, SPREAD, TREND, SHAPE, CORRELATION = range(len(CHANGES))


class Watch(Struct):
    """What a review knows of the whole stream."""

    now: float
    seen_at: float  # the last step that was not a gap
    began: float  # the current segment
    alarmed: float  # when the last change was told
    channel: float  # whose level or trend that changed, or -1
    renewed: float  # when the last break began, whether or not it was a change
    probability: float  # of that break, or of the change just told
    heeded: float  # the share of recent breaks that were changes
    regime: float  # the likeliest when the last change was told or the filter last broke
    stepped: float  # the channel whose step was told and may yet be undone, or -1
    stepped_in_residuals: float
    stepped_from: float
    stepped_to: float
    intervals: float  # in use
    blocks: float  # that the dispersions rest on
    banded: float  # blocks in the bands
    convinced: float  # blocks in a row for which a split has stood out
    split_ratio: float  # the best split's evidence, over what the default threshold asks for
    rows: float  # that the relations rest on


class Channel(Struct):
    """What a review knows of one channel."""

    height: float  # of the cycle at the next step, if there is a cycle
    blocks: float  # that the scales rest on
    centre: float
    scale: float  # the mean distance from the centre
    reach: float  # the distance beyond which a value is clipped
    move: float  # the mean distance between values a few steps apart
    moving: float  # the share of those distances that are not 0
    side: float  # of the centre, at the last swing
    swings: float  # of late
    unswung: float  # steps since the last
    present: float  # the mean number of steps in a block that have no gap near them
    waiting: float  # when a break began that may be a change, if it comes to stand out; or 0
    precedents: float  # the weight of that break's
    escaped: float  # whether that break left the envelope
    latest: float  # the size of the break that may yet hold, or 0
    latest_at: float
    latest_status: float  # see `precedents`
    held_level: float  # the last level that was told or that held
    repeated_from: float  # when a deviation from the cycle, which keeps coming back, first came
    repeated_height: float  # of the cycle where it last did
    repeated_value: float
    predicted_centre: float  # these three are of a vector's channel, as the others predict it
    predicted_scale: float
    residual_scale: float


class Envelope(Struct):
    """The range that a series' smoothed level has kept to."""

    count: float
    last: float
    second: float
    third: float
    fourth: float
    level: float
    low: float
    high: float
    last_low: float  # of the block before, which is not yet in the range
    last_high: float
    new_low: float  # of this block
    new_high: float
    margin: float
    blocks: float


class Moments(Struct):
    """A stretch of one channel."""

    count: float
    mean: float
    squares: float  # of the distances from the mean
    moves: float  # how many pairs of neighbours it has
    rise: float  # the sum of their differences
    move_squares: float
    swings: float  # from one side of the centre to the other
    is_settled: float  # for `USUAL`: whether the mean rests on a whole block


class Change(Struct):
    """A break in one channel, in the words of an alarm."""

    at: float
    kind: int
    channel: int
    before: float
    after: float
    level: float  # just before it
    spread: float  # then
    size: float  # in the channel's units, and 0 for rounding error
    nats: float
    clean: int  # whether it is a step that dwarfs all else nearby
    was_plain: int  # whether it follows plain noise about a level
    in_residuals: int


class Review(Struct):
    """The sizes, the setting and the working space of a model's reviews."""

    channels: int
    tables: int
    has_cycle: int
    record_words: int
    heights_start: int
    residuals_start: int
    relations_start: int
    relate: int  # the callback of `relations`, for vectors
    needed: float  # the ratio of evidence at which the probability reaches the threshold
    x: Floats  # the observation, less the cycle's height
    told: Change
    tried: Change
    sides: Moments  # two of them
    scratch: Floats  # room for a history
    evidence: Floats  # for each split, and then as much room again
    vector: Floats  # room for `padded(channels)`
    matrices: Floats  # room for two of channels by channels


STARTS = 3 * WIDTH  # when each interval began
RECORDS = STARTS + 2 * WIDTH

PRECEDENTS = 3 * WIDTH
USUAL = PRECEDENTS + 3 * WIDTH  # the recent past's `Moments`, less the steps that were told
ENVELOPE = USUAL + WIDTH
DISPERSIONS = ENVELOPE + 2 * WIDTH  # a quick one for each table, and then a slow one
VALUES = DISPERSIONS + WIDTH
MOMENTS = VALUES + HISTORY
COUNTS = MOMENTS + INTERVALS * WIDTH  # the tables of each interval, their total, and the bands
TOTAL, FIRST_BAND = INTERVALS, INTERVALS + 1

as_review, as_watch, as_channel = pointer_to(Review), pointer_to(Watch), pointer_to(Channel)
as_envelope, as_moments = pointer_to(Envelope), pointer_to(Moments)


class Sizes(NamedTuple):
    """The fields of `Review` that place things, and the length of the whole."""

    channels: int
    tables: int
    has_cycle: bool
    record_words: int
    heights_start: int
    residuals_start: int
    relations_start: int
    words: int


def sizes_of(channels: int, has_cycle: bool) -> Sizes:
    is_vector = channels > 1
    tables = LINKS + is_vector
    heights = COUNTS + (FIRST_BAND + BANDS) * tables * BINS
    residuals = heights + has_cycle * HISTORY
    record = residuals + is_vector * (HISTORY + 2 * WIDTH)
    relations = RECORDS + channels * record
    words = relations + is_vector * (1 + 2 * channels) * padded(channels)
    return Sizes(channels, tables, has_cycle, record, heights, residuals, relations, words)


@inline
def padded(channels: int) -> int:
    return (channels + WIDTH - 1) // WIDTH * WIDTH


@inline
def channel_of(review: Review, watch: Watch, c: int) -> Channel:
    return as_channel(skip(as_floats(watch), RECORDS + c * review.record_words))


@inline
def part_of(channel: Channel, start: int) -> Floats:
    return skip(as_floats(channel), start)


@inline
def starts_of(watch: Watch) -> Floats:
    return skip(as_floats(watch), STARTS)


@inline
def history_of(review: Review, channel: Channel, of_residuals: bool) -> Floats:
    return part_of(channel, review.residuals_start if of_residuals else VALUES)


@inline
def counts_of(review: Review, channel: Channel, number: int) -> Rows:
    """The tables of an interval, of their total or of a band: two rows for each."""
    return as_rows(part_of(channel, COUNTS + number * review.tables * BINS))


@inline
def envelope_of(review: Review, channel: Channel, of_residuals: bool) -> Envelope:
    start = review.residuals_start + HISTORY if of_residuals else ENVELOPE
    return as_envelope(part_of(channel, start))


@inline
def place_of(watch: Watch, time: float) -> int:
    """Where a time's value lies in a history. It is negative if the value has been dropped."""
    return end_of(watch) - 1 - int(watch.now - time)


@inline
def end_of(watch: Watch) -> int:
    """The place after the newest value in a history."""
    return HISTORY - BLOCK + 1 + (int(watch.now) & (BLOCK - 1))
