"""The emission families by name.

Each built-in one is a module named after it, imported when a model asks for it. Any other is known
only once its author's code has registered it, so that a model file cannot choose what is imported.
"""

import dataclasses
import importlib
import inspect
from collections.abc import Mapping
from typing import TypeVar

from streamhsmm.checks import fields
from streamhsmm.checks.learnable import Domain
from streamhsmm.compiled.jit import is_inline
from streamhsmm.emissions.base import Emission
from streamhsmm.emissions.support import Support

__all__ = ["FAMILIES", "Emission", "emission_from_dict", "family_class", "known_family", "register"]

Family = TypeVar("Family", bound=type[Emission])

FAMILIES = {
    "adaptive": "Adaptive",
    "autoregressive": "Autoregressive",
    "autoregressive_volatility": "AutoregressiveVolatility",
    "beta_bernoulli": "BetaBernoulli",
    "bridging_means": "BridgingMeans",
    "catch_all": "CatchAll",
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

# These have a class of their own for vectors, which is known by a list in this field.
_FOR_VECTORS = {"autoregressive": "intercept", "student_t": "mean"}

_ADVICE = " (for a family of your own, first import the module that registers it)"
_COMPILED_HOOKS = "weigh", "observe", "hazard", "forecast", "contrast"
_registered: dict[str, type[Emission]] = {}


def register(kind: Family) -> Family:
    """Let model files and `fit` name a family that is defined outside streamhsmm.

    Parameters
    ----------
    kind
        A frozen dataclass that derives from `Emission`. Its name is its `family` attribute. It may
        replace an earlier definition of the same class, as when a notebook's cell is run again.

    Returns
    -------
    The class, so that this serves as a decorator.

    Examples
    --------
    >>> import dataclasses, streamhsmm as sh
    >>> from streamhsmm.extending import Emission, Support, broadcast, inline, register
    >>> @register
    ... @dataclasses.dataclass(frozen=True)
    ... class Uniform(Emission):
    ...     family, support = "acme.uniform", Support(0, 1)
    ...     weigh = staticmethod(inline(lambda params, context, stats, x: broadcast(0.0)))
    ...     @staticmethod
    ...     @inline
    ...     def forecast(params, context, stats, channel):
    ...         return broadcast(1 / 2), broadcast(1 / 12)
    ...     def cdf(self, x, context, stats, channel):
    ...         return x
    ...     def sample(self, rng, n, past):
    ...         return rng.uniform(size=n)
    >>> regime = {"name": "flat", "emission": {"family": "acme.uniform"},
    ...           "duration": {"family": "geometric", "mean": 100}}
    >>> detector = sh.Detector(sh.Model.from_dict({"regimes": [regime]}))
    >>> detector.forecast_quantiles([0.25, 0.9]).round(3).tolist()
    [0.25, 0.9]
    """
    _check_definition(kind)
    if kind.family in FAMILIES:
        raise ValueError(f"{kind.family!r} is a built-in family: give {kind.__name__} another name")
    holder = _registered.get(kind.family, kind)
    if (holder.__module__, holder.__qualname__) != (kind.__module__, kind.__qualname__):
        raise ValueError(
            f"{kind.family!r} is already the name of {holder.__module__}.{holder.__qualname__}"
        )
    _registered[kind.family] = kind
    return kind


def known_family(name: object) -> str:
    return fields.one_of(name, [*FAMILIES, *_registered], "family", _ADVICE)


def family_class(family: str, vectors: bool = False) -> type[Emission]:
    if family in _registered:
        return _registered[family]
    module, class_name = family, FAMILIES[family]
    if vectors and family in _FOR_VECTORS:
        module, class_name = f"vector_{module}", f"Vector{class_name}"
    found: type[Emission] = getattr(importlib.import_module(f"{__name__}.{module}"), class_name)
    return found


def emission_from_dict(entry: object) -> Emission:
    name = fields.family_of(entry, [*FAMILIES, *_registered], _ADVICE)
    assert isinstance(entry, Mapping)
    vectors = name in _FOR_VECTORS and fields.is_list(entry.get(_FOR_VECTORS[name]))
    return family_class(name, vectors).from_dict(entry)


def _check_definition(cls: object) -> None:
    """Name the slips that would otherwise surface inside the compiler, or in a saved file."""
    if not (isinstance(cls, type) and issubclass(cls, Emission)):
        raise TypeError(f"expected a subclass of Emission, not {fields.shown(cls)}")
    name = cls.__name__
    if "__dataclass_fields__" not in vars(cls):
        raise TypeError(f"{name} needs @dataclass(frozen=True), below @register")
    if not (isinstance(getattr(cls, "family", None), str) and cls.family):
        raise TypeError(f'{name} needs a name, as in family = "acme.waiting_time"')
    own = {field.name for field in dataclasses.fields(cls)}
    if taken := sorted(own & set(dir(Emission)) | own & {"family"}):
        raise TypeError(f"{name}.{taken[0]} cannot be a field, since Emission uses that name")
    if inspect.isabstract(cls):
        raise TypeError(f"{name} lacks {', '.join(sorted(cls.__abstractmethods__))}")
    for hook in _COMPILED_HOOKS:
        found = inspect.getattr_static(cls, hook)
        if not (isinstance(found, staticmethod) and is_inline(found.__func__)):
            raise TypeError(f"{name}.{hook} needs @staticmethod, and @inline below it")
    if not isinstance(cls.support, Support):
        raise TypeError(f"{name}.support must be a Support, not {fields.shown(cls.support)}")
    for field, domain in cls.learned.items():
        if field not in own or not (
            isinstance(domain, Domain) and domain.kind in ("real", "positive", "simplex")
        ):
            raise TypeError(
                f'{name}.learned must give fields a Domain of kind "real", "positive" or '
                f'"simplex", and has {field!r}: {fields.shown(domain)}'
            )
