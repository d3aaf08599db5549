"""Name a model's parameters, so that they can be fixed, tied and replaced."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from streamhsmm.checks import fields
from streamhsmm.checks.learnable import Learnable
from streamhsmm.model import Model
from streamhsmm.model.chain import ChainState
from streamhsmm.model.switching import Logistic, OnGrid

CHAIN_FIELDS = ("transitions", "initial", "start", "final", "switching")


class Unit(NamedTuple):
    """Where an emission or a duration law stands in a model."""

    part: str  # "emission" or "duration"
    regime: int
    variant: int | None


Parameter = tuple[Unit, str]
Group = list[Parameter]
Laws = dict[Unit, Any]


def unit_of(state: ChainState, part: str) -> Unit:
    return Unit(part, state.regime, state.variants[part == "duration"])


def laws_of(model: Model) -> Laws:
    return {
        Unit(part, r, v): getattr(holder, part)
        for r, regime in enumerate(model.regimes)
        for v, holder in [(None, regime), *enumerate(regime.variants)]
        for part in ("emission", "duration")
        if getattr(holder, part) is not None
    }


def with_laws(model: Model, laws: Laws, **changes: Any) -> Model:
    def rebuilt(holder: Any, r: int, v: int | None, **more: Any) -> Any:
        parts = {part: laws.get(Unit(part, r, v)) for part in ("emission", "duration")}
        return dataclasses.replace(holder, **parts, **more)

    regimes = [
        rebuilt(
            regime, r, None, variants=tuple(rebuilt(x, r, v) for v, x in enumerate(regime.variants))
        )
        for r, regime in enumerate(model.regimes)
    ]
    return dataclasses.replace(model, regimes=tuple(regimes), **changes)


def with_values(laws: Laws, values: Mapping[Parameter, Any]) -> Laws:
    changes: dict[Unit, dict[str, Any]] = {}
    for (unit, name), value in values.items():
        changes.setdefault(unit, {})[name] = np.asarray(value).tolist()
    return laws | {unit: dataclasses.replace(laws[unit], **new) for unit, new in changes.items()}


@dataclass(frozen=True)
class Constraints:
    """The parameters that EM may move, in groups that share one value."""

    groups: list[Group]
    chain: tuple[str, ...]

    @classmethod
    def parse(cls, model: Model, fixed: Iterable[str], tied: Iterable[str]) -> Self:
        laws, fixed, tied = laws_of(model), _listed(fixed), _listed(tied)
        with fields.within("fixed"):
            held = {
                p for name in fixed if name not in CHAIN_FIELDS for p in _named(name, model, laws)
            }
        free = [name for name in CHAIN_FIELDS if name not in fixed]
        if model.switching:  # its factors have no closed form together with these
            held |= set(_named("duration", model, laws))
            free = [name for name in free if name != "transitions"]
        if not model.chain.hidden_size:  # a hidden state is only smoothed where all regimes have it
            held |= {
                (unit, name)
                for unit, law in laws.items()
                if getattr(law, "hidden_size", 0)
                for name in law.learned
            }
        group_of = {
            (unit, name): [(unit, name)] for unit, law in laws.items() for name in law.learned
        }
        with fields.within("tied"):
            ties = [tie for name in tied for tie in _ties(_named(name, model, laws), laws)]
        for r, regime in enumerate(model.regimes):
            if regime.emission.looks_ahead:  # the mean that others glide to is the one it starts at
                ties.append([(unit, "mean") for unit in laws if unit[:2] == ("emission", r)])
        for tie in ties:
            merged = sorted({p for member in tie for p in group_of.get(member, [])}, key=str)
            group_of |= dict.fromkeys(merged, merged)
        groups = {group[0]: group for group in group_of.values() if not held.intersection(group)}
        return cls(list(groups.values()), tuple(free))

    def count(self, model: Model) -> int:
        """The number of free parameters."""
        laws = laws_of(model)
        used = {
            unit_of(state, part)
            for state in model.chain.states
            for part in ("emission", "duration")
        }
        count = sum(
            _size(laws[g[0][0]], g[0][1]) for g in self.groups if any(unit in used for unit, _ in g)
        )
        if "transitions" in self.chain:
            count += int(((np.array(model.transitions) > 0).sum(axis=-1) - 1).sum())
        count += ("initial" in self.chain) * (int(np.count_nonzero(model.initial)) - 1)
        if "switching" in self.chain and isinstance(model.switching, OnGrid):
            count += model.switching.by_node[..., 1:].size
        if "switching" in self.chain and isinstance(model.switching, Logistic):
            count += np.array(model.switching.weights)[:, 1:].size
        count += "start" in self.chain and 0 < model.start < 1
        return count + ("final" in self.chain) * int(np.count_nonzero(model.final or []))


def _listed(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _named(name: str, model: Model, laws: Laws) -> list[Parameter]:
    """A name is `[regime.][emission. or duration.]field`, or stops short to mean all beneath it."""
    spellings: dict[str, list[Parameter]] = {}
    for unit, law in laws.items():
        regime = model.names[unit.regime]
        for field in law.learned:
            endings = [unit.part, f"{unit.part}.{field}"] + [field] * (unit.part == "emission")
            for spelling in [regime, *endings, *(f"{regime}.{ending}" for ending in endings)]:
                spellings.setdefault(spelling, []).append((unit, field))
    return spellings[fields.one_of(name, spellings, "parameter")]


def _ties(parameters: list[Parameter], laws: Laws) -> list[list[Parameter]]:
    ties: dict[tuple[str, str], list[Parameter]] = {}
    for unit, name in parameters:
        ties.setdefault((unit.part, name), []).append((unit, name))
    for (_, name), tie in ties.items():
        if (
            len(
                {(laws[unit].learned[name], np.shape(getattr(laws[unit], name))) for unit, _ in tie}
            )
            > 1
        ):
            raise fields.ModelError(f"{name!r} differs in kind or size between the regimes")
    return list(ties.values())


def _size(law: Learnable, name: str) -> int:
    value, kind = np.asarray(getattr(law, name)), law.learned[name].kind
    if kind == "positive" and value.ndim == 2:
        return len(value) * (len(value) + 1) // 2
    return value.size - (kind == "simplex")
