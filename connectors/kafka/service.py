"""What a service is asked to do."""

from dataclasses import dataclass

from .models import Edition
from .topics import Topics


@dataclass(frozen=True)
class Service:
    topics: Topics
    base: Edition
    """Version 0, which runs until a model is published."""
    kinds: tuple[str, ...] = ("posteriors", "forecasts", "alarms")
    latest_only: bool = False
    expire_after: float | None = None
