"""A family outside the package, by way of examples/waiting_times.py."""

import ast
import copy
import itertools
import json
import math
import os
import pickle
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamhsmm as sh
from examples import waiting_times
from examples.waiting_times import WaitingTime
from streamhsmm import emissions, extending
from streamhsmm.detector.resampling import resampled
from streamhsmm.extending import Domain, Emission, Support, register
from streamhsmm_connectors.kafka.records import for_model

NAME = WaitingTime.family
WAITS = np.array([0.3, 0.0, 1.1, np.nan, 9.0, 14.0, 0.2])
ROOT = Path(__file__).parent.parent


def content(*laws, mean=4, **more):
    duration = {"family": "geometric", "mean": mean}
    laws = laws or [{"family": NAME, "alpha": 2.5, "beta": 3}]
    regimes = [{"name": f"r{i}", "emission": e, "duration": duration} for i, e in enumerate(laws)]
    return {"regimes": regimes, **more}


def model(*laws, **more):
    return sh.Model.from_dict(content(*laws, **more))


def log_evidence(waits, alpha=2.5, beta=3):
    """Of one segment, with its rate integrated out."""
    n, total = np.count_nonzero(~np.isnan(waits)), np.nansum(waits)
    prior = alpha * math.log(beta) - math.lgamma(alpha)
    return prior + math.lgamma(alpha + n) - (alpha + n) * math.log(beta + total)


@pytest.fixture
def define(monkeypatch):
    """Registers a variation of the example, for one test."""
    monkeypatch.setattr(emissions, "_registered", dict(emissions._registered))

    def define(class_name="Other", base=WaitingTime, **members):
        cls = type(class_name, (base,), {"family": "other"} | members)
        return register(dataclass(frozen=True)(cls))

    return define


def test_inference_equals_a_sum_over_segmentations_in_closed_form():
    cuts = np.array(list(itertools.product([0, 1], repeat=len(WAITS) - 1)))
    joint = [
        stats.bernoulli(1 / 4).logpmf(cut).sum()
        + sum(map(log_evidence, np.split(WAITS, np.flatnonzero(cut) + 1)))
        for cut in cuts
    ]
    trace, smoothed = sh.Detector(model()).update_many(WAITS), sh.smooth(model(), WAITS)
    assert_allclose(trace.log_predictive.sum(), special.logsumexp(joint), rtol=1e-12)
    assert_allclose(smoothed.renewal_probs[1:], special.softmax(joint) @ cuts, atol=1e-12)
    best = np.isin(np.arange(1, len(WAITS)), sh.segment(model(), WAITS).changepoints)
    assert_allclose(joint[cuts.tolist().index(best.tolist())], max(joint))


def test_forecasts_within_a_segment_are_lomax():
    detector = sh.Detector(model(mean=1e12))
    step = detector.update_many(WAITS)[-1]
    alpha, beta = 2.5 + 6, 3 + np.nansum(WAITS)
    law, levels = stats.lomax(alpha, scale=beta), [0.001, 0.5, 0.99]
    assert_allclose([step.forecast_mean, step.forecast_variance], law.stats(), rtol=1e-8)
    assert_allclose(detector.forecast_quantiles(levels), law.ppf(levels), rtol=1e-8)
    assert_allclose(detector.estimates()["rate"], alpha / beta, rtol=1e-8)


def test_a_kernel_also_runs_in_python():
    rows = [2.5, 3.0]
    found = sum(WaitingTime.weigh([], [], rows, [wait]) for wait in WAITS)
    assert_allclose(found, log_evidence(WAITS))


def test_it_is_fitted_by_name():
    waits = model({"family": NAME, "alpha": 3, "beta": 60}, mean=60).sample(12_000, seed=0).values
    (regime,) = sh.fit(waits, 1, NAME, "geometric", restarts=1).model.regimes
    found = regime.emission.alpha, regime.emission.beta, regime.duration.mean
    assert_allclose(found, [3, 60, 60], rtol=0.25)


def test_the_example_finds_its_changes_through_the_public_module_alone(capsys):
    waiting_times.main()
    found = [int(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert_allclose(found, [200, 400, 600, 800, 1000], atol=10)
    tree = ast.parse(Path(waiting_times.__file__).read_text(encoding="utf-8"))
    imported = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert {name for name in imported if "streamhsmm" in name} == {"streamhsmm.extending"}


def test_files_snapshots_and_pickles_go_on_alike(tmp_path):
    detector = sh.Detector(model())
    detector.update_many(WAITS)
    detector.model.save(tmp_path / "model.json")
    resumed = sh.Detector.from_bytes(detector.to_bytes(), sh.Model.load(tmp_path / "model.json"))
    copies = resumed, pickle.loads(pickle.dumps(detector)), copy.deepcopy(detector)
    expected = list(detector.update_many(WAITS))
    assert [list(each.update_many(WAITS)) for each in copies] == [expected] * 3


def test_a_new_process_opens_a_pickle_and_finds_the_kernels_in_the_cache():
    detector = sh.Detector(model())
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).update(2.0).log_predictive)"
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps(detector),
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])},
        capture_output=True,
    )
    assert done.stderr == b""
    assert float(done.stdout) == detector.update(2.0).log_predictive


@pytest.mark.parametrize("name", ["planted", "planted.Family", "planted:Family", "base", "support"])
def test_a_model_file_never_causes_an_import(name, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "model.json").write_text(json.dumps(content({"family": name})))
    advice = "unknown family .* first import the module that registers it"
    with pytest.raises(sh.ModelError, match=rf"regimes\[0\].emission.family: {advice}"):
        sh.Model.load(tmp_path / "model.json")
    with pytest.raises(sh.ModelError, match=f"emission: {advice}"):
        sh.fit(WAITS, 1, name)
    assert "planted" not in sys.modules


@pytest.mark.parametrize(
    "take",
    [
        lambda x: sh.Detector(model()).update(x),
        lambda x: sh.Detector(model()).update_many([1, x]),
        lambda x: sh.KeyedDetector(model()).update("key", x),
        lambda x: sh.FixedLagSmoother(model(), 2).update(x),
        lambda x: sh.smooth(model(), [1, x]),
        lambda x: sh.segment(model(), [1, x]),
        lambda x: sh.fit([x] * 50, 1, NAME),
        lambda x: sh.fit([x] * 50, start=model()),
        lambda x: sh.calibrate(100, model(), quiet=[x] * 200),
    ],
)
def test_a_value_outside_the_support_is_refused(take):
    with pytest.raises(sh.ObservationError, match=r"is -0.5, but must be in \[0, inf\)"):
        take(-0.5)


def test_the_service_rejects_it_too():
    assert for_model([0], model()) == [0]
    with pytest.raises(ValueError, match=r"must be in \[0, inf\)"):
        for_model([-1], model())


@pytest.mark.parametrize(
    ("closed", "taken"),
    [("both", [1, 2, 3]), ("left", [1, 2]), ("right", [2, 3]), ("neither", [2])],
)
@pytest.mark.parametrize("outcomes", [None, 10])
def test_a_support_holds_the_ends_that_it_says(define, closed, taken, outcomes):
    define(support=Support(1, 3, closed), outcomes=outcomes)
    detector, found = sh.Detector(model({"family": "other", "alpha": 2, "beta": 1})), []
    for x in range(5):
        try:
            detector.update(x)
            found.append(x)
        except sh.ObservationError:
            pass
    assert found == taken


def test_a_model_takes_what_all_its_families_take(define):
    waits, other = ({"family": name, "alpha": 2, "beta": 1} for name in (NAME, "other"))
    define(support=Support(-1, 5, "left"))
    assert str(model(waits, other).support) == "[0, 5)"
    assert model(waits, {"family": "gaussian", "mean": 0, "variance": 1}).support == Support(0)
    define(support=Support(high=-1))
    with pytest.raises(sh.ModelError, match="supports do not overlap"):
        model(waits, other)


def test_a_transform_is_refused_since_it_would_leave_the_support():
    with pytest.raises(sh.ModelError, match="transform: does not apply"):
        model(transform="difference")
    with pytest.raises(sh.ModelError, match="transform: does not apply"):
        sh.fit(np.arange(50), 1, NAME, transform="difference")


def test_calibration_resamples_within_the_support():
    rng = np.random.default_rng(0)
    correlated = np.convolve(rng.exponential(size=300) ** 3, [1, 1, 1])
    assert np.min(resampled(model(), correlated, 4, 2000, rng)) >= 0


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"family": "gaussian"}, "is a built-in family"),
        ({"family": NAME}, "already the name of examples.waiting_times.WaitingTime"),
        ({"family": None}, "needs a name"),
        ({"base": object}, "expected a subclass of Emission"),
        ({"base": Emission}, "lacks cdf, forecast, sample, weigh"),
        ({"base": Emission, "__annotations__": {"family": str}}, "Other.family cannot be a field"),
        ({"__annotations__": {"shape": float}}, "Other.shape cannot be a field"),
        ({"weigh": staticmethod(lambda *_: 0)}, "weigh needs @staticmethod, and @inline"),
        ({"forecast": WaitingTime.forecast}, "forecast needs @staticmethod"),
        ({"support": (0, 1)}, "must be a Support"),
        ({"learned": {"gamma": Domain("real", 0, 1)}}, "learned must give fields a Domain"),
        ({"learned": {"beta": Domain("postive", 0, 1)}}, "learned must give fields a Domain"),
    ],
)
def test_a_slip_in_a_definition_is_named(define, members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        define(**members)


def test_a_class_must_be_a_dataclass_before_it_is_registered():
    with pytest.raises(TypeError, match="needs @dataclass"):
        register(type("Bare", (WaitingTime,), {"family": "bare"}))


def test_a_class_that_is_defined_again_takes_its_own_place(define):
    first, second = define(), define()
    assert emissions.family_class("other") is second is not first


@pytest.mark.parametrize("arguments", [(1, 1), (math.nan, 1), (0, 1, "open")])
def test_a_bad_support_is_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        Support(*arguments)


def test_the_page_describes_every_public_name():
    page = (ROOT / "docs/families.md").read_text(encoding="utf-8")
    code = " ".join(re.findall(r"`([^`\n]+)`", page))
    assert set(extending.__all__) <= set(re.findall(r"\w+", code))
