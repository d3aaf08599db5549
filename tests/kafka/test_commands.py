"""`serve` and `refit` as a user runs them."""

import base64
import json
import os
import re
import shutil
import time
import urllib.parse
from pathlib import Path

import numpy as np
import pytest

import streamhsmm as sh
from tests.models import mixed_changes
from tests.scripted import Scripted

from .broker import PASSWORD, USER, free_port, spawn
from .harness import PATIENCE, Site, get, wait_for
from .reference import by_key, library_events, two_levels

pytestmark = pytest.mark.kafka

DEPLOY = Path(__file__).parents[2] / "deploy"


def report_in(said):
    """The log may come first, as when a kernel is compiled."""
    return json.loads(said.splitlines()[-1])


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


def test_a_java_clients_file_logs_in_with_an_oauth_token(site):
    def issue(request):
        if request.headers["Authorization"] != "Basic " + base64.b64encode(b"id:s3cret").decode():
            return 401, {"error": "invalid_client"}
        parts = (
            {"alg": "none"},
            {"sub": USER, "iat": int(time.time()), "exp": int(time.time()) + 600},
        )
        coded = (base64.urlsafe_b64encode(json.dumps(part).encode()).decode() for part in parts)
        token = {"access_token": ".".join([*coded, ""]).replace("=", ""), "expires_in": 600}
        return 200, token, {"Content-Type": "application/json"}

    with Scripted(issue) as issuer:
        config = site.folder / "client.properties"
        config.write_text(
            f"bootstrap.servers={site.broker.login_address}\nacks=all\nenable.idempotence=true\n"
            "client.dns.lookup=use_all_dns_ips\nkey.serializer=org.example.Serializer\n"
            "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=OAUTHBEARER\n"
            f"sasl.oauthbearer.token.endpoint.url={issuer.url}/token\n"
            "sasl.jaas.config=org.example.OAuthBearerLoginModule required \\\n"
            '  clientId="id" clientSecret="s3cret" scope="kafka";\n'
        )
        site.login = ["--client-config", str(config)]
        worker = site.serve()
        site.send([("a", 1)])
        worker.wait_for(lambda: site.committed("posteriors"))
        assert b"scope=kafka" in issuer.requests[0].body
        status, said = site.run("serve", "-Xsasl.oauthbearer.client.secret=wrong-secret")
    assert (status, "invalid_client" in said, "wrong-secret" in said) == (1, True, False)


def test_after_a_first_refit_a_jump_and_a_new_key_still_raise_alarms(site):
    rng, flags = np.random.default_rng(0), ("--column", "x", "--key", "id")
    worker = site.serve(*flags)

    def send(key, xs):
        site.send((None, {"id": key, "x": f"{x}"}) for x in xs)

    send("old", two_levels(20, 25).sample(1000, 0).values)
    site.events("posteriors", 1000)
    status, said = site.run("refit", "--name", "mistyped")
    assert (status, "no service is named mistyped" in said) == (1, True)
    status, said = site.run("refit", "--regimes", 2)
    assert (status, report_in(said)["outcome"], report_in(said)["series"]) == (0, "published", 1)
    worker.wait_for(lambda: worker.metric("streamhsmm_model_version") == 1)
    send("old", rng.normal(np.repeat([25, 100], 100)))
    send("new", rng.normal(np.repeat([1000, 1010], 100)))
    site.events("posteriors", 1400)
    last = {key: each[-1] for key, each in by_key(site.events("alarms", 1)).items()}
    found = {key: (alarm["changed_at"], alarm["model_version"]) for key, alarm in last.items()}
    assert found == {"old": (1100, 1), "new": (100, 0)}
    assert worker.wait_for(lambda: worker.logged("model does not fit"))[0]["key"] == "old"

    answer = json.loads(get(worker.port, "/keys/old")[1])
    assert (answer["regime"], answer["run_length"], answer["index"]) == ("other", 100, 1199)
    assert answer["last_alarm"] == last["old"]
    assert last["old"]["offset"] == last["old"]["detected_at"]
    assert get(worker.port, "/keys/a%2Fb")[0] == 404

    two_levels(1000, 1010).save(path := site.folder / "model.json")
    assert report_in(site.run("refit", "--publish", path, "--key", "new")[1])["key"] == "new"
    worker.wait_for(lambda: worker.metric("streamhsmm_model_version") == 2)
    send("old", [100])
    send("new", [1010])
    versions = {e["key"]: e["model_version"] for e in site.events("posteriors", 1402)}
    assert versions == {"old": 1, "new": 2}


def test_a_budget_of_false_alarms_holds_for_published_models_too(site):
    xs = np.random.default_rng(0).normal(size=1000).tolist()
    worker = site.serve("--false-alarm-interval", 20)
    two_levels().save(path := site.folder / "model.json")
    worker.wait_for(worker.is_ready)
    assert site.run("refit", "--publish", path, "--key", "fitted")[0] == 0
    worker.wait_for(lambda: worker.metric("streamhsmm_model_version") == 1)
    site.send((key, {"values": xs}) for key in ("default", "fitted"))
    site.events("posteriors", 2000)
    for key, alarms in by_key(site.events("alarms", 2)).items():
        model, threshold = sh.calibrate(20, two_levels() if key == "fitted" else None)
        expected = sh.Detector(model, threshold=threshold).update_many(xs).alarm_positions
        assert [alarm["index"] for alarm in alarms] == expected.tolist()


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
    refitter = site.start("refit", "--every", 0.5, "--history", 4000)
    refitter.wait_for(lambda: refitter.metric("streamhsmm_refits_total", outcome="kept"))
    assert refitter.metric("streamhsmm_refits_total", outcome="published") == 1
    assert refitter.end() == 0
    worker.wait_for(lambda: worker.metric("streamhsmm_model_version") == 2)
    assert worker.metric("streamhsmm_refused_models_total") == 1
    assert feed(drifted) == (pytest.approx(healthy, abs=0.1), {2})

    assert worker.logged("model does not fit") == []
    assert "override the worker's own" in worker.log

    status, report = site.run("refit", "--restore", 0)
    assert (status, report_in(report)["version"]) == (0, 3)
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
                is_anothers = any(word in text for word in ("refits_total", "_watch_", "_notify_"))
                if not (query(text) or is_anothers):
                    wait_for(lambda text=text: query(text), text.__str__)


def test_only_the_chosen_changes_raise_alarms(sites):
    site = sites[0]
    site.serve("--min-change", 0.1, "--direction", "up", "--min-duration", 30)
    site.send([("a", {"values": mixed_changes().tolist()})])
    assert [(a["changed_at"], a["detected_at"]) for a in site.events("alarms", 1)] == [(300, 329)]


def test_a_silence_is_committed_with_no_record_and_ended_by_the_next_owner(site):
    def records(ticks):
        return [("a", {"value": 1, "timestamp": 1_700_000_000_000 + 50 * i}) for i in ticks]

    flags = "--emit", "incidents", "--every", "50ms"
    site.send(records(range(40)))
    worker = site.serve(*flags)
    [began] = site.events("incidents", 1)
    assert (began["kind"], began["status"], began["index"]) == ("silent", "firing", 40)
    assert worker.end() == 0
    site.send(records([200]))
    site.serve(*flags)
    ended = site.events("incidents", 2)[1]
    assert (ended["status"], ended["detected_time"]) == ("resolved", began["detected_time"])
