"""Turn features beyond their limits into incidents: one for each trouble, with its end."""

import math

from streamhsmm.clock.ticks import SAME_TICK, TAKEN
from streamhsmm.compiled.jit import inline, shared
from streamhsmm.compiled.pointers import skip
from streamhsmm.filter.layout import as_report
from streamhsmm.incidents import features, layout, ranges, silence, stays
from streamhsmm.incidents.layout import CALM, OPEN, SUSPECTED, Channel, Watch, Watching

BRIEF = 8  # readings. A burst that is over by then is a spike.
RETURNED = 3  # readings in a row that show a burst to be over
QUIET = 40  # and that show any trouble to be over
LASTING = 400  # readings, after which a trouble is the feed's way

_KEPT_EVERY = 20  # readings of a trouble, between those that will be remembered
_OVERDUE_LASTING = 10  # times the length at which a stay fell due
_MARKED = 0.2  # of the values' range, which a cycle must span to be judged by
_EXPLAINED = 0.7  # the reach of what it leaves, under which it accounts for any new value
_RESOLUTION = 0.01  # of the values' range, under which what a cycle leaves of them is nothing


def run(watching_at: int) -> int:
    """Follow a batch. Returns how many notices it gave: at most two for each observation."""
    watching = layout.as_watching(watching_at)
    watching.written = 0
    for i in range(watching.count):
        watch, verdict, row, time = layout.watch_of(watching, i), TAKEN, i, math.nan
        if watching.is_clocked:
            tick = watching.ticks[i]
            verdict, row, time = tick.verdict, tick.row, tick.time
            if tick.gaps:
                before = skip(watching.reports, (row - 1) * watching.report_words)
                features.keep_forecast(watching, watch, before)
        report = skip(watching.reports, row * watching.report_words)
        watch.index = watching.ticks[i].index if watching.has_every else as_report(report).index
        watching.severities[i] = 0.0
        if verdict <= SAME_TICK:
            written, is_tick = watching.written, verdict == TAKEN
            is_reading = features.admit(watching, watch, i, is_tick)
            silence.follow(watching, watch, i, time, is_reading)
            if is_reading and is_tick:
                features.take_in(watching, watch, i, report, time)
            if is_reading:
                regime = as_report(report).regime if is_tick else -1
                _judge(watching, watch, i, time, regime, watching.written == written)
            if is_tick:
                features.keep_forecast(watching, watch, report)
        watch.index += 1
    return watching.written


@inline
def _judge(watching: Watching, watch: Watch, i: int, time: float, regime: int, may: bool) -> None:
    """`regime` is -1 for a further reading in a tick. Unless it `may`, the step tells nothing."""
    beyond, reach, worst, worst_bank = 0, -1.0, 0, 0
    due, lateness, is_stretching = -1, 0.0, False
    for c in range(-1 if regime >= 0 else 0, watching.channels):
        limit = stays.follow_regime(watching, watch, regime, time) if c < 0 else math.inf
        channel = layout.channel_of(watching, watch, max(c, 0))
        if c >= 0 and not math.isnan(channel.x):
            own, own_reach, b = _judge_channel(watching, channel, i, regime >= 0)
            if own_reach > reach:
                reach, worst, worst_bank = own_reach, c, b
            beyond |= own
            limit = stays.follow_level(watching, watch, c, time) if regime >= 0 else limit
        stay = layout.stay_of(watching, watch, c)
        if limit < math.inf and not stay.is_told:
            is_stretching |= stays.is_stretching(stay)
            if stay.length / limit > lateness:
                due, lateness = c, stay.length / limit
    watching.severities[i] = layout.severity_of(max(reach, lateness))

    if watch.status == CALM and beyond & ranges.SUDDEN:
        _suspect(watching, watch, worst, worst_bank, time)
    if watch.status == SUSPECTED:
        _wait_and_see(watching, watch, i, time, beyond, may)
    elif regime < 0:
        return
    elif watch.status == OPEN:
        _follow_trouble(watching, watch, i, time, beyond, may)
    elif may and lateness > 1:
        _begin_overdue(watching, watch, i, time, due)
    elif beyond >> ranges.NOVELTY or (beyond and not is_stretching):  # or it may prove overdue
        if may:
            _begin_new_regime(watching, watch, i, time, worst, worst_bank)
    else:
        watch.age = 0
        _tend(watching, watch, _GO_ON)


@inline
def _judge_channel(
    watching: Watching, channel: Channel, i: int, is_tick: bool
) -> tuple[int, float, int]:
    """The features that are beyond their limits, the furthest reach, and whose bank that is."""
    values, remainders = layout.bank_of(channel, 0), layout.bank_of(channel, 1)
    if not is_tick:
        ranges.glance(values, channel.x)
    beyond = ranges.beyond(values) & (-1 if is_tick else 1 << ranges.VALUE)
    reach = ranges.reach(values) if beyond else min(ranges.reach(values), 1.0)
    if is_tick and layout.banks_in(watching, channel) > 1:
        least, most = ranges.usual_range(values)
        is_marked = channel.swing > _MARKED * (most - least)
        is_known = watching.ticks[i].day >= channel.cycle_from
        if is_marked and is_known and remainders.readings > 2 * ranges.WARM_UP:
            own, own_reach = ranges.beyond(remainders), ranges.reach(remainders)
            if own or not beyond or own_reach < _EXPLAINED:
                return own, own_reach if own else min(own_reach, 1.0), 1
    return beyond, reach, 0


@shared
def _suspect(watching: Watching, watch: Watch, c: int, b: int, time: float) -> None:
    notice, channel = layout.trouble_of(watch), layout.channel_of(watching, watch, c)
    watch.status, watch.age, watch.quiet, watch.features = SUSPECTED, 0.0, 0.0, 0.0
    notice.began_at, notice.began_time, notice.channel, notice.severity = watch.index, time, c, 0.0
    notice.expected = channel.expected
    if math.isnan(notice.expected):
        notice.expected = ranges.usual_level(layout.bank_of(channel, b)) + b * channel.height
    notice.observed, watch.baseline = channel.x, notice.expected - channel.height


@shared
def _wait_and_see(
    watching: Watching, watch: Watch, i: int, time: float, beyond: int, may: bool
) -> None:
    """A sudden value is a spike if the feed returns. If not, it may have gone where it has been."""
    notice = layout.trouble_of(watch)
    channel = layout.channel_of(watching, watch, int(notice.channel))
    away = abs(channel.x - channel.height - watch.baseline)
    furthest = abs(notice.observed - notice.expected)
    if away > furthest:
        notice.expected, notice.observed = watch.baseline + channel.height, channel.x
    is_ordinary = ranges.is_ordinary(
        layout.bank_of(channel, 0), min(away, abs(channel.x - channel.expected))
    )
    is_back = is_ordinary and not (away > 0.5 * furthest or beyond >> ranges.VALUE & 1)
    watch.age, watch.quiet = watch.age + 1, watch.quiet + 1 if is_back else 0.0
    watch.features = int(watch.features) | beyond
    notice.severity = max(notice.severity, watching.severities[i])
    if may and watch.quiet >= RETURNED:
        _tend(watching, watch, _UNDO_SPIKE)
        _begin(watching, watch, i, time, layout.SPIKE)
    elif may and watch.age > BRIEF and not is_back:
        if int(watch.features) & ~(1 << ranges.ERROR):
            _begin(watching, watch, i, time, layout.NEW_REGIME)
        else:
            watch.status = CALM


@shared
def _begin_new_regime(
    watching: Watching, watch: Watch, i: int, time: float, c: int, b: int
) -> None:
    notice, channel = layout.trouble_of(watch), layout.channel_of(watching, watch, c)
    bank = layout.bank_of(channel, b)
    notice.began_at, notice.began_time = ranges.onset(bank, ranges.beyond(bank))
    if notice.began_at < 0:
        notice.began_at, notice.began_time = watch.index, time
    notice.expected = ranges.usual_level(bank) + b * channel.height
    notice.channel, notice.observed, notice.severity = c, channel.x, watching.severities[i]
    watch.age = 0
    _begin(watching, watch, i, time, layout.NEW_REGIME)


@shared
def _begin_overdue(watching: Watching, watch: Watch, i: int, time: float, c: int) -> None:
    notice, stay = layout.trouble_of(watch), layout.stay_of(watching, watch, c)
    past = layout.lengths_of(stay, stay.state)
    notice.began_at, notice.began_time, notice.channel = stay.since, stay.since_time, max(c, 0)
    notice.expected = past.mean if past.count else watching.mean_stays[int(stay.state)]
    notice.observed, notice.severity = stay.length, watching.severities[i]
    watch.stay, watch.age = c, 0.0
    _begin(watching, watch, i, time, layout.OVERDUE)


@shared
def _begin(watching: Watching, watch: Watch, i: int, time: float, kind: int) -> None:
    notice = layout.trouble_of(watch)
    notice.kind, notice.detected_at, notice.detected_time = kind, watch.index, time
    watch.status, watch.quiet = OPEN, 0.0
    layout.announce(watching, notice, i, False, time)


@shared
def _follow_trouble(
    watching: Watching, watch: Watch, i: int, time: float, beyond: int, may: bool
) -> None:
    notice, is_held, lasting = layout.trouble_of(watch), beyond != 0, float(LASTING)
    channel = layout.channel_of(watching, watch, int(notice.channel))
    if notice.kind == layout.OVERDUE:
        is_held = layout.stay_of(watching, watch, int(watch.stay)).since == notice.began_at
        lasting = max(lasting, _OVERDUE_LASTING * notice.observed)
    watch.age, watch.quiet = watch.age + 1, 0.0 if is_held else watch.quiet + 1
    is_usual = watch.age >= lasting and (is_held or beyond != 0)
    if may and ((watch.quiet >= QUIET and not beyond) or is_usual):
        layout.announce(watching, notice, i, True, time)
        _tend(watching, watch, _ACCEPT if is_usual else _END)
        watch.status = CALM
    elif layout.bank_of(channel, 0).readings < ranges.YOUNG:
        _tend(watching, watch, _GO_ON)
    elif watch.age == LASTING // 2:  # so that by its end it has happened twice
        _tend(watching, watch, _END_EPOCH)
    elif beyond and watch.age % _KEPT_EVERY == 0:
        _tend(watching, watch, _KEEP_VALUE)
    for c in range(-1, watching.channels if beyond or is_held else -1):
        stay = layout.stay_of(watching, watch, c)
        stay.is_told = stay.is_told or stays.is_stretching(stay) or is_usual


_GO_ON, _UNDO_SPIKE, _KEEP_VALUE, _END_EPOCH, _END, _ACCEPT = range(6)


@shared
def _tend(watching: Watching, watch: Watch, task: int) -> None:
    """Do one thing to every bank."""
    table, generation = watching.table, watching.generation
    for c in range(watching.channels):
        channel = layout.channel_of(watching, watch, c)
        least, most = ranges.usual_range(layout.bank_of(channel, 0))
        for b in range(layout.banks_in(watching, channel)):
            bank = layout.bank_of(channel, b)
            resolution = _RESOLUTION * (most - least) if b and most < math.inf else 0.0
            if task == _GO_ON:
                ranges.go_on(bank, table, generation, resolution)
            elif task == _UNDO_SPIKE:
                ranges.undo_spike(bank)
            elif task == _KEEP_VALUE:
                ranges.keep_value(bank)
            elif task == _END_EPOCH:
                ranges.end_epoch(bank, generation)
            else:
                ranges.end_trouble(bank, table, generation, resolution, task == _ACCEPT)
