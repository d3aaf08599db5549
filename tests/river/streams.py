"""Data and models for the tests of the river estimators."""

import numpy as np

import streamhsmm as sh
from tests.models import low_and_high


def levels(*means, length=100, seed=0):
    """Unit noise about each of `means` in turn."""
    centres = np.repeat(means, length)
    return (centres + np.random.default_rng(seed).normal(size=len(centres))).tolist()


def two_levels(low=0.0, high=8.0, variance=1.0):
    return sh.Model.from_dict(low_and_high(low, high, variance, 100))


def one_regime(**emission):
    duration = {"family": "geometric", "mean": 100}
    regime = {"name": "only", "emission": emission, "duration": duration}
    return sh.Model.from_dict({"regimes": [regime]})


def taught(estimator, values, name="x"):
    for value in values:
        estimator.learn_one({name: value})
    return estimator
