"""The problems of Barber (2006), and exact inference for short series of them."""

import itertools

import numpy as np
from scipy import linalg, special, stats

from tests import models
from tests.families import joint_normal

# The draw of the multi-path problem behind his Table 2, which he does not list. This one is close.
BARBERS_DRAW = np.column_stack([[-0.03, -31.96, 37.79, 34.15, -0.06], [0, 10, 20, 30, 40]])
# Its mean error against enumeration, by the components of the filter and of the smoother.
TABLE_2 = {
    (1, 1): 0.0989,
    (4, 1): 0.0624,
    (4, 4): 0.0365,
    (16, 1): 0.044,
    (16, 16): 0.013,
    (64, 1): 0.044,
    (64, 64): 4.75e-4,
    (256, 1): 0.044,
    (256, 256): 3.4e-8,
}


def carried(components=1, **fields):
    listed = {name: np.asarray(value, float).tolist() for name, value in fields.items()}
    return {"family": "state_space", "reset": False, "components": components} | listed


def markov(emissions, probs, **more):
    """From a matrix of chances for each step."""
    probs = np.asarray(probs)
    leave = 1 - probs.diagonal()
    transitions = (probs - np.diag(probs.diagonal())) / leave[:, None]
    return models.model_of(
        emissions, [models.geometric(1 / p) for p in leave], transitions.tolist(), **more
    )


def multi_path(components):
    """Steps to the upper left or right, seen sharply or with a very noisy horizontal."""
    emissions = [
        carried(
            components,
            transition=np.eye(2),
            transition_offset=[across, 10],
            transition_noise=0.1 * np.eye(2),
            observation=np.eye(2),
            observation_noise=np.diag([blur, 0.1]),
            initial_mean=[0, 0],
            initial_covariance=0.001 * np.eye(2),
        )
        for blur in (0.1, 1000)
        for across in (10, -10)
    ]
    return markov(emissions, np.full((4, 4), 0.25))


def random_problem(kind, seed, components):
    """ "easy", "hard" or "augmented"."""
    rng = np.random.default_rng(seed)
    size, drift, noise = {"easy": (3, 1, 0.1), "hard": (30, 0.01, 30), "augmented": (30, 0.1, 30)}[
        kind
    ]
    start, emissions = 10 * rng.normal(size=size), []
    for _ in range(2):
        turn = stats.ortho_group.rvs(size, random_state=rng)
        if kind == "augmented":
            cos, sin = np.cos(angle := rng.random()), np.sin(angle)
            turn = linalg.block_diag(
                [[cos, -sin], [sin, cos]], linalg.orth(rng.random((size - 2,) * 2))
            )
        emissions.append(
            carried(
                components,
                transition=0.9999 * turn,
                transition_noise=drift * np.eye(size),
                observation=rng.normal(size=(1, size)),
                observation_noise=[[noise]],
                initial_mean=start,
                initial_covariance=np.eye(size),
            )
        )
    content = markov(emissions, (1 + np.eye(2) * (kind == "easy")) / (2 + (kind == "easy")))
    if kind == "augmented":
        weights = np.zeros((2, 2, size))
        weights[:, 0, :2] = 5 * rng.normal(size=(2, 2))
        content["switching"] = {"family": "logistic", "weights": weights.tolist()}
    return content


def exact_smoothing(content, xs):
    """Over every path of a `markov` model: the log-likelihood, regimes and hidden means."""
    regimes, n = content["regimes"], len(xs)
    leave = np.array([1 / regime["duration"]["mean"] for regime in regimes])
    probs = np.diag(1 - leave) + leave[:, None] * content["transitions"]
    paths = np.array(list(itertools.product(range(len(regimes)), repeat=n)))
    log_probs, means, values = [], [], xs[~np.isnan(xs)]
    for path in paths:
        emissions = [regimes[r]["emission"] for r in path]
        resets = [t for t in range(1, n) if path[t] != path[t - 1] and emissions[t]["reset"]]
        mean, covariance = joint_normal(emissions, resets)
        hidden = len(mean) - xs.size
        seen = hidden + np.flatnonzero(~np.isnan(xs))
        spread, error = covariance[np.ix_(seen, seen)], values - mean[seen]
        pull = np.linalg.solve(spread, error)
        prior = np.log(content["initial"][path[0]] * probs[path[:-1], path[1:]].prod())
        log_probs.append(prior - 0.5 * (error @ pull + np.linalg.slogdet(2 * np.pi * spread)[1]))
        means.append((mean[:hidden] + covariance[:hidden, seen] @ pull).reshape(n, -1))
    weights = special.softmax(log_probs)
    return (
        special.logsumexp(log_probs),
        np.tensordot(weights, np.eye(len(regimes))[paths], 1),
        np.tensordot(weights, means, 1),
    )
