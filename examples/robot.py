"""Locate the two-wheeled robot of Chiappa (2014, appendix A.4) from noisy positions.

Its state is (x, y, heading). It goes straight, or turns on one wheel, and each movement is a regime
whose nonlinear step is a Python function. Run it with `python examples/robot.py`.
"""

import functools
import math

import numpy as np

import streamhsmm as sh

AXLE = 8.0
WHEELS = {"straight": (1, 1), "left": (2, 0), "right": (0, 2)}  # how far the right and left travel
SLIP = np.diag([0.05, 0.05, 0.01]) ** 2
NOISE = 1.0


def move(right, left, state):
    x, y, heading = state
    turn = (right - left) / AXLE
    chord = (right + left) / 2 * (math.sin(turn / 2) / (turn / 2) if turn else 1)
    return (
        x + chord * math.cos(heading + turn / 2),
        y + chord * math.sin(heading + turn / 2),
        heading + turn,
    )


def robot_model():
    shared = {
        "family": "state_space",
        "transition_noise": SLIP,
        "observation": np.eye(2, 3),
        "observation_noise": NOISE**2 * np.eye(2),
        "initial_mean": [0, 0, 0],
        "initial_covariance": np.diag([1, 1, 0.1]),
        "reset": False,
    }
    regimes = [
        {
            "name": name,
            "emission": shared | {"transition": functools.partial(move, *wheels)},
            "duration": {"family": "poisson", "mean": 12},
        }
        for name, wheels in WHEELS.items()
    ]
    return sh.Model.from_dict({"regimes": regimes})


def drive(steps, rng):
    """The true positions."""
    state, movement, positions = np.zeros(3), 0, []
    while len(positions) < steps:
        for _ in range(1 + rng.poisson(11)):
            positions.append(state[:2])
            state = rng.multivariate_normal(move(*list(WHEELS.values())[movement], state), SLIP)
        movement = (movement + rng.integers(1, 3)) % 3
    return np.array(positions[:steps])


def errors(steps=200, seed=0):
    """The mean distance from the true position of each estimate of it."""
    rng = np.random.default_rng(seed)
    truth = drive(steps, rng)
    measured = truth + NOISE * rng.normal(size=truth.shape)
    result = sh.smooth(robot_model(), measured, max_run_lengths=8)
    estimates = {
        "measured": measured,
        "filtered": result.filtered_states.mean,
        "smoothed": result.states.mean,
    }
    return {name: np.linalg.norm(e[:, :2] - truth, axis=1).mean() for name, e in estimates.items()}


if __name__ == "__main__":
    for name, error in errors().items():
        print(f"{name:9} {error:.2f} from the true position, on average")
