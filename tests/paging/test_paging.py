"""From a scraped metric to a page, through the real servers and a real pipe."""

import contextlib
import random
import subprocess
import time

from tests.kafka.harness import wait_for
from tests.scripted import Scripted

from .incidents import command
from .servers import Prometheus

SERIES = 'latency_seconds{service="shop"}'


class Pipe:
    def __init__(self, prometheus, alertmanager, folder):
        self.log = folder / "pipe.log"
        query = "--query", "latency_seconds", "--every", "200ms", "--history", "5m"
        with self.log.open("ab") as log:
            self.watch = command(
                *("watch", "--prometheus", prometheus.url, *query, "--emit", "incidents"),
                *("--state", folder / "watch.state"),
                stdout=subprocess.PIPE,
                stderr=log,
            )
            flags = "--alertmanager", alertmanager.url
            self.notify = command("notify", *flags, stdin=self.watch.stdout, stderr=log)
        self.watch.stdout.close()

    def close(self):
        for process in self.watch, self.notify:
            process.kill()
            process.wait()

    def wait_for(self, condition):
        return wait_for(condition, self.log.read_text)


def test_a_fault_pages_and_resolves_though_either_end_is_killed(alertmanager, tmp_path):
    rng, level, now = random.Random(0), 1, time.time()
    history = [(SERIES, now - n / 5, rng.gauss(1, 0.1)) for n in range(1500, 0, -1)]

    def metrics(_):
        text = f"{SERIES} {rng.gauss(level, 0.1)}\n"
        return 200, text.encode(), {"Content-Type": "text/plain; version=0.0.4"}

    def is_the_fault(alert):
        return float(alert["annotations"]["observed"]) > 5 and alert["labels"]["kind"] != "silent"

    def pipe():
        return contextlib.closing(Pipe(prometheus, alertmanager, tmp_path))

    with Scripted(metrics) as target, Prometheus(tmp_path, history, target.url) as prometheus:
        with pipe() as first:
            first.wait_for(lambda: (tmp_path / "watch.state").exists() and target.requests)
            level = 9
            page, *_ = first.wait_for(lambda: [*filter(is_the_fault, alertmanager.pages("firing"))])
            assert page["labels"]["service"] == "shop"
            assert page["annotations"]["summary"].startswith(SERIES)
            first.notify.kill()
            assert first.watch.wait(60) == 0

        alertmanager.kill()  # so that it forgets the alert
        alertmanager.start()
        with pipe() as second:
            second.wait_for(lambda: any(map(is_the_fault, alertmanager.firing())))
            second.watch.kill()
            assert second.notify.wait(60) == 0
            assert any(map(is_the_fault, alertmanager.firing()))

        level = 1
        with pipe() as third:
            ends = third.wait_for(lambda: [*filter(is_the_fault, alertmanager.pages("resolved"))])
            assert ends[0]["annotations"]["id"] == page["annotations"]["id"]
            assert ends[0]["annotations"]["summary"].startswith("Resolved: ")
