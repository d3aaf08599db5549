import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from streamhsmm_connectors.cli import refit, serve
from streamhsmm_connectors.kafka.metrics import RefitMetrics, WorkerMetrics
from streamhsmm_connectors.kafka.monitoring import Health

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def check(*command):
    done = subprocess.run(command, cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_fires_when_it_should(require):
    require([] if shutil.which("promtool") else ["promtool"])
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
    commands = [services[name]["command"] for name in ("worker", "refit")]
    for resource in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()):
        if template := resource.get("spec", {}).get("template"):
            commands.append(template["spec"]["containers"][0]["args"])
    assert len(commands) == 4
    for name, *flags in commands:
        parser = argparse.ArgumentParser(allow_abbrev=False)
        {"serve": serve, "refit": refit}[name].configure(parser)
        assert parser.parse_args(flags).listen == ("0.0.0.0", 9464)


@pytest.mark.parametrize(
    "path", ["deploy/alerts.yaml", "deploy/dashboard.json", "docs/operations.md"]
)
def test_the_metrics_named_exist(path):
    registries = WorkerMetrics(Health()).registry, RefitMetrics().registry
    exposed = {family.name for registry in registries for family in registry.collect()}
    named = re.findall(r"\bstreamhsmm_[a-z_]+", (ROOT / path).read_text())
    named = {re.sub("_(total|bucket)$", "", name) for name in named}
    assert named <= exposed
    if path.startswith("docs"):
        assert named == {name for name in exposed if name.startswith("streamhsmm")}
