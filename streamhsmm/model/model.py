"""A hidden semi-Markov model: regimes, and the probabilities of passing between them."""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamhsmm.arrays import Array
from streamhsmm.checks import fields, json_files
from streamhsmm.checks.fields import ModelError, shown, within
from streamhsmm.emissions import Emission
from streamhsmm.emissions.support import Support, intersection, is_bounded
from streamhsmm.model import ready_made, transforms
from streamhsmm.model.chain import Chain, expand
from streamhsmm.model.regime import MAX_HISTORY, Regime
from streamhsmm.model.simulation import Sample, simulate, simulate_by_steps
from streamhsmm.model.switching import Switching, switching_from_dict

FORMAT = 1
MAX_REGIMES = 256
MAX_SAMPLE = 10**9

_OPTIONAL = {"start": 1.0, "final": None, "transform": None}


@dataclass(frozen=True)
class Model(fields.Checked):
    """An immutable hidden semi-Markov model.

    Get one from `from_dict`, `load`, `default`, `local_trend` or `streamhsmm.fit`. The parameters
    are the keys of a model file, which docs/models.md describes.

    Parameters
    ----------
    regimes
        Each has a `name`, an `emission` family and a `duration` law.
    transitions
        [i][j] is P(a renewal from i enters j). A chain of order m has m indices before the j.
    initial
        P(the first segment's regime).
    start
        P(the first observation starts a segment). Otherwise the stream is joined in steady state.
    final
        For each regime, P(the stream ends | a segment ends). With None it never ends.
    transform
        "difference" or "log_return", if the regimes describe the series' moves and not its values.
    switching
        Factors on the transitions that depend on the last value, or on the hidden state.

    Examples
    --------
    >>> import streamhsmm as sh
    >>> model = sh.Model.from_dict({"regimes": [{
    ...     "name": "level",
    ...     "emission": {"family": "normal_inverse_gamma",
    ...                  "mean": 0, "kappa": 0.1, "alpha": 2, "beta": 2},
    ...     "duration": {"family": "geometric", "mean": 250}}]})
    >>> model.names, model.transitions
    (('level',), ((1.0,),))
    >>> sh.Model.from_dict(model.to_dict()) == model
    True
    """

    regimes: tuple[Regime, ...]
    transitions: tuple[Any, ...]
    initial: fields.Vector
    start: float = 1.0
    final: fields.Vector | None = None
    transform: str | None = None
    switching: Switching | None = None

    def __post_init__(self) -> None:
        self.check(regimes=fields.list_of(lambda regime: regime, MAX_REGIMES))
        self.check(
            transitions=self._table(_depth(self.transitions)),
            initial=self._table(1),
            start=fields.between(0, 1),
            final=fields.optional(self._for_each_regime(fields.between(0, 1))),
            transform=fields.optional(
                lambda t: fields.one_of(t, transforms.TRANSFORMS, "transform")
            ),
        )
        for index, regime in enumerate(self.regimes):
            with within(f"regimes[{index}]"):
                self._check_regime(regime, self.names[:index])
        emissions = [state.emission for state in self.chain.states]
        if self.transform and self.outcomes is not None:
            raise ModelError("does not apply to counts or categories", "transform")
        if is_bounded(self.support) and self.transform:
            raise ModelError(f"does not apply to values that lie in {self.support}", "transform")
        self._check_coupling(emissions)
        if self.start < 1:
            with within("start"):
                if any(emission.looks_ahead for emission in emissions):
                    raise ModelError("must be 1 for a family that needs a segment's whole length")
                _ = self.chain.occupancy

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The regimes' names, in the order that every array of results follows."""
        return tuple(regime.name for regime in self.regimes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one observation: () or (channels,)."""
        return self.regimes[0].emission.shape

    @cached_property
    def outcomes(self) -> float | None:
        """For a model of counts or categories, the bound that observations stay below."""
        return max(state.emission.outcomes or 0 for state in self.chain.states) or None

    @cached_property
    def support(self) -> Support:
        """The interval of the observations that every one of its families takes."""
        common = intersection(state.emission.support for state in self.chain.states)
        if common is None:
            raise ModelError("have families whose supports do not overlap", "regimes")
        return common

    @cached_property
    def chain(self) -> Chain:
        """The model as the first-order chain that the filter runs. Its contents are internal."""
        transitions = np.array(self.transitions)
        transitions /= transitions.sum(axis=-1, keepdims=True)  # a person's thirds are rounded
        final = self.final or [0] * len(self.regimes)
        return expand(self.regimes, transitions, self.initial, final)

    @property
    def is_coupled(self) -> bool:
        """Whether regimes reach into each other, through switching or a common hidden state."""
        return self.switching is not None or self.chain.hidden_size > 0

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the parameters, by which a snapshot knows its model."""
        content = {key: value for key, value in self.to_dict().items() if key != "format"}
        text = json.dumps(content, sort_keys=True, default=lambda function: "a function")
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @classmethod
    def from_dict(cls, entry: object) -> Self:
        """Build a model from its JSON form.

        Parameters
        ----------
        entry
            A dictionary with the keys of a model file. Without `transitions`, a renewal enters any
            other regime alike. Without `initial`, every regime is as likely to come first.

        Returns
        -------
        The model. If the entry is invalid, a `ModelError` names the field.
        """
        if isinstance(entry, dict) and entry.get("format", FORMAT) != FORMAT:
            problem = f"this release reads format {FORMAT}, not {shown(entry['format'])}"
            raise ModelError(problem, "format")
        values = fields.keys_of(
            entry, ["regimes"], ["format", "transitions", "initial", "switching", *_OPTIONAL]
        )
        values.pop("format", None)
        with within("regimes"):
            values["regimes"] = fields.list_of(Regime.from_dict, MAX_REGIMES)(values["regimes"])
        if "switching" in values:
            with within("switching"):
                values["switching"] = switching_from_dict(values["switching"])
        count = len(values["regimes"])
        values.setdefault("transitions", (1 - np.eye(count)) / (count - 1) if count > 1 else [[1]])
        values.setdefault("initial", [1 / count] * count)
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """Give the JSON form, which `from_dict` reads.

        Returns
        -------
        A new dictionary. Optional keys that are at their defaults are left out.
        """
        given = [key for key, default in _OPTIONAL.items() if getattr(self, key) != default]
        content = {"format": FORMAT, "regimes": [regime.to_dict() for regime in self.regimes]}
        content |= {
            key: fields.as_lists(getattr(self, key)) for key in ["transitions", "initial", *given]
        }
        return content | ({"switching": self.switching.to_dict()} if self.switching else {})

    @classmethod
    def default(cls, period: int | None = None) -> "Model":
        """Get the model that needs no tuning. docs/default-model.md explains it.

        Parameters
        ----------
        period
            The observations in one cycle, if the series has one. `find_period` can find it.

        Returns
        -------
        The model of `Detector()`, or with `period` its seasonal form.
        """
        return Model(**(ready_made.default() if period is None else ready_made.seasonal(period)))

    @classmethod
    def local_trend(cls, noise: float = 1.0, level: float = 0.0, trend: bool = True) -> "Model":
        """Get a state space model of a level and a slope that drift, and sometimes jolt.

        Parameters
        ----------
        noise
            The standard deviation of a reading's error. The drift and the jolts are scaled by it.
        level
            Roughly where the series starts.
        trend
            False leaves the slope out.

        Returns
        -------
        A model with the regimes "drifting" and "jolting". Its hidden state is (level, slope).
        """
        return Model.from_dict(ready_made.local_trend(noise, level, trend))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file.

        Parameters
        ----------
        path
            A JSON file, as `save` writes.

        Returns
        -------
        The model. If the file is invalid, a `ModelError` names it and the field.
        """
        try:
            return cls.from_dict(json_files.read(path))
        except ModelError as error:
            place = ": ".join(filter(None, [os.fspath(path), error.place]))
            raise ModelError(error.problem, place) from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file. A reader sees the old file or the new one, never a part.

        Parameters
        ----------
        path
            Where to write. A file that is already there is replaced.
        """
        if any(state.emission.calls_python for state in self.chain.states):
            raise ModelError("this model has a Python function, and a model file never holds code")
        json_files.write(path, self.to_dict())

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Sample:
        """Simulate a series.

        Parameters
        ----------
        n
            How many observations to draw. There are fewer if `final` ends the stream first.
        seed
            A number, for a repeatable draw, or a numpy generator.

        Returns
        -------
        A `Sample`, which unpacks as `values, regimes, changepoints`.
        """
        with within("n"):
            n = fields.whole(0, MAX_SAMPLE)(n)
        rng = np.random.default_rng(seed)
        if self.is_coupled:
            sample = simulate_by_steps(self.chain, self.switching, self.start, n, rng)
        else:
            sample = simulate(self.chain, self.start, n, rng)
        return sample._replace(values=transforms.undo(self.transform, sample.values))

    def transformed(self, values: ArrayLike) -> Array:
        """Apply `transform`, to get what the regimes describe and the forecasts predict.

        Parameters
        ----------
        values
            A series, as a detector would be given it.

        Returns
        -------
        An array of the same shape. Under a transform its first step is NaN.
        """
        return transforms.apply(self.transform, np.asarray(values, dtype=float))

    def _for_each_regime(self, check: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
        def check_all(values: Any) -> tuple[Any, ...]:
            if fields.is_list(values) and len(values) != len(self.regimes):
                problem = f"must have {len(self.regimes)} entries, one for each regime"
                raise ModelError(f"{problem}, not {len(values)}")
            return fields.list_of(check)(values)

        return check_all

    def _table(self, depth: int) -> Callable[[Any], tuple[Any, ...]]:
        """Lists nested `depth` deep, the innermost being distributions over regimes."""
        if depth > 1:
            return self._for_each_regime(self._table(depth - 1))
        return lambda values: fields.distribution(self._for_each_regime(fields.real)(values))

    def _check_regime(self, regime: Regime, earlier_names: tuple[str, ...]) -> None:
        if regime.name in earlier_names:
            raise ModelError(f"{shown(regime.name)} is used twice", "name")
        self._check_emission(regime.emission)
        for index, variant in enumerate(regime.variants):
            with within(f"variants[{index}]"):
                for name in filter(None, (*variant.after, variant.before)):
                    fields.one_of(name, self.names, "regime")
                self._check_emission(variant.emission or regime.emission)

    def _check_coupling(self, emissions: list[Emission]) -> None:
        first = emissions[0]
        for state in self.chain.states if any(e.carries_over for e in emissions) else ():
            own = state.emission
            if (own.hidden_size, np.size(own.prior())) != (
                first.hidden_size,
                np.size(first.prior()),
            ):
                problem = (
                    "must have the hidden size and the components of regimes[0], to carry over"
                )
                raise ModelError(problem, f"regimes[{state.regime}].emission")
        if self.switching is not None:
            with within("switching"):
                if len(emissions) != len(self.regimes) or self.final or self.transform:
                    raise ModelError(
                        "does not combine with variants, higher orders, final or transform"
                    )
                if not self.chain.hidden_size and any(np.size(e.prior()) for e in emissions):
                    raise ModelError(
                        "needs families without memory, or state_space ones of one size"
                    )
                self.switching.check_against(len(self.regimes), first)

    def _check_emission(self, emission: Emission) -> None:
        first = self.regimes[0].emission
        if emission.shape != first.shape:
            raise ModelError("must have the same channels as regimes[0]", "emission")
        if (emission.outcomes is None) != (first.outcomes is None):
            raise ModelError(
                "counts and continuous values cannot be mixed in one model", "emission"
            )


def _depth(transitions: Any) -> int:
    depth = 0
    while fields.is_list(transitions) and len(transitions) and depth <= MAX_HISTORY:
        transitions, depth = transitions[0], depth + 1
    return max(depth, 2)
