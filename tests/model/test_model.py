import copy
import json
import pickle

import numpy as np
import pytest

import streamhsmm as sh
from tests import models
from tests.families import CASES


@pytest.mark.parametrize("case", CASES)
def test_a_model_survives_a_file_and_a_pickle(case, tmp_path):
    model = sh.Model.from_dict(models.tiny(case))
    assert model.to_dict() == models.tiny(case)
    model.save(tmp_path / "model.json")
    assert sh.Model.load(tmp_path / "model.json") == model == pickle.loads(pickle.dumps(model))
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]


def changed(path, value):
    content = holder = copy.deepcopy(models.CALM_AND_STORM)
    *parents, last = [int(step) if step.isdigit() else step for step in path.split(".")]
    for step in parents:
        holder = holder[step]
    holder[last] = value
    return content


VECTOR = {"family": "gaussian", "mean": [0, 0]}


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("format", 2, "format: this release reads format 1, not 2"),
        ("regimes", [], "regimes: must have from 1 to 256 entries"),
        ("regimes.1.name", "calm", "regimes[1].name: 'calm' is used twice"),
        ("regimes.1.emission.variance", -1, "regimes[1].emission.variance: must be positive"),
        ("regimes.1.emission.mean", "0", "regimes[1].emission.mean: must be a number"),
        ("regimes.1.emission.mean", np.nan, "regimes[1].emission.mean: must be finite"),
        (
            "regimes.0.emission.varaince",
            1,
            "regimes[0].emission: unknown key 'varaince'; did you mean 'variance'?",
        ),
        (
            "regimes.0.emission.family",
            "normal",
            "regimes[0].emission.family: unknown family 'normal'",
        ),
        ("regimes.0.emission", {"family": "poisson"}, "regimes[0].emission.rate: is missing"),
        (
            "regimes.1.emission",
            {"family": "poisson", "rate": 1},
            "regimes[1].emission: counts and continuous",
        ),
        (
            "regimes.1.emission",
            VECTOR | {"variance": 1},
            "regimes[1].emission: must have the same channels",
        ),
        (
            "regimes.0.emission",
            VECTOR | {"variance": [[1, 2], [2, 1]]},
            "regimes[0].emission.variance: must be positive definite",
        ),
        (
            "regimes.0.emission",
            VECTOR | {"variance": [1, 2, 3]},
            "regimes[0].emission.variance: must have as many",
        ),
        ("regimes.0.duration.mean", 0.5, "regimes[0].duration.mean: must be between 1 and"),
        ("regimes.0.duration", models.table(0.5, 0.4), "regimes[0].duration.pmf: must sum to 1"),
        (
            "regimes.0.duration",
            models.table(1) | {"minimum": 2},
            "regimes[0].duration.minimum: leaves the law no",
        ),
        (
            "regimes.0.variants",
            [{"before": "gale", "duration": models.table(1)}],
            "regimes[0].variants[0]: unknown regime 'gale'",
        ),
        ("transitions.1", [0.5, 0.6], "transitions[1]: must sum to 1"),
        ("transitions.1.0", -1, "transitions[1][0]: must be between 0 and 1"),
        ("initial", [1], "initial: must have 2 entries"),
        ("transform", "log", "transform: unknown transform 'log'"),
    ],
)
def test_a_mistake_is_named_with_its_place(path, value, message):
    with pytest.raises(sh.ModelError) as error:
        sh.Model.from_dict(changed(path, value))
    assert str(error.value).startswith(message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"regimes": [,]}', "is not valid JSON: .* line 1 column 14"),
        (b"[" * 100_000, "is nested"),
        (b'{"format": 1, "format": 1}', "the key 'format' is given twice"),
        (b"\x80\x04junk", "is not valid JSON"),
        (b"[]", "must be an object"),
    ],
    ids=["syntax", "depth", "repeat", "binary", "list"],
)
def test_a_bad_file_is_named(content, message, tmp_path):
    (tmp_path / "bad.json").write_bytes(content)
    with pytest.raises(sh.ModelError, match=f"bad.json: {message}"):
        sh.Model.load(tmp_path / "bad.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_opens(encoding, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(models.CALM_AND_STORM), encoding)
    assert sh.Model.load(tmp_path / "model.json").names == ("calm", "storm")


def test_samples_follow_the_model():
    model = sh.Model.from_dict(models.CALM_AND_STORM)
    values, regimes, changepoints = model.sample(200_000, seed=0)
    assert (np.flatnonzero(np.diff(regimes)) + 1 == changepoints).all()
    assert regimes.mean() == pytest.approx(60 / 260, abs=0.02)
    assert values[regimes == 1].var() == pytest.approx(25, rel=0.03)
    assert (model.sample(50, seed=1).values == model.sample(50, seed=1).values).all()
