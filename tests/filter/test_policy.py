"""The stage alone, on scripted reports, so that no case depends on how a model tells a change."""

import numpy as np
import pytest

from streamhsmm.changes.layout import CHANGES
from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.compiled.pointers import address_of, as_floats, pointer_to
from streamhsmm.filter import policy
from streamhsmm.filter.layout import AlarmReport, Policy, Report, as_report
from streamhsmm.filter.policy import screen

as_policy, as_alarm = pointer_to(Policy), pointer_to(AlarmReport)
LAG = 2  # steps from a change to its alarm


def run_screen(rules, section, out, moments, alarm, raised):
    return screen(
        as_policy(rules),
        as_floats(section),
        as_report(out),
        as_floats(moments),
        as_alarm(alarm),
        raised != 0,
    )


def change(at, before, after, kind="level", **more):
    alarm = {"changed_at": at, "change": CHANGES.index(kind), "before": before, "after": after}
    return alarm | {"level": before if kind == "level" else 100, "spread": 1} | more


def told(changes, starts=None, means=None, doubts=(), **rules):
    """(detected_at, changed_at, change, before, after) of each alarm in 400 steps.

    `starts` and `means` give the steps at which the reported segment's start, and the forecast
    of channel 0, move without an alarm. At the steps in `doubts` a change seems likely.
    """
    rules, section = Policy.array([rules | {"channels": 2}]), np.zeros(policy.WORDS)
    raised = {alarm["changed_at"] + LAG: alarm for alarm in changes}
    start, moments, found = 0, np.array([100.0, 100, 1, 1]), []
    for index in range(400):
        new = raised.get(index, {})
        start = (starts or {}).get(index, new.get("changed_at", start))
        if new and CHANGES[new["change"]] == "level":
            moments[new.get("channel", 0)] = new["after"]
        moments[0] = (means or {}).get(index, moments[0])
        prob = 0.95 if new else 0.6 * (index in doubts)
        out = Report.array([{"index": index, "run_length": index + 1 - start, "change_prob": prob}])
        alarm = AlarmReport.array([new | {"probability": prob}])
        addresses = map(address_of, (rules, section, out, moments, alarm))
        if compile_kernel(run_screen)(*addresses, int(bool(new))):
            at, kind, before, after = alarm[["changed_at", "change", "before", "after"]].item()
            assert alarm["probability"] == 0.95
            found.append((index, at, CHANGES[kind], before, after))
        assert policy.is_possible(section, index + 1, 1, 2)
    return found


@pytest.mark.parametrize(
    ("alarm", "times"),
    [
        (change(100, 100, 110), [102]),
        (change(100, 100, 109), []),
        (change(100, -100, -110), [102]),
        (change(100, -100, -91), []),
        (change(100, 0, 1e-9), [102]),
        (change(100, 1, 11, "spread"), [102]),
        (change(100, 1, 9, "spread"), []),
        (change(100, 0.25, -0.25, "trend"), [119]),
        (change(100, 0, 0.01, "trend"), []),
        (change(100, 0, 50, "shape"), []),
        (change(100, 0, 50, "correlation"), []),
    ],
)
def test_min_change_is_a_share_of_the_level(alarm, times):
    assert [found[0] for found in told([alarm], min_change=0.1)] == times


def test_a_trend_stops_waiting_at_the_next_change():
    changes = [change(100, 0, 0.1, "trend"), change(150, 105, 130)]
    assert told(changes, min_change=0.1) == [(152, 150, "level", 105, 130)]


def test_a_transformed_level_adds_up_as_a_slope_does():
    [found] = told([change(100, 0, 0.5, level=100)], min_change=0.1, transformed=1)
    assert found == (119, 100, "level", 0, 0.5)


@pytest.mark.parametrize("kind", CHANGES)
@pytest.mark.parametrize(("direction", "dates"), [(1, [100]), (-1, [200])])
def test_direction_is_that_from_before_to_after(kind, direction, dates):
    found = told([change(100, 1, 5, kind), change(200, 5, 1, kind)], direction=direction)
    assert [alarm[1] for alarm in found] == ([] if kind in ("shape", "correlation") else dates)


@pytest.mark.parametrize("kind", CHANGES)
def test_a_change_that_lasts_is_told_then_and_a_brief_one_never(kind):
    there, back = change(100, 1, 9, kind), change(120, 9, 1, kind)
    assert told([there], min_duration=30) == [(129, 100, kind, 1, 9)]
    assert told([there, back], min_duration=30) == []
    assert [alarm[:2] for alarm in told([there, back], min_duration=20)] == [(119, 100), (139, 120)]


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([150, 120], [(139, 110, "level", 100, 120)]),
        ([150, 80], [(139, 110, "level", 100, 80)]),
        ([104, 150], [(139, 110, "level", 100, 150)]),
        ([110, 120], [(129, 100, "level", 100, 120)]),
        ([122, 120], [(129, 100, "level", 100, 120)]),
        ([150, 101], []),
        ([150, 120, 100], []),
        ([150, 103, 100], []),
        ([150, 100, 150, 100], []),
        ([150, 100, 150], [(149, 120, "level", 100, 150)]),
    ],
)
def test_brief_levels_merge_into_one_change_from_the_level_that_held(levels, expected):
    pairs = zip([100, *levels], levels, strict=False)
    changes = [change(100 + 10 * i, *pair) for i, pair in enumerate(pairs)]
    assert told(changes, min_duration=30) == expected


def test_size_and_direction_judge_the_merged_change():
    rules = {"min_duration": 30, "min_change": 0.1, "direction": 1}
    assert told([change(100, 100, 50), change(110, 50, 100)], **rules) == []
    assert told([change(100, 100, 150), change(110, 150, 107)], **rules) == []
    assert len(told([change(100, 100, 106), change(110, 106, 112)], **rules)) == 1
    assert len(told([change(100, 100, 150), change(110, 150, 120)], **rules)) == 1


def test_a_step_that_is_first_told_as_something_else_is_one_change_of_level():
    ramp = [change(100, 0, 2, "trend"), change(110, 2, 0, "trend", level=120)]
    burst = [change(100, 1, 5, "spread"), change(110, 105, 120)]
    for changes in ramp, burst:
        assert told(changes, min_duration=30) == [(139, 100, "level", 100, 120)]


@pytest.mark.parametrize("second", [change(110, 1, 3, "spread"), change(110, 7, 0, channel=1)])
def test_the_forecast_settles_an_alarm_about_something_else(second):
    changes = [change(100, 100, 150), second]
    assert told(changes, min_duration=30) == [(139, 100, "level", 100, 150)]
    assert told(changes, means={112: 100}, min_duration=30) == []
    assert told(changes, means={112: 80}, min_duration=30) == [(139, 110, "level", 100, 80)]


def test_an_excursion_is_dropped_if_the_filter_falls_back():
    there = change(100, 100, 110)
    assert told([there], starts={110: 0}, min_duration=30) == []
    later = change(115, 100, 80)
    assert told([there, later], starts={110: 0}, min_duration=30) == [(144, 115, "level", 100, 80)]


@pytest.mark.parametrize("starts", [{110: 95}, {110: 0, 112: 100}])
def test_a_corrected_date_or_a_passing_doubt_loses_nothing(starts):
    assert told([change(100, 100, 110)], starts, min_duration=30) == [(129, 100, "level", 100, 110)]


def test_a_blip_that_the_filter_takes_back_does_not_lose_the_change_around_it():
    changes = [change(100, 100, 110), change(110, 110, 200)]
    [found] = told(changes, starts={115: 100}, min_duration=30)
    assert found[1:] == (100, "level", 100, 110)


def test_an_alarm_waits_while_its_segment_seems_to_have_just_ended():
    there, doubt = change(100, 100, 110), {"starts": {129: 129}, "doubts": range(129, 132)}
    assert told([there, change(129, 110, 100)], **doubt, min_duration=30) == []
    found = told([there, change(130, 110, 100)], **doubt, min_duration=30)
    assert [alarm[:2] for alarm in found] == [(132, 100), (159, 130)]
    endless = told([there], starts={129: 129}, doubts=range(129, 400), min_duration=30)
    assert [alarm[:2] for alarm in endless] == [(189, 100)]
