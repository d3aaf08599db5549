"""What a service is asked to do."""

from dataclasses import dataclass

from .models import Edition
from .reader import Reader
from .topics import Topics


@dataclass(frozen=True)
class Service:
    topics: Topics
    base: Edition
    """Version 0, which runs until a model is published."""
    reader: Reader
    kinds: tuple[str, ...] = ("posteriors", "forecasts", "alarms")
    latest_only: bool = False
    expire_after: float | None = None
    false_alarm_interval: float | None = None
    """What `base` was calibrated for. A refit calibrates its models for the same."""
    new_input: str | None = None
    """The ID of an input topic that was made again, and is to be read from its start."""
