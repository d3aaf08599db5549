"""Prometheus and Alertmanager on loopback."""

import json
import subprocess
import urllib.parse

from tests.kafka.broker import free_port, spawn
from tests.kafka.harness import get, wait_for


class _Server:
    def __init__(self, folder, program, configuration, *flags):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._log, file = folder / f"{program}.log", folder / f"{program}.yaml"
        file.write_text(json.dumps(configuration))
        listen = f"--web.listen-address=127.0.0.1:{self.port}"
        self._command = [program, f"--config.file={file}", listen, *flags]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self._log.open("ab") as output:
            self._process = spawn(self._command, stdout=output, stderr=output)

        def is_ready():
            assert self._process.poll() is None, self._log.read_text()
            return get(self.port, "/-/ready")[0] == 200

        wait_for(is_ready, self._log.read_text)

    def kill(self):
        self._process.kill()
        self._process.wait()


class Prometheus(_Server):
    """`history` has a series' name and labels, a time and a value in each row, series by series.

    It scrapes the `target`, if there is one, ten times a second, and adds no labels of its own.
    It also scrapes the ports of `commands`.
    """

    def __init__(self, folder, history, target=None, flags=(), commands=()):
        rows = "".join(f"{series} {value} {time:.3f}\n" for series, time, value in history)
        (folder / "history").write_text(rows + "# EOF\n")
        backfill = "promtool tsdb create-blocks-from -q --max-block-duration=999h openmetrics"
        subprocess.run([*backfill.split(), "history", "data"], cwd=folder, check=True)
        job = {
            "job_name": "test",
            "scrape_interval": "100ms",
            "static_configs": [{"targets": [target.removeprefix("http://")] if target else []}],
            "metric_relabel_configs": [{"action": "labeldrop", "regex": "job|instance"}],
        }
        targets = [{"targets": [f"127.0.0.1:{port}" for port in commands]}]
        jobs = [job, {"job_name": "paging", "scrape_interval": "1s", "static_configs": targets}]
        storage = f"--storage.tsdb.path={folder / 'data'}"
        super().__init__(folder, "prometheus", {"scrape_configs": jobs}, storage, *flags)

    def query(self, text):
        path = f"/api/v1/query?{urllib.parse.urlencode({'query': text})}"
        return json.loads(get(self.port, path)[1])["data"]["result"]


class Alertmanager(_Server):
    """It passes each alert on to `pager` at once."""

    def __init__(self, folder, pager):
        route = {"group_by": ["..."], "group_wait": "0s", "group_interval": "200ms"}
        configuration = {
            "route": route | {"receiver": "pager"},
            "receivers": [{"name": "pager", "webhook_configs": [{"url": pager.url}]}],
        }
        flags = "--cluster.listen-address=", f"--storage.path={folder / 'alerts'}"
        super().__init__(folder, "prometheus-alertmanager", configuration, *flags)
        self._pager = pager

    def firing(self):
        return json.loads(get(self.port, "/api/v2/alerts")[1])

    def pages(self, status):
        sent = [json.loads(request.body) for request in self._pager.requests]
        return [alert for page in sent for alert in page["alerts"] if alert["status"] == status]
