"""Expectation Correction as Barber (2006) gives it, in plain numpy.

Each state of a Markov chain keeps one Gaussian. A regime is two states, for a segment's first step
and for the rest, since that is what the filter holds with `max_run_lengths=2`. Like the
filter, the forward pass collapses each mixture before it sees the next value.
"""

import numpy as np
from scipy import special, stats


def collapse(weights, means, covariances):
    weights = weights / (weights.sum() or 1)
    apart = means - weights @ means
    return weights @ means, np.tensordot(weights, covariances, 1) + (apart.T * weights) @ apart


def predict(e, mean, covariance):
    a = e["transition"]
    return a @ mean, a @ covariance @ a.T + e["transition_noise"]


def update(e, mean, covariance, x):
    b = e["observation"]
    spread = b @ covariance @ b.T + e["observation_noise"]
    gain = covariance @ b.T @ np.linalg.inv(spread)
    density = stats.multivariate_normal(b @ mean, spread).pdf(x)
    return density, mean + gain @ (x - b @ mean), covariance - gain @ b @ covariance


def stacked(rows):
    return [np.array(column) for column in zip(*rows, strict=True)]


def filtered(emissions, initial, moves, xs):
    first = [update(e, e["initial_mean"], e["initial_covariance"], xs[0]) for e in emissions]
    densities, means, covariances = stacked(first)
    found = [(initial * densities / (initial @ densities), means, covariances)]
    for x in xs[1:]:
        (probs, *gaussians), rows = found[-1], []
        for into, e in zip(moves.T, emissions, strict=True):
            density, *gaussian = update(e, *predict(e, *collapse(probs * into, *gaussians)), x)
            rows.append((probs @ into * density, *gaussian))
        masses, means, covariances = stacked(rows)
        found.append((masses / masses.sum(), means, covariances))
    return found


def smoothed(content, xs, kim, normals):
    """Of a `markov` model: each step's regime probabilities, and the hidden mean and covariance.

    `normals` has a row for each draw. One row of zeros gives the mean approximation.
    """
    regimes = content["regimes"]
    count, leave = len(regimes), np.array([1 / r["duration"]["mean"] for r in regimes])
    emissions = [{name: np.array(v) for name, v in r["emission"].items()} for r in regimes] * 2
    moves = np.tile(
        np.hstack([leave[:, None] * content["transitions"], np.diag(1 - leave)]), (2, 1)
    )
    forward = filtered(emissions, np.append(content["initial"], np.zeros(count)), moves, xs)
    found = [forward[-1]]
    for probs, means, covariances in forward[-2::-1]:
        pairs = []
        for to, (mass, later, spread) in enumerate(zip(*found[-1], strict=True)):
            e, rows = emissions[to], []
            draws = later + normals @ np.linalg.cholesky(spread).T if mass else [later]
            for prior, mean, covariance in zip(
                probs * moves[:, to], means, covariances, strict=True
            ):
                centre, width = predict(e, mean, covariance)
                gain = covariance @ e["transition"].T @ np.linalg.inv(width)
                fits = np.ravel(stats.multivariate_normal(centre, width).logpdf(draws)) * (not kim)
                back = mean + gain @ (later - centre), covariance + gain @ (spread - width) @ gain.T
                rows.append((fits + (np.log(prior) if prior else -np.inf), *back))
            log_shares, *back = stacked(rows)
            pairs.append((mass * special.softmax(log_shares, axis=0).mean(axis=1), *back))
        by_source = zip(*(part.swapaxes(0, 1) for part in stacked(pairs)), strict=True)
        found.append(stacked([(parts[0].sum(), *collapse(*parts)) for parts in by_source]))
    return stacked([(s[0].reshape(2, count).sum(axis=0), *collapse(*s)) for s in found[::-1]])
