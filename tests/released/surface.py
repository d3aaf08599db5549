"""What a program can rely on: names, signatures, flags, topics, event fields and metrics."""

import argparse
import contextlib
import inspect
import json
import pkgutil
from unittest import mock

import streamhsmm as sh
from streamhsmm_connectors.cli import main
from streamhsmm_connectors.kafka.metrics import RefitMetrics, WorkerMetrics
from tests.kafka.offline import Partition

from . import sequels

_POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"
_REQUIRED = "required"


def signature(path):
    """A callable's parameters as "name kind default", or None for another attribute."""
    target = pkgutil.resolve_name(path)
    if not callable(target):
        return None
    return parameters(target)


def parameters(target):
    return [
        f"{p.name} {p.kind.name} {_REQUIRED if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(target).parameters.values()
    ]


def broken_calls(released, present):
    """The parameters for which a call that worked would now fail, or mean something else."""
    old, new = ([line.split(" ", 2) for line in lines] for lines in (released, present))
    found = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = found.pop(name, (None, None, None))
        loosened = new_kind == "POSITIONAL_OR_KEYWORD" and not kind.startswith("VAR_")
        moved = kind in _POSITIONAL and new_place != place
        if moved or not (new_kind == kind or loosened) or default not in (_REQUIRED, new_default):
            broken.append(name)
    added = [(name, default) for name, (_, kind, default) in found.items() if "VAR_" not in kind]
    return broken + [name for name, default in added if default == _REQUIRED]


def flags(command):
    """Each flag of a command, and each of its positional arguments by its place."""
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with stop as parse, contextlib.suppress(SystemExit):
        main([command] if command else [])
    parser = parse.call_args.args[0]
    if command:
        parser = parser._subparsers._group_actions[0].choices[command]
    places = [action for action in parser._actions if not action.option_strings]
    return {
        flag: {
            "action": type(action).__name__,
            "nargs": action.nargs,
            "default": repr(action.default),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for action in parser._actions
        for flag in action.option_strings or [str(places.index(action))]
    }


def broken_flags(released, present):
    def serves(old, new):
        accepts = new["choices"] is None or {*(old["choices"] or [None])} <= {*new["choices"]}
        if old["required"]:
            return accepts and old["action"] == new["action"]
        return accepts and all(old[key] == new[key] for key in old.keys() - {"choices"})

    lost = [f for f, old in released.items() if f not in present or not serves(old, present[f])]
    return lost + [f for f, new in present.items() if new["required"] and f not in released]


def names():
    """Sets of names, each of which may only grow."""
    partition = Partition()
    partition.send([("pump", {"values": sequels.stream("level")}), ("pump", "text")])
    found = {"topics": sorted(partition.written)}
    for kind in "posteriors", "forecasts", "alarms", "rejected":
        event = json.loads(partition.written[f"name.{kind}"][0][1])
        found[f"fields of {kind}"] = [*event, f"event={event.get('event')}"]
    for metrics in WorkerMetrics(mock.Mock()), RefitMetrics():
        found[type(metrics).__name__] = [
            f"{collector._type} {name}{{{','.join(collector._labelnames)}}}"
            for name, collector in metrics.registry._names_to_collectors.items()
            if name.startswith("streamhsmm") and not name.endswith("_created")
        ]
    for name, result in results().items():
        found[f"attributes of {name}"] = sequels.attributes(result)
        if isinstance(result, tuple):  # programs unpack these, so they cannot grow
            found[f"attributes of {name}"].append(f"unpacks as {' '.join(result._fields)}")
        if hasattr(result, "to_frame"):
            found[f"columns of {name}"] = list(result.to_frame().columns)
    return found


def results():
    """One of each thing that the public functions return or raise."""
    xs = sequels.stream("level")[140:160]
    fitted = sh.fit(sequels.stream("level"), 2, duration="geometric")
    model, smoother = fitted.model, sh.FixedLagSmoother(fitted.model, 0)
    detector = sh.Detector(model)
    trace = detector.update_many(xs)
    return {
        "trace": trace,
        "keyed trace": sh.KeyedDetector(model).update_many(["pump"] * len(xs), xs),
        "step": trace[trace.alarm_positions[0]],
        "alarm": trace.alarms[0],
        "forecast": detector.forecast(2),
        "run lengths": detector.run_length_posterior(),
        "fit": fitted,
        "history": sh.History(xs[:3], [0, None, 1], start="known"),
        "smoothed": sh.smooth(model, xs),
        "segmentation": sh.segment(model, xs),
        "lagged": smoother.update(xs[0]),
        "sample": model.sample(5, seed=0),
        "calibration": sh.calibrate(20, sh.Model.default()),
        "model error": sh.ModelError("must be positive", "variance"),
        "observation error": sh.ObservationError("is inf", 3),
        "snapshot error": sh.SnapshotError("the snapshot is damaged"),
    }
