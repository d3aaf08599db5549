"""Detect and fit on Spark DataFrames. docs/spark.md is the manual."""

from .jobs import detect, fit_per_key

__all__ = ["detect", "fit_per_key"]
