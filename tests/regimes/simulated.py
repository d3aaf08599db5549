"""Random models of 2 to 6 regimes, and how far a learner falls behind their own filter."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import streamhsmm as sh

VISITS = 20


def _level(j, count, rng):
    return {"family": "gaussian", "mean": 3 * j, "variance": rng.uniform(0.7, 1.3) ** 2}


def _rhythm(j, count, rng):
    turn = 0.3 + j * min(2.2 / (count - 1), 0.8)
    coefficients = [1.8 * np.cos(turn), -0.81]
    return {"family": "autoregressive", "intercept": 0, "coefficients": coefficients, "variance": 1}


def _correlation(j, count, rng):
    both = 0.8 * (-1) ** j
    return {"family": "gaussian", "mean": [3 * (j // 2), 0], "variance": [[1, both], [both, 1]]}


def _vector(j, count, rng):
    return {"family": "gaussian", "mean": rng.normal(0, 2, 4), "variance": rng.uniform(0.5, 2, 4)}


KINDS = {
    "levels": _level,
    "levels, heavy tails": lambda j, *_: {
        "family": "student_t",
        "mean": 4 * j,
        "scale": 1,
        "dof": 4,
    },
    "levels, with memory": lambda j, *_: {
        "family": "autoregressive",
        "intercept": 1.5 * j,
        "coefficients": [0.7],
        "variance": 1,
    },
    "levels and spreads": lambda j, *_: {
        "family": "gaussian",
        "mean": 4 * (j // 2),
        "variance": (0.5, 4.5)[j % 2],
    },
    "rhythms": _rhythm,
    "correlations": _correlation,
    "four channels": _vector,
}
LAWS = {"family": "geometric"}, {"family": "negative_binomial", "shape": 6}, {"family": "poisson"}


def random_model(kind, count, mean, seed):
    rng = np.random.default_rng(seed)
    regimes = [
        {
            "name": f"true_{j}",
            "emission": KINDS[kind](j, count, rng),
            "duration": LAWS[seed % len(LAWS)] | {"mean": mean * rng.uniform(0.6, 1.5)},
        }
        for j in range(count)
    ]
    transitions = rng.dirichlet(np.full(count, 2), count) * (1 - np.eye(count))
    transitions /= transitions.sum(axis=1, keepdims=True)
    return sh.Model.from_dict({"regimes": regimes, "transitions": transitions})


def scored_sample(model, mean, seed):
    """Values, their regimes, and the stretch that follows 20 visits to each."""
    count = len(model.regimes)
    values, regimes, changepoints = model.sample(8 * VISITS * count * mean, seed)
    starts = np.append(0, changepoints)
    first = max(starts[regimes[starts] == r][VISITS] for r in range(count))
    end = first + VISITS * count * mean
    return values[:end], regimes[:end], slice(first, end)


def behind(model, values, regimes, scored):
    """The true filter's lead over a learner, in adjusted Rand index and in nats a step."""
    true, learner = sh.Detector(model), sh.Detector(learn=True)
    traces = true.update_many(values), learner.update_many(values)
    indices = [adjusted_rand_index(regimes[scored], each.regime[scored]) for each in traces]
    nats = [each.log_predictive[scored].mean() for each in traces]
    return indices[0] - indices[1], nats[0] - nats[1]


def adjusted_rand_index(a, b):
    """Hubert and Arabie (1985)."""
    table = pd.crosstab(np.asarray(a), np.asarray(b)).to_numpy()
    counts = table, table.sum(1), table.sum(0), table.sum()
    both, rows, columns, pairs = (np.sum(n * (n - 1) / 2) for n in counts)
    by_chance = rows * columns / pairs
    return (both - by_chance) / ((rows + columns) / 2 - by_chance)


def steps(levels, length=100, seed=0):
    """Unit noise about each of these levels in turn."""
    means = np.repeat(levels, length, axis=0)
    return means + np.random.default_rng(seed).normal(size=means.shape)


def creep(levels, length=100, seed=0):
    """The same noise, while each value closes 30% of the distance to the level."""
    return lfilter([1], [1, -0.7], steps(0.3 * np.array(levels), length, seed))
