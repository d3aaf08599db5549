"""Regimes that are learned as a stream goes by. docs/live-learning.md gives the method.

`forward.py` has the step, and `learner.py` drives it from Python.
"""
