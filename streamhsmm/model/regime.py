"""A regime: what its observations look like, and how long its segments last."""

from dataclasses import dataclass
from typing import Any, Self

from streamhsmm.checks import fields
from streamhsmm.checks.fields import ModelError, shown, within
from streamhsmm.durations import Duration, duration_from_dict
from streamhsmm.emissions import Emission, emission_from_dict

MAX_HISTORY = 8
MAX_VARIANTS = 512


@dataclass(frozen=True)
class Variant(fields.Checked):
    """Another emission or duration, for the segments that have certain neighbours.

    `after` names the regimes of the segments before, oldest first, and `before` that of the next.
    """

    after: tuple[str, ...] = ()
    before: str | None = None
    emission: Emission | None = None
    duration: Duration | None = None

    def __post_init__(self) -> None:
        if self.after != ():
            self.check(after=fields.list_of(_name, MAX_HISTORY))
        self.check(before=fields.optional(_name))
        if not self.after and self.before is None:
            raise ModelError("needs 'after' or 'before'")
        if self.emission is None and self.duration is None:
            raise ModelError("needs 'emission' or 'duration'")

    def applies(self, earlier: tuple[str, ...], following: str | None) -> bool:
        recent = earlier[len(earlier) - len(self.after) :]
        return recent == self.after and self.before in (None, following)

    @classmethod
    def from_dict(cls, entry: object) -> Self:
        return cls(**_with_laws(fields.keys_of(entry, [], ["after", "before", *_LAWS])))

    def to_dict(self) -> dict[str, Any]:
        neighbours = {"after": list(self.after), "before": self.before}
        return {key: value for key, value in neighbours.items() if value} | _laws_of(self)


@dataclass(frozen=True)
class Regime(fields.Checked):
    """Of the `variants` that apply to a segment, the first to give a law replaces the regime's."""

    name: str
    emission: Emission
    duration: Duration
    variants: tuple[Variant, ...] = ()

    def __post_init__(self) -> None:
        self.check(name=_name)

    @classmethod
    def from_dict(cls, entry: object) -> Self:
        values = _with_laws(fields.keys_of(entry, ["name", *_LAWS], ["variants"]))
        if "variants" in values:
            with within("variants"):
                read = fields.list_of(Variant.from_dict, MAX_VARIANTS)
                values["variants"] = read(values["variants"])
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        variants = {"variants": [variant.to_dict() for variant in self.variants]}
        return {"name": self.name} | _laws_of(self) | (variants if self.variants else {})


_LAWS = {"emission": emission_from_dict, "duration": duration_from_dict}


def _name(value: object) -> str:
    if not (isinstance(value, str) and 1 <= len(value) <= 200):
        raise ModelError(f"must be text of 1 to 200 characters, not {shown(value)}")
    return str(value)


def _with_laws(values: dict[str, Any]) -> dict[str, Any]:
    for key, read in _LAWS.items():
        if key in values:
            with within(key):
                values[key] = read(values[key])
    return values


def _laws_of(holder: Regime | Variant) -> dict[str, Any]:
    return {key: getattr(holder, key).to_dict() for key in _LAWS if getattr(holder, key)}
