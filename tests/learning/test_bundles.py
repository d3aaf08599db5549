"""Sequences that share one pass give what each gives alone."""

import functools
import operator

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh
from streamhsmm.learning.expectation import expect
from streamhsmm.smoothing import bounded, bundles, posterior
from streamhsmm.smoothing.history import prepare
from streamhsmm.smoothing.posterior import add_padded
from tests import models
from tests.families import CASES
from tests.models import gaussian, geometric, negative_binomial

LENGTHS = [9, 1, 40, 2, 8, 17, 70, 5, 3, 24]
GRID = {"family": "grid", "lower": [0], "upper": [2], "matrices": [[[0.8, 0.2], [0.4, 0.6]]] * 2}
LOGISTIC = {"family": "logistic", "weights": [[[0, 0], [1, 0]], [[0, 1], [0, 0]]]}
CARRIED = [emission | {"reset": False} for emission in CASES["state_space"].emissions]
LAGGED = CASES["autoregressive"].emissions
MEANS = [geometric(4), geometric(7)]
CONTENTS = {
    "markov": models.model_of(LAGGED, MEANS, start=0.6, final=[0.1, 0.3]),
    "bounded": models.tiny("autoregressive"),
    "pruned": models.model_of(
        LAGGED, [negative_binomial(6, 3), geometric(3)], start=0.6, final=[0.1, 0.3]
    ),
    "statistics": models.tiny("jump"),
    "looks ahead": models.tiny("bridging_means"),
    "waits": models.tiny("adaptive"),
    "grid": models.model_of([gaussian(0), gaussian(2)], MEANS, switching=GRID),
    "hidden": models.model_of(CARRIED, MEANS, switching=LOGISTIC),
}


def assert_adds_up(model, histories):
    sequences = [prepare(history, model) for history in histories]
    assert len(bundles.bundled(model, sequences, 6)) < len(sequences) / 2
    apart = functools.reduce(operator.add, (expect(model, 6, [each]) for each in sequences))
    for name, together in vars(expect(model, 6, sequences)).items():
        expected = getattr(apart, name)
        if name == "durations":
            for ours, theirs in zip(together, expected, strict=True):
                assert_allclose(add_padded(ours, -theirs), 0, atol=1e-9)
        else:
            assert_allclose(together, expected, rtol=1e-9, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("cramped", [False, True])
@pytest.mark.parametrize("way", CONTENTS)
def test_the_statistics_of_a_bundle_are_the_sum_of_its_sequences(way, cramped, monkeypatch):
    """In a cramped trellis, some sequences lie side by side and others take several stretches."""
    if cramped:
        monkeypatch.setattr(posterior, "_TRELLIS_BYTES", 1)
        monkeypatch.setattr(posterior, "_MOST_UNPOOLED", 300)
    model, rng, histories = (
        sh.Model.from_dict(CONTENTS[way] | {"initial": [0.7, 0.3]}),
        np.random.default_rng(0),
        [],
    )
    joins = None if way == "looks ahead" else "absent"
    for start, end in (None, None), ("known", "known"), (joins, "absent"):
        for n in LENGTHS:
            xs = rng.normal(1, 1.5, (n, *model.shape))
            xs[rng.random(n) < 0.2] = np.nan
            labels = [None] * (n - 1) + ["b"] if n % 3 == 2 else None
            histories.append(sh.History(xs, labels, start, end))
    assert_adds_up(model, [histories[i] for i in rng.permutation(len(histories))])


def test_a_sequence_that_needs_pruning_does_not_bring_it_on_the_others():
    law = negative_binomial(9, 3) | {"minimum": 4, "maximum": 21}
    model = sh.Model.from_dict(models.model_of([gaussian(0), gaussian(5)], law))
    unlikely = sh.History(np.full(60, -30.0))
    assert bounded.forward_backward(model, prepare(unlikely, model), lambda stretch: None) is None
    unclear = np.random.default_rng(0).normal(2.5, 0.2, (4, 60))
    assert_adds_up(model, [*map(sh.History, unclear), unlikely])


def test_bundles_keep_to_their_size_and_lose_no_step(monkeypatch):
    model = sh.Model.from_dict(models.CALM_AND_STORM)
    monkeypatch.setattr(bundles, "_WORDS", 50 * 8 * 16)
    sequences = [prepare(sh.History(np.full(n, n)), model) for n in LENGTHS]
    found = bundles.bundled(model, sequences, 16)
    assert [len(bundle.values) for bundle in found] == [50, 27, 70, 32]
    assert [each.values.tolist() for b in found for each in b.apart()] == [[n] * n for n in LENGTHS]
