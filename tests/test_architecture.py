"""Imports run one way, and the package lists everything that it is made of."""

import ast
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = sorted((ROOT / "streamhsmm").rglob("*.py"))

# Each layer may import itself and those before it. A module not named here describes a model.
LAYERS = [
    {"compiled"},
    set(),
    {"filter"},
    {"detector", "keyed", "outlook", "snapshot", "results", "calibration"},
    {"learning"},
    {"river", "__init__"},
]
THE_WORLD = {
    "streamhsmm_connectors",
    "connectors",
    "argparse",
    "csv",
    "socket",
    "kafka",
    "matplotlib",
    "pickle",
}


def layer_of(name):
    return next((depth for depth, names in enumerate(LAYERS) if name in names), 1)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_run_one_way(path):
    own = layer_of(path.relative_to(ROOT).parts[1].removesuffix(".py"))
    for package, *inside in imports_of(path):
        assert package not in THE_WORLD
        assert package != "river" or own == len(LAYERS) - 1
        assert package != "streamhsmm" or not inside or layer_of(inside[0]) <= own


def test_every_package_is_shipped():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [p.parent for top in ("streamhsmm", "connectors") for p in (ROOT / top).rglob("*.py")]
    names = {".".join(folder.relative_to(ROOT).parts) for folder in folders}
    assert {name.replace("connectors", "streamhsmm_connectors") for name in names} == set(listed)
