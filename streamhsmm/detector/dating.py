"""Turn the filter's report of each tick into a report of each observation, and date its alarms."""

import math

from streamhsmm.changes.layout import LEVEL, SPREAD
from streamhsmm.clock import marks
from streamhsmm.clock.layout import Height
from streamhsmm.clock.ticks import TAKEN, Tick
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import (
    Floats,
    Integers,
    Struct,
    as_floats,
    as_integers,
    pointer_to,
    skip,
)
from streamhsmm.filter.layout import REPORT_WORDS, AlarmReport, as_report

MARKS = "marks"
LATEST = "latest"
"""The section with the last report, all as floats, which a skipped observation repeats."""

_ALARM_WORDS = len(AlarmReport.__annotations__)
_SLACK = 1.25  # by which two estimates of one spread may differ


class Dating(Struct):
    streams: Integers
    stride: int
    marks_start: int
    latest_start: int
    ticks: Tick
    count: int
    every: float
    heights: Height
    subtracts: int  # whether the filter was given each value less its height
    channels: int
    words: int  # of a report
    rows: Floats  # the filter's reports
    reports: Floats
    alarms: AlarmReport
    alarm_count: int
    alarm_times: Floats  # when each one's change came, and when it was raised


_as_dating = pointer_to(Dating)


def run(dating_at: int) -> int:
    """Returns how many alarms are kept, which are then the first."""
    dating = _as_dating(dating_at)
    words, channels, raised, kept = dating.words, dating.channels, 0, 0
    for i in range(dating.count):
        stream, tick = as_floats(dating.streams[i * dating.stride]), dating.ticks[i]
        latest, out = skip(stream, dating.latest_start), skip(dating.reports, i * words)
        if tick.verdict == TAKEN:
            row, section = skip(dating.rows, tick.row * words), skip(stream, dating.marks_start)
            marks.add(section, tick.number, tick.index, tick.time)
            _keep(row, latest, words)
            for c in range(channels * dating.subtracts):
                latest[words - 2 * channels + c] += dating.heights[i * channels + c].next
            while raised < dating.alarm_count and dating.alarms[raised].position <= tick.row:
                if not _is_daily(dating, i, dating.alarms[raised]):
                    for word in range(_ALARM_WORDS):
                        as_integers(dating.alarms[kept])[word] = as_integers(dating.alarms[raised])[
                            word
                        ]
                    _date(dating, i, kept, section, tick.number - as_report(row).index)
                    kept += 1
                raised += 1
        for word in range(REPORT_WORDS, words):
            out[word] = latest[word]
        report = as_report(out)
        report.index, report.regime, report.run_length = tick.index, int(latest[1]), int(latest[2])
        report.change_prob = latest[3]
        report.log_predictive = latest[4] if tick.verdict == TAKEN else 0.0
    return kept


@inline
def _is_daily(dating: Dating, i: int, alarm: AlarmReport) -> bool:
    """Whether the spread has only gone from what other hours have, towards what this one has."""
    if not dating.subtracts or alarm.change != SPREAD:
        return False
    height = dating.heights[i * dating.channels + alarm.channel]
    return (
        height.noise > 0
        and height.least_spread / _SLACK < alarm.before < height.most_spread * _SLACK
        and abs(math.log(alarm.after / height.spread)) < abs(math.log(alarm.before / height.spread))
    )


@inline
def _keep(row: Floats, latest: Floats, words: int) -> None:
    latest[1], latest[2] = as_report(row).regime, as_report(row).run_length
    for word in range(3, words):
        latest[word] = row[word]


@inline
def _date(dating: Dating, i: int, a: int, section: Floats, ticks_before_filter: int) -> None:
    alarm = dating.alarms[a]
    index, time = marks.find(section, alarm.changed_at + ticks_before_filter, dating.every)
    alarm.position, alarm.changed_at = i, int(index)
    dating.alarm_times[2 * a], dating.alarm_times[2 * a + 1] = time, dating.ticks[i].time
    if dating.subtracts and alarm.change == LEVEL:
        height = dating.heights[i * dating.channels + alarm.channel].now
        alarm.before, alarm.after = alarm.before + height, alarm.after + height
