"""An emission family of one's own: exponential waiting times under a gamma prior.

Events come at a steady rate within a segment, and each segment draws its rate afresh. The prior is
conjugate, so a hypothesis remembers two numbers. Run it with `python examples/waiting_times.py`.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

import streamhsmm as sh
from streamhsmm.extending import (
    Domain,
    Emission,
    Support,
    between,
    broadcast,
    inline,
    log,
    positive,
    register,
    where,
)

ALPHA, BETA = range(2)  # the rows of `stats`: the shape and the rate of the posterior
SHAPES = Domain("positive", 1.01, 1e4)  # above 1, so that the next wait has a mean


@register
@dataclass(frozen=True)
class WaitingTime(Emission):
    """The rate is Gamma(`alpha`, `beta`): as if `alpha` events had been seen in a time `beta`."""

    family = "example.waiting_time"
    support = Support(low=0)
    learned = {"alpha": SHAPES, "beta": Domain("positive", 1e-100, 1e100)}
    alpha: float
    beta: float

    def __post_init__(self):
        self.check(alpha=between(SHAPES.low, SHAPES.high), beta=positive)

    def prior(self):
        return self.alpha, self.beta

    def is_possible(self, context, stats):
        return bool(np.isfinite(stats).all() and (stats > 0).all())

    @staticmethod
    @inline
    def weigh(params, context, stats, x):
        wait = x[0]
        if math.isnan(wait):
            return broadcast(0.0)
        alpha, beta = stats[ALPHA], stats[BETA]
        stats[ALPHA], stats[BETA] = alpha + 1, beta + wait
        return log(alpha / beta) - (alpha + 1) * log(1 + wait / beta)  # the Lomax density

    @staticmethod
    @inline
    def forecast(params, context, stats, channel):
        alpha = stats[ALPHA]
        mean = stats[BETA] / (alpha - 1)
        return mean, where(alpha > 2, mean**2 * alpha / (alpha - 2), math.inf)

    def cdf(self, x, context, stats, channel):
        return 1 - (1 + x / stats[BETA]) ** -stats[ALPHA]

    def sample(self, rng, n, past):
        return rng.exponential(self.beta / rng.gamma(self.alpha), n)

    def estimates(self, context, stats):
        return {"rate": stats[ALPHA] / stats[BETA]}

    # The rest is for `fit`.

    @classmethod
    def initialise(cls, initial):
        return cls(alpha=3, beta=2 * max(initial.mean.item(), 1e-100))

    def segment_statistics(self, stats, lengths, weights):
        """The expected number of segments, and the expected sums of their log rates and rates."""
        rates, log_rates = stats[ALPHA] / stats[BETA], digamma(stats[ALPHA]) - np.log(stats[BETA])
        return np.array([weights.sum(), weights @ log_rates, weights @ rates])

    def expected_log_likelihood(self, sums, candidate):
        segments, log_rates, rates = sums
        alpha, beta = candidate.alpha, candidate.beta
        normaliser = alpha * math.log(beta) - math.lgamma(alpha)
        return segments * normaliser + (alpha - 1) * log_rates - beta * rates


def main():
    mean_waits = np.repeat([10.0, 1.0, 8.0, 0.5, 12.0, 2.0], 200)
    waits = np.random.default_rng(0).exponential(mean_waits)
    model = sh.fit(waits, n_regimes=1, emission="example.waiting_time").model
    for alarm in sh.Detector(model).update_many(waits).alarms:
        print(f"At {alarm.changed_at} the mean went from {alarm.before:.1f} to {alarm.after:.1f}")


if __name__ == "__main__":
    main()
