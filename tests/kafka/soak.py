"""`make soak`: a seeded schedule of faults, on three brokers with replication 3 and ACLs."""

import argparse
import contextlib
import itertools
import random
import signal
import sys
import time
from collections import Counter

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from . import harness
from .broker import Broker, missing_tools
from .faults import exactly_once
from .harness import CLIENTS, Site, wait_for
from .reference import two_levels

WORKERS = 3  # of each client
WORKER_FAULTS = "worker_kill", "freeze", "rebalance"
ROUNDS_TO_A_BROKER_KILL = 5
ROUNDS_TO_A_CHECK = 10  # then the results are compared, and new services begin
# Three brokers on a small machine are slow, and would fail every transaction of the usual tests'.
SETTINGS = (
    "-Xsession.timeout.ms=4000",
    "-Xheartbeat.interval.ms=500",
    "-Xtransaction.timeout.ms=8000",
)


class Crew:
    """One site's workers. Each fault is a context, and leaving it mends the fault."""

    def __init__(self, site, size):
        self.site = site
        site.restrict()
        self._workers = {slot: self._start(slot) for slot in range(size)}
        self._counts, self._counted = Counter(), 0

    @contextlib.contextmanager
    def worker_kill(self, slot):
        self._workers.pop(slot).end(signal.SIGKILL)
        yield
        self._workers[slot] = self._start(slot)

    @contextlib.contextmanager
    def freeze(self, slot):
        self._workers[slot].popen.send_signal(signal.SIGSTOP)
        yield
        self._workers[slot].popen.send_signal(signal.SIGCONT)

    @contextlib.contextmanager
    def rebalance(self, slot):
        """One leaves in good order, and another joins."""
        leaver = self._workers.pop(slot)
        leaver.popen.send_signal(signal.SIGTERM)
        yield
        assert leaver.popen.wait(harness.PATIENCE) == 0, leaver.log[-4000:]
        self._workers[slot] = self._start(slot)

    def await_results(self, counts):
        """Until every series has so many. A worker that hangs or exits fails this."""

        def has_come():
            for worker in self._workers.values():
                assert worker.popen.poll() is None, worker.log[-4000:]
            results = self.site.committed("posteriors")
            self._counts.update(key.decode() for key, _ in results[self._counted :])
            self._counted = len(results)
            return self._counts >= counts

        wait_for(has_come, lambda: "\n".join(w.log[-4000:] for w in self._workers.values()))

    def await_workers(self):
        """Until each is back at work, so that the next fault finds it so."""
        for worker in self._workers.values():
            worker.wait_for(worker.is_ready)

    def _start(self, slot):
        """The first is a static member, as in a Kubernetes StatefulSet."""
        return self.site.serve(*SETTINGS, *["-Xgroup.instance.id=first"] * (slot == 0))


@contextlib.contextmanager
def broker_kill(cluster, node):
    """The next faults come while it catches up."""
    cluster.kill(node)
    yield
    cluster.launch(node)


def await_sync(cluster):
    admin = AdminClient({"bootstrap.servers": cluster.address, "log_level": 0})

    def behind():
        try:
            topics = admin.list_topics(timeout=10).topics.values()
        except KafkaException as error:
            return [error]
        places = [(topic.topic, each) for topic in topics for each in topic.partitions.values()]
        return [(name, p.id, p.isrs) for name, p in places if len(p.isrs) < len(cluster.nodes)]

    wait_for(lambda: not behind(), lambda: f"out of sync: {behind()}\n{cluster.logs()}")


def schedule(count, rng, clients):
    """Rounds of faults. A fault is its kind, the client's number if any, and its victim's."""
    for turn in itertools.count(1):
        faults = [
            (rng.choice(WORKER_FAULTS), client, slot)
            for client in range(clients)
            for slot in rng.sample(range(WORKERS), rng.randint(WORKERS - 1, WORKERS))
        ]
        if turn % ROUNDS_TO_A_BROKER_KILL == 2:
            faults.append(("broker_kill", None, rng.randrange(3)))
        rng.shuffle(faults)
        yield faults[:count]
        if (count := count - len(faults)) <= 0:
            return


def soak(sites, rounds, rng, workers=WORKERS, tell=lambda faults: None):
    """Bring on the faults, then hold every result against the library's."""
    cluster, models = sites[0].broker, {0: None}
    crews = [Crew(site, workers) for site in sites]
    with exactly_once(sites, models, pause=0.2) as feed:

        def await_results(crews):
            counts = Counter({key: len(xs) + 1 for key, xs in list(feed.series.items())})
            for crew in crews:
                crew.await_results(counts)

        def settle():
            for crew in crews:
                crew.await_workers()
            await_results(crews)

        settle()
        for turn, faults in enumerate(rounds):
            if turn % 4 == 2:  # some faults fall on a switch of model
                model = None if models[max(models)] else two_levels(variance=turn / 2)
                (version,) = {site.publish(model) for site in sites}
                models[version] = model
            struck = Counter(client for _, client, _ in faults)
            if struck[None]:
                await_sync(cluster)
            with contextlib.ExitStack() as stack:
                for kind, client, victim in faults:
                    time.sleep(rng.uniform(0, 0.3))
                    strike = getattr(crews[client], kind) if client is not None else None
                    stack.enter_context(strike(victim) if strike else broker_kill(cluster, victim))
                if struck[None] or rng.random() < 0.5:  # those who are left must carry on alone
                    await_results(crew for n, crew in enumerate(crews) if struck[n] < workers)
                time.sleep(rng.uniform(0, 5))  # about as long as the group waits
            settle()
            tell(faults)
        for site in sites:
            last = max(models)
            wait_for(lambda site=site, last=last: _all_run(site, last))


def _all_run(site, version):
    latest = dict(site.committed("posteriors")[-500:])
    return all(value.endswith(b'"model_version":%d}' % version) for value in latest.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--client", choices=CLIENTS, action="append", help="(default: both)")
    parser.add_argument("--faults", type=int, default=200, help="(default: %(default)s)")
    hint = "the seconds without progress that count as a hang (default: %(default)s)"
    parser.add_argument("--patience", type=float, default=harness.PATIENCE, help=hint)
    arguments = parser.parse_args()
    harness.PATIENCE = arguments.patience
    if missing := missing_tools():
        sys.exit(f"The soak needs Java 17 and Maven. Not found: {', '.join(missing)}")
    clients, rng = arguments.client or CLIENTS, random.Random(arguments.seed)
    print(f"seed {arguments.seed}, clients {' and '.join(clients)}", flush=True)
    done, started = Counter(), time.monotonic()

    def tell(faults):
        names = [kind if n is None else f"{clients[n]} {kind}" for kind, n, _ in faults]
        done.update(names)
        print(
            f"{done.total():4} {time.monotonic() - started:5.0f} s ", *names, sep=" | ", flush=True
        )

    rounds = list(schedule(arguments.faults, rng, len(clients)))
    with Broker(nodes=3) as cluster:
        for start in range(0, len(rounds), ROUNDS_TO_A_CHECK):
            await_sync(cluster)
            with contextlib.ExitStack() as stack:
                sites = [stack.enter_context(Site(cluster, client)) for client in clients]
                soak(sites, rounds[start : start + ROUNDS_TO_A_CHECK], rng, tell=tell)
                count = sum(len(site.committed("posteriors")) for site in sites)
            print(
                f"The results of {count} observations came once each, as the library's.", flush=True
            )
    print(f"Passed {done.total()} faults: {dict(done)}")


if __name__ == "__main__":
    main()
