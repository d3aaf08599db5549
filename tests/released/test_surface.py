"""Additions pass. A removal, or a change of a default or of an argument's place, fails."""

import json
import pkgutil

import pytest

from . import SAMPLES, surface

RELEASED = json.loads((SAMPLES / "surface.json").read_text())


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_a_released_name_takes_the_same_calls(path):
    if ".spark:" in path:
        pytest.importorskip("pyspark")
    if (released := RELEASED["signatures"][path]) is None:
        pkgutil.resolve_name(path)  # raises if the name has gone
    else:
        assert surface.broken_calls(released, surface.signature(path)) == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_takes_the_same_flags(command):
    assert surface.broken_flags(RELEASED["flags"][command], surface.flags(command)) == []


def test_no_topic_field_metric_attribute_or_column_has_gone():
    present = surface.names()
    gone = {group: set(names) - set(present[group]) for group, names in RELEASED["names"].items()}
    assert {group: names for group, names in gone.items() if names} == {}


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        (lambda a, b=1, new=0, *, newer=0, c=2: None, []),
        (lambda a=0, b=1, c=2, **more: None, []),
        (lambda a, b=1: None, ["c"]),
        (lambda a, b=3, *, c=2: None, ["b"]),
        (lambda a, new=0, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=2, new: None, ["new"]),
    ],
)
def test_only_compatible_signatures_pass(present, broken):
    released = surface.parameters(lambda a, b=1, *, c=2: None)
    assert surface.broken_calls(released, surface.parameters(present)) == broken


def test_only_compatible_flags_pass():
    flag = RELEASED["flags"]["serve"]["--client"]
    wider = flag | {"choices": [*flag["choices"], "new"]}
    assert surface.broken_flags({"-a": flag}, {"-a": wider, "-b": flag}) == []
    assert surface.broken_flags({"-a": flag}, {"-b": flag | {"required": True}}) == ["-a", "-b"]
    for change in {"default": "0"}, {"required": True}, {"choices": ["confluent"]}:
        assert surface.broken_flags({"-a": flag}, {"-a": flag | change}) == ["-a"]
