"""Imports run one way, and the package lists everything that it is made of."""

import ast
import graphlib
import importlib.util
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CORE, CONNECTORS = "streamhsmm", "streamhsmm_connectors"

# Each layer may import itself and those before it. docs/inside.md says what they hold.
LAYERS = [
    *(
        f"{CORE}.{name}"
        for name in (
            "arrays",
            "moved",
            "compiled",
            "checks",
            "durations",
            "emissions",
            "model",
            "changes",
            "clock",
            "filter",
            "incidents",
            "regimes",
            "detector",
            "smoothing",
            "learning",
            "extending",
        )
    ),
    CORE,  # the public names
    f"{CORE}.river",
    CONNECTORS,
    *(
        f"{CONNECTORS}.{name}"
        for name in (
            "text",
            "web",
            "clocks",
            "weaving",
            "json_rows",
            "events",
            "pipeline",
            "payloads",
            "files",
            "plots",
            "kafka",
            "paging",
            "spark",
            "cli",
            "__main__",
        )
    ),
]
THE_WORLD = {"argparse", "connectors", "csv", "kafka", "matplotlib", "pickle", "socket"}

SOURCES = {
    ".".join([package, *path.relative_to(folder).with_suffix("").parts]).removesuffix(
        ".__init__"
    ): path
    for package, folder in [(CORE, ROOT / "streamhsmm"), (CONNECTORS, ROOT / "connectors")]
    for path in sorted(folder.rglob("*.py"))
}


def layer_of(module):
    layer = ".".join(module.split(".")[:2])
    assert layer in LAYERS, f"{layer} needs a place in LAYERS"
    return LAYERS.index(layer)


def imports_of(module):
    """The modules that it imports anywhere, inside functions too."""
    path = SOURCES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for name in (f"{base}.{alias.name}" for alias in node.names):
                yield name if name in SOURCES else base


@pytest.mark.parametrize("module", SOURCES)
def test_imports_run_one_way(module):
    own = layer_of(module)
    for imported in imports_of(module):
        package = imported.partition(".")[0]
        if package in (CORE, CONNECTORS):
            assert imported in SOURCES, f"{imported} has moved"
            assert layer_of(imported) <= own, imported
        elif own < layer_of(CONNECTORS):
            assert package not in THE_WORLD
            assert package != "river" or own == layer_of(f"{CORE}.river")


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: imports_of(module) for module in SOURCES}).prepare()


def test_every_package_is_shipped():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    packages = {name for name, path in SOURCES.items() if path.stem == "__init__"}
    assert packages == set(listed)
    assert all((path.parent / "__init__.py").exists() for path in SOURCES.values())
