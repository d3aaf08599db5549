"""Pictures of results and models. They need matplotlib, and docs/plots.md is their manual."""

from .diagnosis import plot_diagnosis
from .series import plot_detection, plot_durations, plot_segments
from .vector_fields import plot_fields

__all__ = ["plot_detection", "plot_diagnosis", "plot_durations", "plot_fields", "plot_segments"]
