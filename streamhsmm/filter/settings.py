"""The choices that a detector makes besides its model."""

from dataclasses import dataclass

from streamhsmm.checks import fields

MAX_RUN_LENGTHS = 1 << 20
PRUNING_RULES = ("merge", "drop")


@dataclass(frozen=True)
class Settings(fields.Checked):
    max_run_lengths: int = 16
    threshold: float = 0.9
    pruning: str = "merge"

    def __post_init__(self) -> None:
        self.check(
            max_run_lengths=fields.whole(1, MAX_RUN_LENGTHS),
            threshold=_threshold,
            pruning=lambda rule: fields.one_of(rule, PRUNING_RULES, "rule"),
        )

    @property
    def slots(self) -> int:
        """Hypotheses for each regime. The newborn needs a slot of its own."""
        return max(self.max_run_lengths, 2)


def _threshold(value: object) -> float:
    if not 0 < fields.real(value) <= 1:
        raise fields.ModelError(f"must be above 0 and at most 1, not {fields.shown(value)}")
    return fields.real(value)
