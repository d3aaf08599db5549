"""One row for each emission family: two regimes of it, and a segment's likelihood in closed form.

The closed forms use scipy, and nothing of the package.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special, stats

import streamhsmm as sh


class Piece(NamedTuple):
    """A segment, `xs[start:stop]`, which may be cut short of its whole `length`."""

    xs: np.ndarray
    start: int
    stop: int
    length: int
    following: dict | None

    @property
    def steps(self):
        """How far into the segment each value that is not a gap lies."""
        return np.flatnonzero(~np.isnan(self.xs[self.start : self.stop]))

    @property
    def values(self):
        return self.xs[self.start + self.steps]


class Case(NamedTuple):
    emissions: list[dict]
    log_likelihood: Callable[[dict, Piece], float]
    exact_with_gaps: bool = True
    identifiable: bool = True
    """Whether a fit from scratch can be compared with the truth field by field."""


def jointly_t(piece, mean, shape, alpha, beta):
    if not len(piece.values):
        return 0.0
    mean = np.broadcast_to(mean, piece.values.shape)
    return stats.multivariate_t.logpdf(piece.values, mean, shape * beta / alpha, 2 * alpha)


def gaussian(e, piece):
    return stats.norm.logpdf(piece.values, e["mean"], e["variance"] ** 0.5).sum()


def gaussian_vector(e, piece):
    mean, covariance, total = np.array(e["mean"]), np.array(e["variance"]), 0.0
    for x in piece.xs[piece.start : piece.stop]:
        if (seen := ~np.isnan(x)).any():
            total += stats.multivariate_normal.logpdf(
                x[seen], mean[seen], covariance[seen][:, seen]
            )
    return total


def student_t(e, piece):
    return stats.t.logpdf(piece.values, e["dof"], e["mean"], e["scale"]).sum()


def student_t_vector(e, piece):
    mean, scale, total = np.array(e["mean"]), np.array(e["scale"]), 0.0
    for x in piece.xs[piece.start : piece.stop]:
        if (seen := ~np.isnan(x)).any():
            total += stats.multivariate_t.logpdf(
                x[seen], mean[seen], scale[seen][:, seen], e["dof"]
            )
    return total


def autoregressive_vector(e, piece):
    xs, lags = piece.xs, list(enumerate(e["coefficients"], 1))
    return sum(
        stats.multivariate_normal.logpdf(
            xs[t], e["intercept"] + sum(matrix @ xs[t - k] for k, matrix in lags), e["variance"]
        )
        for t in range(max(piece.start, len(lags)), piece.stop)
    )


def autoregressive(e, piece):
    xs, order = piece.xs, len(e["coefficients"])
    return sum(
        stats.norm.logpdf(
            xs[t],
            e["intercept"] + xs[t - order : t][::-1] @ e["coefficients"],
            e["variance"] ** 0.5,
        )
        for t in range(max(piece.start, order), piece.stop)
    )


def normal_inverse_gamma(e, piece):
    shape = np.eye(len(piece.values)) + 1 / e["kappa"]
    return jointly_t(piece, e["mean"], shape, e["alpha"], e["beta"])


def normal_inverse_gamma_vector(e, piece):
    return sum(
        normal_inverse_gamma(
            {key: value[c] if isinstance(value, list) else value for key, value in e.items()},
            piece._replace(xs=piece.xs[:, c]),
        )
        for c in range(piece.xs.shape[1])
    )


def linear_trend(e, piece):
    t = piece.steps
    shape = np.eye(len(t)) + 1 / e["kappa"] + np.outer(t, t) / e["slope_kappa"]
    return jointly_t(piece, e["mean"] + e["slope"] * t, shape, e["alpha"], e["beta"])


def gamma_poisson(e, piece):
    alpha, beta, total = e["alpha"], e["beta"], piece.values.sum()
    ways = (
        special.gammaln(alpha + total)
        - special.gammaln(alpha)
        - special.gammaln(piece.values + 1).sum()
    )
    return ways + alpha * np.log(beta) - (alpha + total) * np.log(beta + len(piece.values))


def beta_bernoulli(e, piece):
    ones, zeros = piece.values.sum(), (1 - piece.values).sum()
    return special.betaln(e["alpha"] + ones, e["beta"] + zeros) - special.betaln(
        e["alpha"], e["beta"]
    )


def jump(e, piece):
    if not len(piece.values):
        return 0.0
    covariance = e["variance"] + np.diag(e["local_variance"] * (piece.steps > 0))
    return stats.multivariate_normal.logpdf(piece.values - e["mean"], cov=covariance)


def stochastic_volatility(e, piece):
    return jointly_t(
        piece, e["mean"], e["variance"] * np.eye(len(piece.values)), e["dof"] / 2, e["dof"] / 2
    )


def autoregressive_volatility(e, piece):
    first = stats.norm.logpdf(piece.values[0], e["mean"], e["variance"] ** 0.5)
    mean = e["intercept"] + e["coefficient"] * piece.values[:-1]
    rest, shape = piece._replace(start=piece.start + 1), e["local_variance"] * np.eye(len(mean))
    return first + jointly_t(rest, mean, shape, e["dof"] / 2, e["dof"] / 2)


def bridging_means(e, piece):
    mean = e["mean"] + (piece.following["mean"] - e["mean"]) * piece.steps / piece.length
    return stats.norm.logpdf(piece.values, mean, e["variance"] ** 0.5).sum()


def catch_all(e, piece):
    before = piece.xs[: piece.start][~np.isnan(piece.xs[: piece.start])]
    level, scale = before[-1] if len(before) else e["mean"], 10 * e["scale"]
    total, squares = 0.0, 0.0
    for count, x in enumerate(piece.values, 1):
        total += stats.t.logpdf(x, 3, level, scale)
        weight = 4 / (3 + ((x - level) / scale) ** 2) if count > 1 else 1
        squares += weight * (x - level) ** 2 * (count > 1)
        level += weight * (x - level) / count
        scale = np.sqrt((e["scale"] ** 2 + squares / count) * (1 + 1 / count))
    return total


def catch_all_vector(e, piece):
    return sum(
        catch_all({"mean": mean, "scale": scale}, piece._replace(xs=column))
        for mean, scale, column in zip(e["mean"], e["scale"], piece.xs.T, strict=True)
    )


def state_space(e, piece):
    """The segment's values are jointly normal."""
    n = piece.stop - piece.start
    return path_likelihood([e] * n, piece.xs[piece.start : piece.stop])


def joint_normal(emissions, afresh=()):
    """Of all hidden states and then all values, given each step's emission and where it resets."""
    n, size = len(emissions), len(emissions[0]["initial_mean"])
    feedback, shocks, offsets = np.eye(n * size), [], []
    for t, e in enumerate(emissions):
        if t == 0 or t in afresh:
            shocks.append(e["initial_covariance"])
            offsets.append(e["initial_mean"])
        else:
            feedback[t * size : (t + 1) * size, (t - 1) * size : t * size] = np.negative(
                e["transition"]
            )
            shocks.append(e["transition_noise"])
            offsets.append(e.get("transition_offset", np.zeros(size)))
    hidden = np.linalg.inv(feedback)
    reads = linalg.block_diag(*(e["observation"] for e in emissions))
    both = np.vstack([hidden, reads @ hidden])
    noise = linalg.block_diag(
        np.zeros((n * size,) * 2), *(e["observation_noise"] for e in emissions)
    )
    shifts = [e.get("observation_offset", np.zeros(len(e["observation"]))) for e in emissions]
    mean = both @ np.concatenate(offsets) + np.concatenate([np.zeros(n * size), *shifts])
    return mean, both @ linalg.block_diag(*shocks) @ both.T + noise


def path_likelihood(emissions, xs):
    mean, covariance = joint_normal(emissions)
    seen = len(mean) - xs.size + np.flatnonzero(~np.isnan(xs))
    if not len(seen):
        return 0.0
    return stats.multivariate_normal.logpdf(
        xs[~np.isnan(xs)], mean[seen], covariance[np.ix_(seen, seen)]
    )


def vector_field(e, piece):
    axes = [
        np.linspace(*bounds, n)
        for *bounds, n in zip(e["lower"], e["upper"], np.shape(e["velocities"]), strict=False)
    ]
    field, xs = (
        interpolate.RegularGridInterpolator(axes, np.array(e["velocities"], float)),
        piece.xs,
    )
    return sum(
        stats.multivariate_normal.logpdf(
            xs[t], xs[t - 1] + field(xs[t - 1].clip(e["lower"], e["upper"]))[0], e["variance"]
        )
        for t in range(max(piece.start, 1), piece.stop)
    )


def on_a_forced_path(e, piece):
    """For want of a closed form: the family's own density, with only one path possible."""
    lengths = [piece.start, 10**6] if piece.start else [10**6]
    regimes = [
        {
            "name": str(r),
            "emission": e,
            "duration": {"family": "geometric", "mean": 1, "minimum": n},
        }
        for r, n in enumerate(lengths)
    ]
    model = sh.Model.from_dict({"regimes": regimes, "initial": np.eye(len(lengths))[0]})
    return (
        sh.Detector(model).update_many(piece.xs[: piece.stop]).log_predictive[piece.start :].sum()
    )


def pair(family, **fields):
    return [{"family": family} | {key: both[r] for key, both in fields.items()} for r in (0, 1)]


CASES = {
    "gaussian": Case(pair("gaussian", mean=(0, 2), variance=(1, 2)), gaussian),
    "gaussian vector": Case(
        pair(
            "gaussian",
            mean=([0, 1, 0], [2, 0, 1]),
            variance=(
                [[1, 0.5, 0.2], [0.5, 2, 0], [0.2, 0, 1]],
                [[2, -1, 0], [-1, 1, 0.3], [0, 0.3, 1]],
            ),
        ),
        gaussian_vector,
    ),
    "student_t": Case(pair("student_t", mean=(0, 4), scale=(1, 1.5), dof=(5, 8)), student_t),
    "student_t vector": Case(
        pair(
            "student_t",
            mean=([0, 1], [4, -1]),
            scale=([[1, 0.5], [0.5, 2]], [[2, -1], [-1, 1]]),
            dof=(5, 8),
        ),
        student_t_vector,
    ),
    "poisson": Case(
        pair("poisson", rate=(1, 6)), lambda e, p: stats.poisson.logpmf(p.values, e["rate"]).sum()
    ),
    "categorical": Case(
        pair("categorical", probabilities=([0.7, 0.2, 0.1], [0.1, 0.3, 0.6])),
        lambda e, p: np.log(e["probabilities"])[p.values.astype(int)].sum(),
    ),
    "autoregressive": Case(
        pair(
            "autoregressive",
            intercept=(0.5, -1),
            coefficients=([0.6, 0.2], [-0.5, 0.1]),
            variance=(1, 2),
        ),
        autoregressive,
        exact_with_gaps=False,
    ),
    "autoregressive vector": Case(
        pair(
            "autoregressive",
            intercept=([0.5, 0], [-1, 1]),
            coefficients=(
                [[[0.6, 0.3], [-0.2, 0.4]], [[0.1, 0], [0.2, -0.3]]],
                [[[-0.5, 0], [0.7, 0.1]], [[0, 0.2], [0, 0.1]]],
            ),
            variance=([[1, 0.5], [0.5, 2]], [[2, -1], [-1, 1]]),
        ),
        autoregressive_vector,
        exact_with_gaps=False,
    ),
    "normal_inverse_gamma": Case(
        pair("normal_inverse_gamma", mean=(0, 8), kappa=(0.5, 2), alpha=(4, 6), beta=(3, 12)),
        normal_inverse_gamma,
    ),
    "normal_inverse_gamma vector": Case(
        pair(
            "normal_inverse_gamma",
            mean=([0, 1], [8, -4]),
            kappa=(0.5, 2),
            alpha=([4, 5], [6, 4]),
            beta=([3, 2], [12, 5]),
        ),
        normal_inverse_gamma_vector,
    ),
    "linear_trend": Case(
        pair(
            "linear_trend",
            mean=(0, 8),
            kappa=(0.5, 2),
            slope=(-0.2, 0.3),
            slope_kappa=(30, 60),
            alpha=(4, 6),
            beta=(3, 12),
        ),
        linear_trend,
    ),
    "gamma_poisson": Case(pair("gamma_poisson", alpha=(3, 20), beta=(2, 1.5)), gamma_poisson),
    "beta_bernoulli": Case(pair("beta_bernoulli", alpha=(1, 9), beta=(9, 1.5)), beta_bernoulli),
    "jump": Case(pair("jump", mean=(0, 6), variance=(4, 2), local_variance=(0.3, 1)), jump),
    "stochastic_volatility": Case(
        pair("stochastic_volatility", mean=(0.3, -1), variance=(1, 25), dof=(10, 8)),
        stochastic_volatility,
    ),
    "stochastic_volatility tilted": Case(
        pair(
            "stochastic_volatility",
            mean=(0.3, -1),
            variance=(1, 25),
            dof=(10, 8),
            leverage=(-0.4, 0.1),
            reaction=(0.1, -0.2),
        ),
        on_a_forced_path,
    ),
    "autoregressive_volatility": Case(
        pair(
            "autoregressive_volatility",
            mean=(0, 5),
            variance=(1, 2),
            intercept=(0.2, 6),
            coefficient=(0.6, -0.3),
            local_variance=(0.5, 2),
            dof=(10, 8),
        ),
        autoregressive_volatility,
        exact_with_gaps=False,
    ),
    "bridging_means": Case(
        pair("bridging_means", mean=(0, 6), variance=(0.3, 0.6)), bridging_means
    ),
    "catch_all": Case(
        pair("catch_all", mean=(0, 3), scale=(0.1, 0.4)), catch_all, identifiable=False
    ),
    "catch_all vector": Case(
        pair("catch_all", mean=([0, 1], [3, -1]), scale=([0.1, 0.3], [0.4, 0.2])),
        catch_all_vector,
        identifiable=False,
    ),
    "state_space": Case(
        pair(
            "state_space",
            transition=([[0.9, 0.3], [-0.3, 0.8]], [[0.5, 0], [0.2, -0.6]]),
            transition_noise=([[0.3, 0.1], [0.1, 0.2]], [[1, 0], [0, 0.5]]),
            observation=([[1, 0], [0.5, 1]], [[1, -1], [0, 2]]),
            observation_noise=([[0.2, 0.1], [0.1, 0.4]], [[0.5, 0], [0, 0.3]]),
            initial_mean=([1, 0], [-1, 2]),
            initial_covariance=([[1, 0.2], [0.2, 1]], [[2, 0], [0, 0.5]]),
            reset=(True, True),
            observation_offset=([0, 1], [3, -1]),
        ),
        state_space,
        identifiable=False,
    ),
    "vector_field": Case(
        pair(
            "vector_field",
            lower=([-2, -2], [-2, -3]),
            upper=([2, 2], [2, 3]),
            velocities=(
                [[[1, 0], [0, -1]], [[0, 1], [-1, 0]]],
                [[[1, 1], [1, 0], [1, -1]], [[-1, 1], [-1, 0], [-1, -1]]],
            ),
            variance=([[0.3, 0.1], [0.1, 0.2]], [[0.8, 0], [0, 0.6]]),
        ),
        vector_field,
        exact_with_gaps=False,
        identifiable=False,
    ),
    "adaptive": Case(
        pair("adaptive", trend=(0, 1), persistence=(0.5, 0.2), persistence_variance=(0.2, 0.01)),
        on_a_forced_path,
        identifiable=False,
    ),
    "adaptive vector": Case(
        pair(
            "adaptive",
            trend=(0, 1),
            persistence=(0.5, 0.2),
            persistence_variance=(0.2, 0.01),
            channels=(2, 2),
        ),
        on_a_forced_path,
        identifiable=False,
    ),
    "seasonal vector": Case(
        pair(
            "seasonal",
            trend=(0, 1),
            persistence=(0.5, 0.2),
            persistence_variance=(0.2, 0.01),
            period=(2, 2),
            channels=(2, 2),
        ),
        on_a_forced_path,
        identifiable=False,
    ),
    "seasonal": Case(
        pair(
            "seasonal",
            trend=(0, 1),
            persistence=(0.5, 0.2),
            persistence_variance=(0.2, 0.01),
            period=(2, 2),
        ),
        on_a_forced_path,
        identifiable=False,
    ),
}
