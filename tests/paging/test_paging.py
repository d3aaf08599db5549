"""From a scraped metric to a page, through the real servers and a real pipe."""

import contextlib
import json
import random
import subprocess
import time
from datetime import datetime
from pathlib import Path

from tests.kafka.broker import free_port
from tests.kafka.harness import wait_for
from tests.scripted import Scripted

from .incidents import command
from .servers import Prometheus

DASHBOARD = Path(__file__).parents[2] / "deploy" / "dashboard.json"
SERIES = 'latency_seconds{service="shop"}'


class Pipe:
    def __init__(self, prometheus, alertmanager, folder, ports):
        self.log = folder / "pipe.log"
        query = "--query", "latency_seconds", "--every", "200ms", "--history", "5m"
        with self.log.open("ab") as log:
            self.watch = command(
                *("watch", "--prometheus", prometheus.url, *query, "--emit", "incidents"),
                *("--state", folder / "watch.state", "--listen", ports[0]),
                stdout=subprocess.PIPE,
                stderr=log,
            )
            flags = "--alertmanager", alertmanager.url, "--listen", ports[1]
            self.notify = command("notify", *flags, stdin=self.watch.stdout, stderr=log)
        self.watch.stdout.close()

    def close(self):
        for process in self.watch, self.notify:
            process.kill()
            process.wait()

    def wait_for(self, condition):
        return wait_for(condition, self.log.read_text)


def test_a_fault_pages_and_resolves_though_either_end_is_killed(alertmanager, tmp_path):
    ports = free_port(), free_port()
    rng, level, now = random.Random(0), 1, time.time()
    # Prometheus would repeat the history's last value until its first scrape, which looks stuck.
    history = [(SERIES, now + n / 5, rng.gauss(1, 0.1)) for n in range(-1500, 40)]
    flags = ["--query.lookback-delta=500ms"]

    def metrics(_):
        text = f"{SERIES} {rng.gauss(level, 0.1)}\n"
        return 200, text.encode(), {"Content-Type": "text/plain; version=0.0.4"}

    def is_the_fault(alert):
        return float(alert["annotations"]["observed"]) > 5 and alert["labels"]["kind"] != "silent"

    def pipe():
        return contextlib.closing(Pipe(prometheus, alertmanager, tmp_path, ports))

    with (
        Scripted(metrics) as target,
        Prometheus(tmp_path, history, target.url, flags, ports) as prometheus,
    ):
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

        level, mended = 1, time.time()
        with pipe() as third:
            ends = third.wait_for(lambda: [*filter(is_the_fault, alertmanager.pages("resolved"))])
            assert ends[0]["annotations"]["id"] == page["annotations"]["id"]
            assert ends[0]["annotations"]["summary"].startswith("Resolved: ")
            assert datetime.fromisoformat(ends[0]["endsAt"]).timestamp() > mended
            for panel in json.loads(DASHBOARD.read_text())["panels"]:
                for text in (target["expr"] for target in panel["targets"]):
                    if "_watch_" in text or "_notify_" in text:
                        text = text.replace("$job", "paging").replace("$__rate_interval", "1m")
                        third.wait_for(lambda text=text: prometheus.query(text))
