"""`make soak`: a seeded schedule of faults, on three brokers with replication 3 and ACLs."""

import argparse
import contextlib
import random
import signal
import sys
import time
from collections import Counter

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from .broker import Broker, missing_tools
from .faults import exactly_once
from .harness import CLIENTS, Site, wait_for
from .reference import two_levels

# Each fault's weight. A broker takes far longer to come back than a worker does.
WEIGHTS = {"worker_kill": 8, "freeze": 6, "rebalance": 6, "broker_kill": 1}
ROUNDS_TO_A_CHECK = 20  # then the results are compared, and new services begin


class Crew:
    """One site's workers. Each fault is a context, and leaving it mends the fault."""

    def __init__(self, site, rng):
        self.site, self._rng = site, rng
        site.restrict()
        self._workers = {slot: self._start(slot) for slot in range(2)}
        self._counts, self._counted = Counter(), 0

    @contextlib.contextmanager
    def worker_kill(self):
        slot = self._rng.choice(list(self._workers))
        self._workers.pop(slot).end(signal.SIGKILL)
        yield
        self._workers[slot] = self._start(slot)

    @contextlib.contextmanager
    def freeze(self):
        worker = self._rng.choice(list(self._workers.values()))
        worker.popen.send_signal(signal.SIGSTOP)
        yield
        worker.popen.send_signal(signal.SIGCONT)

    @contextlib.contextmanager
    def rebalance(self):
        if len(self._workers) == 2:
            slot = min({0, 1, 2} - self._workers.keys())
            self._workers[slot] = self._start(slot)
        else:
            leaver = self._workers.pop(self._rng.choice(list(self._workers)))
            assert leaver.end() == 0, leaver.log
        yield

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
        return self.site.serve(*["-Xgroup.instance.id=first"] * (slot == 0))


@contextlib.contextmanager
def broker_kill(cluster, node):
    """The next faults come while it catches up, but no other broker dies until it has."""
    await_sync(cluster)
    cluster.kill(node)
    yield
    cluster.launch(node)


def await_sync(cluster):
    admin = AdminClient({"bootstrap.servers": cluster.address, "log_level": 0})

    def is_in_sync():
        with contextlib.suppress(KafkaException):
            topics = admin.list_topics(timeout=10).topics.values()
            partitions = [each for topic in topics for each in topic.partitions.values()]
            return all(len(each.isrs) == len(cluster.nodes) for each in partitions)

    wait_for(is_in_sync)


def schedule(count, clients, rng):
    """Rounds of faults: one for each client's workers, or else the death of a broker."""
    while count > 0:
        kinds = rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=min(clients, count))
        kinds = ["broker_kill"] if "broker_kill" in kinds else kinds
        count -= len(kinds)
        yield kinds


def soak(sites, rounds, rng, tell=lambda kinds: None):
    """Bring on the faults, then hold every result against the library's."""
    cluster, models = sites[0].broker, {0: None}
    crews = [Crew(site, rng) for site in sites]
    with exactly_once(sites, models, pause=0.2) as feed:

        def await_results():
            counts = Counter({key: len(xs) + 1 for key, xs in list(feed.series.items())})
            for crew in crews:
                crew.await_results(counts)

        def settle():
            for crew in crews:
                crew.await_workers()
            await_results()

        settle()
        for turn, kinds in enumerate(rounds):
            if turn % 10 == 9:  # some faults fall on a switch of model
                model = None if models[max(models)] else two_levels(variance=turn / 9)
                (version,) = {site.publish(model) for site in sites}
                models[version] = model
            time.sleep(rng.uniform(0, 0.3))
            with contextlib.ExitStack() as faults:
                if kinds == ["broker_kill"]:
                    faults.enter_context(broker_kill(cluster, rng.choice(cluster.nodes)))
                else:
                    for crew, kind in zip(crews, kinds, strict=False):
                        faults.enter_context(getattr(crew, kind)())
                if kinds == ["broker_kill"] or rng.random() < 0.5:
                    await_results()  # the others must carry on alone
                else:
                    time.sleep(rng.uniform(0, 3))  # about as long as the group waits
            settle()
            tell(kinds)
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
    arguments = parser.parse_args()
    if missing := missing_tools():
        sys.exit(f"The soak needs Java 17 and Maven. Not found: {', '.join(missing)}")
    clients, rng = arguments.client or CLIENTS, random.Random(arguments.seed)
    print(f"seed {arguments.seed}, clients {' and '.join(clients)}", flush=True)
    done, started = Counter(), time.monotonic()

    def tell(kinds):
        done.update(kinds)
        print(
            f"{done.total():4} {time.monotonic() - started:5.0f} s  {', '.join(kinds)}", flush=True
        )

    rounds = list(schedule(arguments.faults, len(clients), rng))
    with Broker(nodes=3) as cluster:
        for start in range(0, len(rounds), ROUNDS_TO_A_CHECK):
            await_sync(cluster)
            with contextlib.ExitStack() as stack:
                sites = [stack.enter_context(Site(cluster, client)) for client in clients]
                soak(sites, rounds[start : start + ROUNDS_TO_A_CHECK], rng, tell)
                count = sum(len(site.committed("posteriors")) for site in sites)
            print(f"The results of {count} observations came once each, as the library gives them.")
    print(f"Passed {done.total()} faults: {dict(done)}")


if __name__ == "__main__":
    main()
