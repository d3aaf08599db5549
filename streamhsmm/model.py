"""A hidden semi-Markov model: regimes, and the chances of passing between them."""

import hashlib
import json
import os
import uuid
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamhsmm import fields
from streamhsmm.durations import Duration, duration_from_dict
from streamhsmm.emissions import Emission, emission_from_dict
from streamhsmm.fields import ModelError, shown, within

FORMAT = 1
MAX_REGIMES = 256
MAX_FILE_BYTES = 64 << 20
MAX_SAMPLE = 10**9


@dataclass(frozen=True)
class Regime(fields.Checked):
    """What the observations look like in a regime, and how long its segments last."""

    name: str
    emission: Emission
    duration: Duration

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and 1 <= len(self.name) <= 200):
            raise ModelError(f"must be text of 1 to 200 characters, not {shown(self.name)}", "name")

    @classmethod
    def from_dict(cls, entry: object) -> Self:
        values = fields.keys_of(entry, ["name", "emission", "duration"], [])
        with within("emission"):
            emission = emission_from_dict(values["emission"])
        with within("duration"):
            duration = duration_from_dict(values["duration"])
        return cls(values["name"], emission, duration)

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "emission": self.emission.to_dict(),
            "duration": self.duration.to_dict(),
        }


class Sample(NamedTuple):
    """A simulated series: its values, each one's regime index, and where segments began."""

    values: NDArray[np.float64]
    regimes: NDArray[np.int64]
    changepoints: NDArray[np.int64]


@dataclass(frozen=True)
class Model(fields.Checked):
    """An immutable model. Build one with `from_dict` or `load`.

    `transitions[i][j]` is the chance that a renewal from regime i enters regime j, and
    `initial[j]` the chance that the stream starts in regime j.

    >>> model = Model.from_dict({"regimes": [{
    ...     "name": "level",
    ...     "emission": {"family": "normal_inverse_gamma",
    ...                  "mean": 0, "kappa": 0.1, "alpha": 2, "beta": 2},
    ...     "duration": {"family": "geometric", "mean": 250}}]})
    >>> model.names, model.transitions
    (('level',), ((1.0,),))
    """

    regimes: tuple[Regime, ...]
    transitions: fields.Matrix
    initial: fields.Vector

    def __post_init__(self) -> None:
        self.check(regimes=fields.list_of(lambda regime: regime, MAX_REGIMES))
        self.check(transitions=fields.list_of(self._over_regimes, MAX_REGIMES))
        self.check(initial=self._over_regimes)
        if len(self.transitions) != len(self.regimes):
            problem = f"must have {len(self.regimes)} rows, one for each regime"
            raise ModelError(f"{problem}, not {len(self.transitions)}", "transitions")
        first = self.regimes[0].emission
        for index, regime in enumerate(self.regimes):
            with within(f"regimes[{index}]"):
                if regime.name in self.names[:index]:
                    raise ModelError(f"{shown(regime.name)} is used twice", "name")
                if regime.emission.shape != first.shape:
                    raise ModelError("must have the same channels as regimes[0]", "emission")
                if (regime.emission.outcomes is None) != (first.outcomes is None):
                    problem = "counts and continuous values cannot be mixed in one model"
                    raise ModelError(problem, "emission")

    def _over_regimes(self, values: object) -> fields.Vector:
        if fields.is_list(values) and len(values) != len(self.regimes):  # type: ignore[arg-type]
            raise ModelError(f"must have {len(self.regimes)} entries, one for each regime")
        return fields.distribution(values)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(regime.name for regime in self.regimes)

    @cached_property
    def transition_matrix(self) -> NDArray[np.float64]:
        """`transitions`, with the rounding of a hand-written file taken out of each row."""
        matrix = np.array(self.transitions)
        matrix /= matrix.sum(axis=1, keepdims=True)
        matrix.flags.writeable = False
        return matrix

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one observation: () or (channels,)."""
        return self.regimes[0].emission.shape

    @cached_property
    def outcomes(self) -> float | None:
        """For a model of counts or categories, the bound that observations stay below."""
        return max(regime.emission.outcomes or 0 for regime in self.regimes) or None

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the parameters, by which a snapshot knows its model."""
        content = {key: value for key, value in self.to_dict().items() if key != "format"}
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]

    @classmethod
    def from_dict(cls, entry: object) -> Self:
        """Read the JSON form. Without `transitions`, a renewal enters any other regime alike."""
        if isinstance(entry, dict) and entry.get("format", FORMAT) != FORMAT:
            problem = f"this release reads format {FORMAT}, not {shown(entry['format'])}"
            raise ModelError(problem, "format")
        values = fields.keys_of(entry, ["regimes"], ["format", "transitions", "initial"])
        with within("regimes"):
            regimes = fields.list_of(Regime.from_dict, MAX_REGIMES)(values["regimes"])
        count = len(regimes)
        others = (1 - np.eye(count)) / (count - 1) if count > 1 else [[1]]
        initial = values.get("initial", [1 / count] * count)
        return cls(regimes, values.get("transitions", others), initial)

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "regimes": [regime.to_dict() for regime in self.regimes],
            "transitions": fields.plain(self.transitions),
            "initial": fields.plain(self.initial),
        }

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file. A `ModelError` names the file and the field."""
        with open(path, "rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        try:
            return cls.from_dict(_parse(content))
        except ModelError as error:
            place = ": ".join(filter(None, [os.fspath(path), error.place]))
            raise ModelError(error.problem, place) from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file. A reader sees the old file or the new one, never a part."""
        target = Path(path).resolve()
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("x", encoding="utf-8") as file:
                file.write(json.dumps(self.to_dict(), indent=2) + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        finally:
            draft.unlink(missing_ok=True)

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Sample:
        """Simulate `n` observations."""
        with within("n"):
            n = fields.whole(0, MAX_SAMPLE)(n)
        rng = np.random.default_rng(seed)
        values, regimes = np.empty((n, *self.shape)), np.empty(n, dtype=np.int64)
        starts: list[int] = []
        start, chances = 0, self.initial
        while start < n:
            index = rng.choice(len(chances), p=np.divide(chances, sum(chances)))
            regime = self.regimes[index]
            end = start + regime.duration.hazards.sample(rng, longest=n - start)
            values[start:end] = regime.emission.sample(rng, end - start, values[:start])
            regimes[start:end] = index
            starts.append(start)
            start, chances = end, self.transitions[index]
        return Sample(values, regimes, np.array(starts[1:], dtype=np.int64))


def _parse(content: bytes) -> object:
    if len(content) > MAX_FILE_BYTES:
        raise ModelError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MB")
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise ModelError("is nested far more deeply than any model") from None
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(f"is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    entry: dict[str, object] = {}
    for key, value in pairs:
        if key in entry:
            raise ModelError(f"the key {shown(key)} is given twice in one object")
        entry[key] = value
    return entry
