"""`silent`: no reading for far longer than usual. A gap is not a reading."""

import math

from streamhsmm.compiled.jit import inline, shared
from streamhsmm.incidents import layout, lengths
from streamhsmm.incidents.layout import Watch, Watching


def pass_time(watching_at: int) -> int:
    """Let the time be `now` for each stream. Returns how many notices that gave."""
    watching = layout.as_watching(watching_at)
    for i in range(watching.count):
        watch = layout.watch_of(watching, i)
        if watch.is_timed and _is_due(watch, watching.now - watch.delay):
            _begin(watching, watch, i, watching.now)
    return watching.written


@inline
def follow(watching: Watching, watch: Watch, i: int, time: float, is_reading: bool) -> None:
    """Take in the observation at `watch.index`. Without times, waits are counted in those."""
    if not math.isnan(time) and not watch.is_timed:
        watch.is_timed, watch.heard = True, time
        lengths.clear(layout.waits_of(watch))
    now = watch.index if not watch.is_timed else watch.heard if math.isnan(time) else time
    if _is_due(watch, now):
        _begin(watching, watch, i, now)
    if is_reading:
        watch.delay *= 1 - 1 / watching.generation
        if watch.is_silent:
            silence = layout.silence_of(watch)
            if (
                time < silence.detected_time
            ):  # it was on its way: sent in a batch, or by a slow clock
                watch.delay += watch.delay + silence.detected_time - silence.began_time
            layout.announce(watching, silence, i, True, time)
        if watch.heard_at and now > watch.heard:
            waits = layout.waits_of(watch)
            lengths.add(waits, now - watch.heard, lengths.longest_wait(waits), watching.generation)
        watch.is_silent, watch.heard, watch.heard_at = False, now, watch.index + 1


@inline
def _is_due(watch: Watch, now: float) -> bool:
    return not watch.is_silent and now - watch.heard > lengths.longest_wait(layout.waits_of(watch))


@shared
def _begin(watching: Watching, watch: Watch, i: int, now: float) -> None:
    """It is dated by when it fell due, however late that was noticed."""
    notice, waits = layout.silence_of(watch), layout.waits_of(watch)
    limit, heard = lengths.longest_wait(waits), watch.heard if watch.is_timed else math.nan
    notice.kind, notice.detected_at, notice.began_at = layout.SILENT, watch.index, watch.heard_at
    notice.expected, notice.observed = waits.mean, now - watch.heard
    notice.severity = layout.severity_of(notice.observed / limit)
    notice.began_time, notice.detected_time = heard, heard + limit
    watch.is_silent = True
    layout.announce(watching, notice, i, False, now)
