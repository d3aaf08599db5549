"""Inference by listing every segmentation, straight from a model's JSON."""

import functools
import json
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from tests.families import CASES, Piece

AGES = np.arange(1, 4001)


def duration_pmf(law):
    """P(duration), and last the mass beyond `AGES`."""
    edges = np.append(AGES - 0.5, [AGES[-1] + 0.5, np.inf])
    match law["family"]:
        case "geometric":
            above = stats.geom(1 / law["mean"]).sf(np.floor(edges))
        case "poisson":
            above = stats.poisson(law["mean"] - 1, loc=1).sf(edges)
        case "negative_binomial":
            stop = law["shape"] / (law["shape"] + law["mean"] - 1)
            above = stats.nbinom(law["shape"], stop, loc=1).sf(edges)
        case "normal":
            above = stats.norm(law["mean"], law["variance"] ** 0.5).sf(edges)
        case "log_normal":
            above = stats.lognorm(law["sigma"], scale=law["median"]).sf(edges)
        case "beta_geometric":
            a, b = law["alpha"], law["beta"]
            above = np.append(
                np.exp(special.betaln(a, b + edges[:-1] - 0.5) - special.betaln(a, b)), 0
            )
        case "table":
            above = np.pad(law["pmf"], (0, len(edges) - len(law["pmf"])))[::-1].cumsum()[::-1]
    pmf, ages = -np.diff(above), np.append(AGES, AGES[-1] + 1)
    pmf[(ages < law.get("minimum", 1)) | (ages > law.get("maximum", np.inf))] = 0
    return pmf / pmf.sum()


@functools.cache
def _cached_pmf(law):
    return duration_pmf(json.loads(law))


class Path(NamedTuple):
    log_prob: float
    regimes: np.ndarray  # at each step
    starts: tuple


class Enumeration:
    def __init__(self, model, xs, case="gaussian", labels=None, end=None):
        self.model, self.xs, self.case, self.end = model, np.asarray(xs, float), CASES[case], end
        self.names = [regime["name"] for regime in model["regimes"]]
        self.transitions = np.array(model["transitions"])
        self.laws, self.piece, self.pmf = map(functools.cache, (self._laws, self._piece, self._pmf))
        self.likelihoods, self.bridges = {}, case == "bridging_means"
        known = np.array([-1] * len(xs) if labels is None else labels)
        self.paths = [p for p in self._paths() if ((p.regimes == known) | (known < 0)).all()]
        log_probs = np.array([path.log_prob for path in self.paths])
        self.log_likelihood = special.logsumexp(log_probs)
        self.weights = np.exp(log_probs - self.log_likelihood)

    @property
    def regime_probs(self):
        one_hot = np.eye(len(self.names))[[path.regimes for path in self.paths]]
        return np.tensordot(self.weights, one_hot, 1)

    @property
    def renewal_probs(self):
        return self.weights @ [np.isin(range(len(self.xs)), path.starts) for path in self.paths]

    @property
    def run_length_probs(self):
        """At the last step, indexed by age."""
        return np.bincount([len(self.xs) - path.starts[-1] for path in self.paths], self.weights)

    @property
    def best(self):
        return self.paths[self.weights.argmax()]

    def _paths(self):
        n, count, order = len(self.xs), len(self.names), self.transitions.ndim - 1
        final = self.model.get("final", [0] * count)
        looks_ahead = self.bridges or "before" in str(self.model)

        def grow(start, history, log_prob, regimes, starts):
            """`history` ends with the segment that begins at `start`."""
            regime, onward = history[-1], self.transitions[history[-order:]]
            for following in np.flatnonzero(onward):
                ahead = following if looks_ahead else None
                key = history[-4:], ahead
                pmf, prob = self.pmf(*key), np.log(onward[following])
                for length in np.flatnonzero(pmf[: n - start - 1]) + 1:
                    step = np.log(pmf[length - 1] * (1 - final[regime])) + prob
                    step += self.piece(*key, start, start + length, length)
                    yield from grow(
                        start + length,
                        (*history, following),
                        log_prob + step,
                        regimes + [regime] * length,
                        (*starts, start + length),
                    )
                if looks_ahead or following == onward.argmax():
                    last = self._last(key, start, final[regime]) + (prob if looks_ahead else 0)
                    if last > -np.inf:
                        yield Path(
                            log_prob + last, np.array(regimes + [regime] * (n - start)), starts
                        )

        for regime in np.flatnonzero(self.model["initial"]):
            yield from grow(0, (regime,) * 4, np.log(self.model["initial"][regime]), [], (0,))

    def _last(self, key, start, final):
        """The last segment, over all the lengths that it may turn out to have."""
        seen, pmf = len(self.xs) - start, self.pmf(*key).copy()
        pmf[: seen - 1] = 0
        if self.end == "known":
            pmf[seen:], pmf[seen - 1] = 0, pmf[seen - 1] * (final if "final" in self.model else 1)
        elif self.end == "absent":
            pmf[seen - 1] *= 1 - final
        if not pmf.any():
            return -np.inf
        if not self.bridges:
            return np.log(pmf.sum()) + self.piece(*key, start, len(self.xs), seen)
        lengths = np.flatnonzero(pmf) + 1
        return special.logsumexp(
            [self.piece(*key, start, len(self.xs), d) for d in lengths], b=pmf[lengths - 1]
        )

    def _laws(self, history, following):
        regime, earlier = self.model["regimes"][history[-1]], [self.names[r] for r in history[:-1]]
        laws = dict(regime)
        for variant in reversed(regime.get("variants", [])):
            after = variant.get("after", [])
            matches = earlier[len(earlier) - len(after) :] == after
            if matches and ("before" not in variant or variant["before"] == self.names[following]):
                laws |= variant
        return laws

    def _pmf(self, history, following):
        return _cached_pmf(json.dumps(self.laws(history, following)["duration"]))

    def _piece(self, history, following, start, stop, length):
        ahead = None if following is None else self.model["regimes"][following]["emission"]
        emission = self.laws(history, following)["emission"]
        key = repr((emission, ahead, start, stop, length))
        if key not in self.likelihoods:
            piece = Piece(self.xs, start, stop, length, ahead)
            self.likelihoods[key] = self.case.log_likelihood(emission, piece)
        return self.likelihoods[key]
