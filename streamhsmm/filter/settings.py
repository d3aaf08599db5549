"""The choices that a detector makes besides its model."""

from dataclasses import dataclass
from typing import Any

from streamhsmm.checks import fields
from streamhsmm.clock import times

MAX_RUN_LENGTHS = 1 << 20
PRUNING_RULES = ("merge", "drop")
DIRECTIONS = ("up", "down", "both")
MAX_DURATION = 10**9
MAX_REGIMES = 12
MOST_REGIMES = 255


@dataclass(frozen=True)
class Settings(fields.Checked):
    max_run_lengths: int = 16
    threshold: float = 0.9
    pruning: str = "merge"
    min_change: float = 0.0
    direction: str | None = None
    min_duration: int = 0
    incidents: bool = False
    every: Any = None
    """Given as any duration, and held as seconds."""
    timezone: str | None = None
    learn: bool = False
    max_regimes: int = MAX_REGIMES

    def __post_init__(self) -> None:
        self.check(
            max_run_lengths=fields.whole(1, MAX_RUN_LENGTHS),
            threshold=_threshold,
            pruning=lambda rule: fields.one_of(rule, PRUNING_RULES, "rule"),
            min_change=_min_change,
            direction=_direction,
            min_duration=lambda n: 0 if n is None else fields.whole(0, MAX_DURATION)(n),
            incidents=fields.truth,
            every=fields.optional(times.seconds_in),
            timezone=fields.optional(times.zone_name),
            learn=fields.truth,
            max_regimes=fields.whole(2, MOST_REGIMES),
        )
        if self.learn and self.pruning != "merge":
            raise fields.ModelError('must be "merge" with learn=True', "pruning")

    @property
    def slots(self) -> int:
        """Hypotheses for each regime. The newborn needs a slot of its own."""
        return max(self.max_run_lengths, 2)

    @property
    def tells_all(self) -> bool:
        """Whether every change raises an alarm, and at once."""
        return not self.min_change and self.direction is None and self.min_duration <= 1

    def to_dict(self) -> dict[str, Any]:
        """A detector's arguments. Those that are off are left out, so a new one moves no digest."""
        given = vars(self) | ({} if self.learn else {"max_regimes": None})
        return {name: value for name, value in given.items() if value}


def _min_change(value: object) -> float:
    if value is not None and fields.real(value) < 0:
        raise fields.ModelError(f"must be at least 0, not {fields.shown(value)}")
    return 0.0 if value is None else fields.real(value)


def _direction(value: object) -> str | None:
    name = "both" if value is None else fields.one_of(value, DIRECTIONS, "direction")
    return None if name == "both" else name


def _threshold(value: object) -> float:
    if not 0 < fields.real(value) <= 1:
        raise fields.ModelError(f"must be above 0 and at most 1, not {fields.shown(value)}")
    return fields.real(value)
