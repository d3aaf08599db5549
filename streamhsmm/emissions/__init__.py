"""The emission families. Each is a module named after it, imported when a model asks for it."""

import importlib

from streamhsmm.checks import fields
from streamhsmm.emissions.base import Emission

__all__ = ["FAMILIES", "Emission", "emission_from_dict", "family_class"]

FAMILIES = {
    "adaptive": "Adaptive",
    "autoregressive": "Autoregressive",
    "autoregressive_volatility": "AutoregressiveVolatility",
    "beta_bernoulli": "BetaBernoulli",
    "bridging_means": "BridgingMeans",
    "categorical": "Categorical",
    "gamma_poisson": "GammaPoisson",
    "gaussian": "Gaussian",
    "jump": "Jump",
    "linear_trend": "LinearTrend",
    "normal_inverse_gamma": "NormalInverseGamma",
    "poisson": "Poisson",
    "seasonal": "Seasonal",
    "state_space": "StateSpace",
    "stochastic_volatility": "StochasticVolatility",
    "student_t": "StudentT",
    "vector_field": "VectorField",
}


def family_class(family: str) -> type[Emission]:
    module = importlib.import_module(f"{__name__}.{family}")
    found: type[Emission] = getattr(module, FAMILIES[family])
    return found


def emission_from_dict(entry: object) -> Emission:
    return family_class(fields.family_of(entry, FAMILIES)).from_dict(entry)
