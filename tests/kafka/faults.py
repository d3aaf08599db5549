"""The proofs of exactly-once delivery. soak.py brings them on at random, on a cluster.

Each takes a site for each client library, and brings the same fault on all of them at once.
"""

import contextlib
import signal
import threading
import time
from collections import defaultdict

import numpy as np

from .harness import PATIENCE
from .reference import KINDS, by_key, library_events, two_levels


class Feed:
    """Sends series with frequent changes to every site, until it is told to stop."""

    def __init__(self, sites, pause, keys=16):
        self.series = defaultdict(list)
        self._sites, self._keys = sites, [f"sensor-{number}" for number in range(keys)]
        self._pause = pause
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def stop(self):
        self._stop.set()
        self._thread.join()

    def _run(self):
        rng = np.random.default_rng(0)
        for turn in range(100_000):
            levels = 4 * ((turn // 30 + np.arange(len(self._keys))) % 2)
            records = list(zip(self._keys, rng.normal(levels).tolist(), strict=True))
            for site in self._sites:
                site.send(records)
            for key, x in records:
                self.series[key].append(x)
            if self._stop.wait(self._pause):
                return


@contextlib.contextmanager
def exactly_once(sites, models=None, pause=0.05):
    """Feed the sites during the block, then hold their output against the library's."""
    feed = Feed(sites, pause)
    try:
        yield feed
    finally:
        feed.stop()
    for site in sites:
        _check(site, feed.series, models)


def _check(site, series, models):
    # One last record for each series, so that any repeat of an earlier one comes before the end.
    site.send((key, {"value": 0.0, "timestamp": "last"}) for key in series)
    posteriors = by_key(site.events("posteriors", sum(len(xs) + 1 for xs in series.values())))
    expected = {}
    for key, xs in series.items():
        assert [event["index"] for event in posteriors[key]] == list(range(len(xs) + 1))
        versions = [event["model_version"] for event in posteriors[key]]
        assert versions == sorted(versions)
        assert versions[-1] == max(models or [0])
        timestamps = [None] * len(xs) + ["last"]
        places = site.places[key.encode()]
        expected[key] = library_events(key, [*xs, 0.0], versions, models, timestamps, places)
    for kind in KINDS:
        wanted = {key: events[kind] for key, events in expected.items() if events[kind]}
        assert by_key(site.events(kind, sum(map(len, wanted.values())))) == wanted


def _working(sites, *flags):
    workers = [site.serve(*flags) for site in sites]
    for worker in workers:
        worker.wait_for_work()
    return workers


def kill_at_random(sites, times, rng):
    with exactly_once(sites):
        workers = _working(sites)
        for _ in range(times):
            for worker in workers:
                time.sleep(rng.uniform(0, 0.5))
                worker.end(signal.SIGKILL)
            workers = _working(sites)


def join_and_leave(sites, times, rng):
    with exactly_once(sites):
        first = _working(sites)
        for _ in range(times):
            second = _working(sites)
            time.sleep(rng.uniform(0, 0.5))
            for leaver, stayer in zip(first, second, strict=True):
                assert leaver.end() == 0
                stayer.wait_for_work()
            first = second


def freeze(sites, times, rng):
    def holds(worker, count):
        assigned = worker.logged("assigned")
        return assigned and len(assigned[-1]["partitions"]) == count

    with exactly_once(sites):
        pairs = [(site.serve(), site.serve()) for site in sites]
        for _ in range(times):
            for frozen, other in pairs:
                other.wait_for(lambda other=other: holds(other, 2))
                frozen.wait_for_work()
                time.sleep(rng.uniform(0, 0.2))
                frozen.popen.send_signal(signal.SIGSTOP)
            for frozen, other in pairs:
                other.wait_for(lambda other=other: holds(other, 4))
                other.wait_for_work()
                frozen.popen.send_signal(signal.SIGCONT)
            for frozen, other in pairs:
                other.wait_for(lambda other=other: holds(other, 2))
                frozen.wait_for_work()


def restart_broker(sites, times, rng):
    """While it is gone, one worker is told to stop, one gives up, and one waits."""
    broker = sites[0].broker
    with exactly_once(sites):
        workers = _working(sites)
        for _ in range(times):
            leavers, quitters = _working(sites), _working(sites, "--give-up-after", 1e-9)
            time.sleep(rng.uniform(0, 0.5))
            broker.kill(0)
            try:
                for leaver in leavers:
                    leaver.popen.send_signal(signal.SIGTERM)
                for leaver, quitter in zip(leavers, quitters, strict=True):
                    assert (leaver.popen.wait(PATIENCE), quitter.popen.wait(PATIENCE)) == (0, 1)
                    assert "no progress" in quitter.log
                for worker in workers:
                    worker.wait_for(lambda worker=worker: not worker.is_ready())
            finally:
                broker.start(0)
            for worker in workers:
                worker.wait_for_work()
                worker.wait_for(worker.is_ready)


def crash_after_switch(sites, times, rng):
    # A static member takes over from its dead self at once, as in a Kubernetes StatefulSet.
    static, models = "-Xgroup.instance.id=only", {0: None}
    with exactly_once(sites, models):
        workers = _working(sites, static)
        for turn in range(1, times + 1):
            model = two_levels(variance=turn)
            for site, worker in zip(sites, workers, strict=True):
                models[version := site.publish(model)] = model
                mark = b'"model_version":%d}' % version
                worker.wait_for(
                    lambda site=site, mark=mark: any(
                        value.endswith(mark) for _, value in site.committed("posteriors")[-100:]
                    )
                )
                time.sleep(rng.uniform(0, 0.05))
                worker.end(signal.SIGKILL)
            workers = _working(sites, static)


FAULTS = kill_at_random, join_and_leave, freeze, restart_broker, crash_after_switch
