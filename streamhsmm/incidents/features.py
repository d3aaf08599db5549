"""Feed a reading, and what the model made of it, to each channel's features."""

import math

from streamhsmm.checks.fields import LARGEST
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Floats, skip
from streamhsmm.compiled.special import LOG_TWO_PI
from streamhsmm.filter.layout import as_report
from streamhsmm.incidents import layout, ranges
from streamhsmm.incidents.layout import Watch, Watching

_MOST_SURPRISE = 16.0  # squared deviations, so that one wild value is not a run of them
_NEW_PACE, _STEADY_PACE = 4, 100  # equal waits in a row that end a pace, and that make one


@inline
def admit(watching: Watching, watch: Watch, i: int, is_tick: bool) -> bool:
    """Set each channel's `x`. Returns whether any channel has a value."""
    is_reading, is_new_pace = (
        False,
        watching.has_every and is_tick and _is_new_pace(watch, watching.ticks[i].gaps),
    )
    for c in range(watching.channels):
        channel, x = layout.channel_of(watching, watch, c), watching.xs[i * watching.channels + c]
        if not channel.readings:
            channel.last = math.nan
        if channel.readings <= watching.warm_up or is_new_pace:
            ranges.clear(layout.bank_of(channel, 0))
            channel.has_cycle = False
        channel.x = x = math.copysign(LARGEST, x) if abs(x) > LARGEST else x
        if watching.takes_log_returns:
            channel.x = math.log(x) - math.log(channel.last)
        elif watching.takes_differences:
            channel.x = x - channel.last
        if not math.isnan(x):
            is_reading, channel.last = True, x if is_tick else channel.last
            channel.readings += 1
        if watching.has_heights and is_tick:
            height = watching.heights[i * watching.channels + c]
            if height.noise and (height.news or not channel.has_cycle):
                ranges.clear(layout.bank_of(channel, 1))
                channel.cycle_from = watching.ticks[i].day + 1
            channel.has_cycle, channel.height = height.noise > 0, height.now
            channel.swing = height.swing
    return is_reading


@inline
def _is_new_pace(watch: Watch, gaps: int) -> bool:
    """Readings further apart move more, so what is usual must then be learned again."""
    watch.alike, watch.gaps = watch.alike + 1 if gaps == watch.gaps else 1.0, gaps
    is_new = watch.alike == _NEW_PACE and 0 < watch.pace != gaps + 1
    watch.pace = 0.0 if is_new else gaps + 1 if watch.alike == _STEADY_PACE else watch.pace
    return is_new


@inline
def keep_forecast(watching: Watching, watch: Watch, report: Floats) -> None:
    moments = skip(report, watching.report_words - 2 * watching.channels)
    for c in range(watching.channels):
        channel = layout.channel_of(watching, watch, c)
        channel.mean, channel.variance = moments[c], moments[watching.channels + c]


@inline
def take_in(watching: Watching, watch: Watch, i: int, report: Floats, time: float) -> None:
    """A channel's surprise is its squared error in deviations, and its share of whatever else
    the log predictive holds, such as a broken correlation."""
    log_predictive = as_report(report).log_predictive
    rest = -2 * log_predictive
    for c in range(watching.channels):
        channel = layout.channel_of(watching, watch, c)
        channel.expected = channel.mean + channel.height * watching.subtracts
        if not log_predictive:  # the model is warming up
            channel.expected = math.nan
        if not math.isnan(channel.x) and channel.variance < math.inf:
            rest -= LOG_TWO_PI + math.log(channel.variance)
            if watching.channels > 1:
                rest -= (channel.x - channel.expected) ** 2 / channel.variance

    for c in range(watching.channels):
        channel = layout.channel_of(watching, watch, c)
        if math.isnan(channel.x):
            continue
        error, surprise = abs(channel.x - channel.expected), rest
        if watching.channels > 1:
            surprise = error * error / channel.variance + rest / watching.channels
        surprise = math.sqrt(max(min(surprise, _MOST_SURPRISE), 0.0))
        surprise = math.nan if math.isnan(error) else surprise
        for b in range(layout.banks_in(watching, channel)):
            bank = layout.bank_of(channel, b)
            if watch.status == layout.CALM:
                ranges.remember(bank)
                ranges.note_onsets(bank, watching.table, watch.index, time, watch.age > 0)
            noise = watching.heights[i * watching.channels + c].noise if b else 1.0
            ranges.take_in(
                bank, watching.table, channel.x - b * channel.height, error / noise, surprise
            )
