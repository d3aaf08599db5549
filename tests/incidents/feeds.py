"""Feeds with something wrong from `AT` on."""

import numpy as np

import streamhsmm as sh

AT, LENGTH = 2000, 3000
STEPS = np.arange(LENGTH)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=LENGTH)


def during(length, start=AT):
    return (start <= STEPS) & (start + length > STEPS)


def pump(stuck=50):
    """Off and on for 40 to 60 steps each. The run that begins at `AT` lasts for `stuck`."""
    lengths = np.random.default_rng(1).integers(40, 61, 80)
    runs = np.repeat(np.arange(80) % 2, lengths)
    return 10 * np.concatenate([runs[:AT][::-1], np.ones(stuck), runs])[:LENGTH] + noise()


def pump_model():
    regimes = [
        {
            "name": name,
            "emission": {"family": "gaussian", "mean": mean, "variance": 1},
            "duration": {"family": "poisson", "mean": 50},
        }
        for name, mean in (("off", 0), ("on", 10))
    ]
    return sh.Model.from_dict({"regimes": regimes, "transitions": [[0, 1], [1, 0]]})


def troubled():
    """A spike, a step that is undone, and a run of gaps."""
    values = noise() + 12 * during(1, 1200) + 6 * during(100, 1600)
    return np.where(during(30), np.nan, values)


def told(values, model=None, **options):
    """The notices after the feed's youth."""
    trace = sh.Detector(model, incidents=True).update_many(values, **options)
    return [incident for _, incident in trace.notices if incident.detected_at >= 1000]
