"""A fleet gives the same results on any number of cores."""

import multiprocessing
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamhsmm as sh
from streamhsmm.compiled import cores
from streamhsmm.filter import sharing
from tests import models

RNG = np.random.default_rng(0)
KEYS = RNG.integers(0, 12, 4000) ** 2 // 7  # some have many more values than others
XS = RNG.normal(size=4000) + 8 * (np.arange(4000) // 1000 % 2)
XS[::97] = np.nan


def scores(fleet=None):
    return (fleet or sh.KeyedDetector()).update_many(KEYS, XS).log_predictive


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"learn": True},
        {"incidents": True},
        {"model": sh.Model.from_dict(models.CALM_AND_STORM)},
    ],
    ids=["default", "learn", "incidents", "fitted"],
)
def test_each_key_gets_exactly_what_it_would_alone(options, count, monkeypatch):
    monkeypatch.setattr(cores, "allowed", lambda: count)
    fleet = sh.KeyedDetector(**options)
    trace = fleet.update_many(KEYS, XS)
    assert len(fleet._engine._twins) == count - 1
    assert len(trace.alarms) > len(fleet)
    assert (np.diff(trace.alarm_positions) > 0).all()
    for key in fleet:
        own = key == KEYS
        alone = sh.Detector(**options).update_many(XS[own])
        for field in "log_predictive", "forecast_variance", "run_length", "regime", "severity":
            assert_array_equal(getattr(trace, field)[own], getattr(alone, field))
        told = [(a.detected_at, a.changed_at, a.after) for a in trace.alarms if a.key == key]
        assert told == [(a.detected_at, a.changed_at, a.after) for a in alone.alarms]


@pytest.mark.parametrize("streams", [1, 2, 300])
def test_shares_hold_every_position_once_and_split_no_stream(streams):
    addresses = 64 * 40_000 * RNG.integers(0, streams, 5000)  # so that groups collide
    shares = sharing.shares(addresses, 64, 4)
    assert sorted(np.concatenate(shares)) == list(range(5000))
    assert sum(len(set(addresses[share])) for share in shares) == streams
    for share in shares:
        assert all((np.diff(share[addresses[share] == at]) > 0).all() for at in set(addresses))


@pytest.mark.filterwarnings("ignore:This process.*multi-threaded")
def test_a_forked_child_goes_on_with_its_parents_fleet(monkeypatch):
    monkeypatch.setattr(cores, "allowed", lambda: 2)
    fleet, context = sh.KeyedDetector(), multiprocessing.get_context("fork")
    scores(fleet)
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(scores(fleet)))
    child.start()
    assert ours.poll(120)
    assert_array_equal(ours.recv(), scores(fleet))
    child.join()


def test_the_work_is_done_where_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    expected = scores()
    monkeypatch.setattr(cores, "allowed", lambda: 4)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert_array_equal(scores(), expected)


def test_an_interrupt_waits_for_the_other_threads():
    caller, interrupted, started, done = (
        threading.current_thread(),
        *(threading.Event() for _ in "ab"),
        [],
    )

    def kernel():
        if threading.current_thread() is caller:
            started.wait(60)
            interrupted.set()
            raise KeyboardInterrupt
        started.set()
        interrupted.wait(60)
        done.append(sum(range(10**6)))

    with pytest.raises(KeyboardInterrupt):
        cores.side_by_side([kernel, kernel])
    assert done


@pytest.mark.parametrize(
    ("variables", "files", "expected"),
    [
        ({}, {}, 8),
        ({"OMP_NUM_THREADS": "3,1"}, {"cpu.max": "max 100000"}, 3),
        ({"NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "many"}, {}, 2),
        ({"OMP_NUM_THREADS": "0"}, {}, 1),
        ({"OMP_NUM_THREADS": "64"}, {"cpu.max": "450000 100000"}, 5),
        ({}, {"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({}, {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 8),
    ],
)
def test_the_least_limit_holds(variables, files, expected, monkeypatch, tmp_path):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_CGROUP", tmp_path)
    monkeypatch.setattr(cores.os, "environ", variables)
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores.allowed() == expected
