"""`serve` and `refit` as a user runs them."""

import json
import os
import re
import shutil
import urllib.parse
from pathlib import Path

import numpy as np
import pytest

from tests.models import mixed_changes

from .broker import PASSWORD, USER, free_port, spawn
from .forked import Fork
from .harness import PATIENCE, Site, get, wait_for
from .reference import library_events, two_levels

pytestmark = pytest.mark.kafka

DEPLOY = Path(__file__).parents[2] / "deploy"


def test_tls_and_sasl_let_in_the_right_password_only(site):
    config = site.folder / "client.properties"
    config.write_text(
        f"security.protocol=SASL_SSL\nsasl.mechanism=PLAIN\nsasl.username={USER}\n"
        f"sasl.password=wrong-secret\nssl.ca.location={site.broker.certificate}\n"
    )
    flags = "--client-config", config, "--bootstrap-servers", site.broker.secure_address
    refused = site.serve(*flags)
    admitted = site.serve(*flags, environment=os.environ | {"STREAMHSMM_X_SASL_PASSWORD": PASSWORD})
    site.send([("a", 1)])
    assert site.events("posteriors", 1) == library_events("a", [1])["posteriors"]
    assert (refused.popen.wait(PATIENCE), admitted.end()) == (1, 0)
    assert re.search("Invalid username or password|refused login", refused.log.splitlines()[-1])
    assert "wrong-secret" not in refused.log
    assert PASSWORD not in admitted.log
    assert all(json.loads(line)["level"] for line in admitted.log.splitlines())


def test_the_score_recovers_from_a_drift_once_a_refit_is_published(site):
    old, drifted, path = two_levels(), two_levels(1.5, 6), site.folder / "model.json"
    old.save(path)
    worker, rng = site.serve("--model", path), np.random.default_rng(0)

    def feed(model):
        """The mean score of fresh observations, and the versions that gave it."""
        before = len(site.committed("posteriors"))
        site.send((key, {"values": model.sample(500, rng).values.tolist()}) for key in "abcd")
        events = site.events("posteriors", before + 2000)[before:]
        return np.mean([e["log_predictive"] for e in events]), {e["model_version"] for e in events}

    healthy, _ = feed(old)
    poor, versions = feed(drifted)
    assert (poor < healthy - 1, versions) == (True, {0})

    feed(drifted)
    site.publish(b'{"format": 1, "key": null, "model": {}}')
    refitter = site.start("refit", "--model", path, "--every", 0.5, "--history", 4000)
    refitter.wait_for(lambda: refitter.metric("streamhsmm_refits_total", outcome="kept"))
    assert refitter.metric("streamhsmm_refits_total", outcome="published") == 1
    assert refitter.end() == 0
    worker.wait_for(lambda: worker.metric("streamhsmm_model_version") == 2)
    assert worker.metric("streamhsmm_refused_models_total") == 1
    assert feed(drifted) == (pytest.approx(healthy, abs=0.1), {2})

    report = site.folder / "report"
    assert Fork(site.arguments("refit", "--restore", 0), report).wait(PATIENCE) == 0
    assert json.loads(report.read_text())["version"] == 3
    worker.wait_for(lambda: worker.metric("streamhsmm_model_version") == 3)
    assert feed(old) == (pytest.approx(healthy, abs=0.1), {3})


@pytest.fixture
def prometheus(require, tmp_path):
    """Start one that scrapes a port, and return a function that queries it."""
    require([] if shutil.which("prometheus") else ["prometheus"])
    port, servers = free_port(), []

    def query(expression):
        status, text = get(port, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
        assert status in (None, 200, 503), text
        return json.loads(text)["data"]["result"] if status == 200 else []

    def start(target):
        job = {"job_name": "streamhsmm", "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}
        config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
        (tmp_path / "config.yaml").write_text(json.dumps(config))
        flags = ["--config.file=config.yaml", f"--web.listen-address=127.0.0.1:{port}"]
        servers.append(spawn(["prometheus", *flags, "--storage.tsdb.path=data"], cwd=tmp_path))
        return query

    yield start
    for server in servers:
        server.kill()
        server.wait()


def test_prometheus_scrapes_a_worker_and_fills_the_dashboard(broker, prometheus):
    with Site(broker) as site:
        key = 'a "quoted\\" key'
        site.send([(key, 1), (key, 2)])
        query = prometheus(site.serve("--key-gauges", 1).port)
        wait_for(lambda: query("streamhsmm_observations_total == 2"), site.logs)
        assert wait_for(lambda: query("streamhsmm_regime_probability"))[0]["metric"]["key"] == key
        for panel in json.loads((DEPLOY / "dashboard.json").read_text())["panels"]:
            for target in panel["targets"]:
                text = target["expr"].replace("$job", ".+").replace("$__rate_interval", "1m")
                wait_for(lambda text=text: query(text) or "refits_total" in text, text.__str__)


def test_only_the_chosen_changes_raise_alarms(sites):
    site = sites[0]
    site.serve("--min-change", 0.1, "--direction", "up", "--min-duration", 30)
    site.send([("a", {"values": mixed_changes().tolist()})])
    assert [(a["changed_at"], a["detected_at"]) for a in site.events("alarms", 1)] == [(300, 329)]
