"""Turn the filter's report of each tick into a report of each observation, and date its alarms."""

from streamhsmm.changes.layout import LEVEL
from streamhsmm.clock import marks
from streamhsmm.clock.layout import Height
from streamhsmm.clock.ticks import TAKEN, Tick
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.pointers import Floats, Integers, Struct, as_floats, pointer_to, skip
from streamhsmm.filter.layout import REPORT_WORDS, AlarmReport, as_report

MARKS = "marks"
LATEST = "latest"
"""The section with the last report, all as floats, which a skipped observation repeats."""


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


def run(dating_at: int) -> None:
    dating = _as_dating(dating_at)
    words, channels, raised = dating.words, dating.channels, 0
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
                _date(dating, i, raised, section, tick.number - as_report(row).index)
                raised += 1
        for word in range(REPORT_WORDS, words):
            out[word] = latest[word]
        report = as_report(out)
        report.index, report.regime, report.run_length = tick.index, int(latest[1]), int(latest[2])
        report.change_prob = latest[3]
        report.log_predictive = latest[4] if tick.verdict == TAKEN else 0.0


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
