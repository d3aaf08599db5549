"""Everything public has a docstring with its parameters, its result and an example."""

import doctest
import importlib
import inspect
import re
import typing
from functools import cached_property
from pathlib import Path

import pytest

from streamhsmm.checks.fields import Checked
from streamhsmm.extending import Emission
from streamhsmm.learning.summary import RegimeSummary
from streamhsmm.smoothing.segmentation import Segment
from streamhsmm_connectors.cli import main

PUBLIC_MODULES = (
    "streamhsmm",
    "streamhsmm.extending",
    "streamhsmm.river",
    "streamhsmm_connectors.plots",
)
INSIDE_RESULTS = RegimeSummary, Segment

# The public members of `Emission` are those in the first column of the manual's tables.
MANUAL = (Path(__file__).parents[1] / "docs" / "families.md").read_text(encoding="utf-8")
HOOKS = re.findall(r"`(\w+)", " ".join(re.findall(r"^\|([^|]+)", MANUAL, flags=re.MULTILINE)))


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("streamhsmm")


def members(cls):
    """Its methods and properties as functions, and whether each is a property."""
    for owner in filter(is_ours, cls.__mro__):
        for name, member in vars(owner).items():
            overridden = inspect.getattr_static(cls, name) is not member
            internal = owner is Checked or (cls is Emission and name not in HOOKS)
            if name.startswith("_") or overridden or internal:
                continue
            if isinstance(member, property | cached_property):
                yield name, getattr(member, "fget", None) or member.func, True
            elif inspect.isfunction(function := getattr(member, "__func__", member)):
                yield name, function, False


def classes_in(annotation):
    if inspect.isclass(annotation) and is_ours(annotation):
        yield annotation
    for part in typing.get_args(annotation):
        yield from classes_in(part)


def surface(roots):
    """The roots, their members, and the classes that their calls return, each with its kind."""
    found, waiting = {}, list(roots)
    while waiting:
        thing = waiting.pop()
        if thing.__name__ in found:
            continue
        found[thing.__name__] = thing, "class" if inspect.isclass(thing) else "function"
        calls = [] if inspect.isclass(thing) else [thing]
        for name, function, is_property in members(thing) if inspect.isclass(thing) else ():
            found[f"{thing.__name__}.{name}"] = function, "property" if is_property else "method"
            calls += [] if is_property else [function]
        for call in calls:
            waiting += classes_in(inspect.signature(call).return_annotation)
    return found


def faults(thing, kind):
    text = inspect.cleandoc(thing.__doc__ or "")
    summary, *parts = re.split(r"^(\w+)\n-{4,}\n", text, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if not summary.strip():
        yield "no summary"
    if kind == "property":
        return
    try:
        signature = inspect.signature(thing)
    except ValueError:  # an exception that takes only its message
        signature = inspect.Signature()
    names = {name for name in signature.parameters if name not in ("self", "cls")}
    if typing.Protocol in getattr(thing, "__bases__", ()):  # a type that is never called
        names = set()
    entries = sections.get("Parameters", "") + sections.get("Attributes", "")
    headings = re.findall(r"^(\S.*)\n +\S", entries, flags=re.MULTILINE)
    described = {name for heading in headings for name in re.findall(r"\w+", heading)}
    yield from (f"nothing on {name}" for name in sorted(names - described) if name[0] != "_")
    if "Attributes" not in sections:
        yield from (f"no parameter {name}" for name in sorted(described - names))
    if kind != "class" and signature.return_annotation is not None and "Returns" not in sections:
        yield "no result"
    examples = doctest.DocTestParser().get_examples(sections.get("Examples", ""))
    if kind != "method" and not any(example.want for example in examples):
        yield "no example with an output"


def exported(*names):
    modules = map(importlib.import_module, names)
    return [getattr(module, name) for module in modules for name in module.__all__]


SURFACE = surface([*exported(*PUBLIC_MODULES), main, *INSIDE_RESULTS])


@pytest.mark.parametrize("name", sorted(SURFACE))
def test_a_public_name_is_documented(name):
    assert list(faults(*SURFACE[name])) == []


@pytest.mark.spark
def test_the_spark_functions_are_documented():
    for function in exported("streamhsmm_connectors.spark"):
        assert list(faults(function, "function")) == []


def test_the_surface_reaches_methods_and_results():
    reached = {"Model.load", "Fit.log_likelihood", "Lagged", "Smoothed.to_frame", "Emission.weigh"}
    assert reached <= SURFACE.keys()


def test_each_kind_of_omission_is_found():
    def scale(x, factor) -> float:
        """
        Parameters
        ----------
        x
            A number.
        by
            Its old name.
        """

    assert list(faults(scale, "function")) == [
        "no summary",
        "nothing on factor",
        "no parameter by",
        "no result",
        "no example with an output",
    ]
