"""Write the samples. It describes the code that runs it, so it is of use only in the release."""

import base64
import inspect
import json
import pickle
import pkgutil
from pathlib import Path

import streamhsmm as sh
from streamhsmm import river
from streamhsmm_connectors.cli import COMMANDS
from streamhsmm_connectors.kafka.models import publication
from tests import models
from tests.kafka.offline import Partition

from . import SAMPLES, sequels, service, surface

DOCUMENTED = [
    "streamhsmm:__version__",
    "streamhsmm_connectors.cli:main",
    "streamhsmm_connectors.field_plots:plot_fields",
    "streamhsmm_connectors.plots:plot_detection",
    "streamhsmm_connectors.plots:plot_durations",
    "streamhsmm_connectors.plots:plot_segments",
    "streamhsmm_connectors.spark:detect",
    "streamhsmm_connectors.spark:fit_per_key",
]
ONLY_RETURNED = "Trace", "Fit", "SnapshotError"  # no program calls these with their parameters
PROTOCOLS = "__len__", "__iter__", "__contains__", "__getitem__", "__delitem__"


def main():
    SAMPLES.mkdir()  # refuses to overwrite a release
    fitted = sh.fit(sequels.stream("level"), 2, duration="geometric").model
    found = write_followers(fitted) | write_service(fitted) | write_values()
    write_cycles()
    save("sequels.json", found)
    save("surface.json", described())


def write_followers(fitted):
    seasonal = sh.Model.default(sequels.PERIOD)
    calibrated, threshold = sh.calibrate(1000)
    followers = {
        "default": sh.Detector(),
        "vector": sh.Detector(max_run_lengths=8),
        "seasonal": sh.Detector(seasonal),
        "calibrated": sh.Detector(calibrated, threshold=threshold),
        "fitted": sh.Detector(fitted, 8, 0.8, pruning="drop"),
        "keyed-default": sh.KeyedDetector(),
        "keyed-vector": sh.KeyedDetector(max_run_lengths=8),
        "keyed-fitted": sh.KeyedDetector(fitted, 8, 0.8, pruning="drop"),
        "smoother-default": sh.FixedLagSmoother(sh.Model.default(), 2, 8),
        "smoother-fitted": sh.FixedLagSmoother(fitted, 3),
        "drift-errors": river.DriftDetector(),
        "forecaster-refitting": river.Forecaster(fitted, refit_every=100, window_size=200),
    }
    for prefix, estimator in {
        "drift": river.DriftDetector,
        "anomaly": river.AnomalyDetector,
        "transformer": river.RegimeTransformer,
        "forecaster": river.Forecaster,
    }.items():
        followers[f"{prefix}-default"] = estimator()
        followers[f"{prefix}-fitted"] = estimator(fitted, max_run_lengths=8)
    found = {}
    for name, follower in followers.items():
        kind, files = sequels.kind_of(name), [f"{name}.pickle"]
        for x in sequels.stream(kind)[: sequels.PAST]:
            sequels.take(follower, x)
        if isinstance(follower, sh.KeyedDetector):
            follower.update(("fan", 2), x)
        (SAMPLES / files[0]).write_bytes(pickle.dumps(follower))
        if isinstance(follower, sh.Detector):
            files.append(f"{name}.snapshot")
            (SAMPLES / files[1]).write_bytes(follower.to_bytes())
            if name not in ("default", "vector"):
                follower.model.save(SAMPLES / f"{name}.model.json")
        found |= dict.fromkeys(files, sequels.go_on(follower, kind))
    return found | {"calibrated threshold": threshold}


def write_cycles():
    """Seasonal snapshots in the first cycle, soon after it and much later, and a budget."""
    folder = SAMPLES / "cycles"
    folder.mkdir()
    for count in sequels.CYCLE_STAGES:
        detector = sh.Detector(sh.Model.default(sequels.PERIOD), max_run_lengths=8)
        detector.update_many(sequels.office_hours()[:count])
        (folder / f"after-{count}.snapshot").write_bytes(detector.to_bytes())
    model, threshold = sh.calibrate(1000, sh.Model.default(24))
    model.save(folder / "calibrated.model.json")
    (folder / "threshold.json").write_text(f"{threshold!r}\n")


def write_service(fitted):
    partition, published = Partition(), [(None, None), (fitted, "fitted")]
    for model, key in published:
        partition.publish(model, key)
    past, keys = sequels.stream("level")[: sequels.PAST], ("default", "fitted")
    # A long series sets off a sweep, so that the others have both a snapshot and a journal.
    partition.send(
        [("long", {"values": [1] * 10_000})] + [(k, {"values": past[:-20]}) for k in keys]
    )
    partition.send([("long", None)] + [(key, {"values": past[-20:]}) for key in keys])
    state = {k.decode(): base64.b64encode(v).decode() for k, v in partition.compacted().items()}
    assert {"series/default", "series/fitted"} < state.keys()
    records = [publication(key, model).decode() for model, key in published]
    save(service.PATH.name, {"models": records, "state": state})
    return {f"kafka {key}": service.go_on(key) for key in keys}


def write_values():
    from tests.test_durations import EXAMPLES  # where the release has them

    files = sorted(Path("tests/samples").glob("*/*.model.json"))
    every = {path.name.split(".")[0]: sh.Model.load(path) for path in files}
    for law in EXAMPLES:
        content = models.model_of([models.gaussian(0), models.gaussian(1)], law)
        every[f"{law['family']} durations"] = sh.Model.from_dict(content)
    results = surface.results()
    (SAMPLES / "models.pickle").write_bytes(pickle.dumps(every))
    (SAMPLES / "results.pickle").write_bytes(pickle.dumps(results))
    found = {f"result {name}": sequels.contents(result) for name, result in results.items()}
    for name, model in every.items():
        found[f"model {name}"] = {"content": model.to_dict(), "scores": sequels.scores(model)}
    return found


def described():
    paths = [f"{module.__name__}:{name}" for module in (sh, river) for name in module.__all__]
    signatures = {}
    for path in paths + DOCUMENTED:
        only_returned = path.endswith(ONLY_RETURNED)
        signatures[path] = None if only_returned else surface.signature(path)
        if inspect.isclass(target := pkgutil.resolve_name(path)):
            own = [c for c in target.__mro__ if c.__module__.startswith("streamhsmm")]
            members = {name for c in own if c.__name__ != "Checked" for name in vars(c)}
            for name in sorted(members):
                if not name.startswith("_") or name in PROTOCOLS:
                    signatures[f"{path}.{name}"] = surface.signature(f"{path}.{name}")
    flags = {command: surface.flags(command) for command in ("", *COMMANDS)}
    return {"signatures": signatures, "flags": flags, "names": surface.names()}


def save(name, content):
    """A line for each entry, or for each entry of a section of the surface."""

    def lines(entries, depth):
        if not depth or not isinstance(entries, dict):
            return json.dumps(entries)
        inner = [f"{json.dumps(key)}: {lines(entry, depth - 1)}" for key, entry in entries.items()]
        return "{\n" + ",\n".join(inner) + "\n}"

    (SAMPLES / name).write_text(lines(content, 1 if name == "sequels.json" else 2) + "\n")


if __name__ == "__main__":
    main()
