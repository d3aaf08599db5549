import argparse
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from streamhsmm_connectors.cli import notify, refit, serve, watch
from streamhsmm_connectors.kafka.metrics import RefitMetrics, WorkerMetrics
from streamhsmm_connectors.kafka.monitoring import Health
from streamhsmm_connectors.paging.metrics import NotifyMetrics, WatchMetrics

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def check(*command):
    done = subprocess.run(command, cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_fires_when_it_should(require):
    require([tool for tool in ("promtool", "amtool") if not shutil.which(tool)])
    check("amtool", "check-config", "alertmanager.yaml")
    check("promtool", "check", "config", "prometheus.yaml")
    check("promtool", "test", "rules", "alerts_test.yaml")
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "alerts.yaml").read_text())
    tests = yaml.safe_load((DEPLOY / "alerts_test.yaml").read_text())["tests"]
    assert alerts == [test["name"] for test in tests]


def test_the_manifests_follow_their_schemas():
    scripts = Path(sys.executable).parent
    check(scripts / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", "compose.yaml")
    check(scripts / "kubernetes-validate", "--strict", "kubernetes.yaml")


def test_the_manifests_commands_are_understood():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    commands = [services[name]["command"] for name in ("worker", "refit", "notify")]
    commands += [shlex.split(part)[1:] for part in services["watch"]["command"][0].split("|")]
    for resource in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()):
        if template := resource.get("spec", {}).get("template"):
            commands.append(template["spec"]["containers"][0]["args"])
    assert len(commands) == 7
    for name, *flags in commands:
        parser = argparse.ArgumentParser(allow_abbrev=False)
        {"serve": serve, "refit": refit, "watch": watch, "notify": notify}[name].configure(parser)
        assert parser.parse_args(flags).listen in [("0.0.0.0", 9464), ("0.0.0.0", 9465)]


def exposed(*metrics):
    names = {family.name for each in metrics for family in each.registry.collect()}
    return {name for name in names if name.startswith("streamhsmm")}


def named(path):
    names = re.findall(r"\bstreamhsmm_[a-z_]+", (ROOT / path).read_text())
    return {re.sub("_(total|bucket)$", "", name) for name in names}


def test_the_metrics_named_exist():
    service = exposed(WorkerMetrics(Health()), RefitMetrics())
    paging = exposed(WatchMetrics(), NotifyMetrics())
    assert named("docs/operations.md") == service
    assert named("docs/monitoring.md") == paging
    for file in "alerts.yaml", "dashboard.json", "compose.yaml":
        assert named(DEPLOY / file) <= service | paging
