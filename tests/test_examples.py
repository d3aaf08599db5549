import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def test_the_robot_is_located_better_than_by_its_measurements():
    errors = runpy.run_path(str(EXAMPLES / "robot.py"))["errors"](steps=80)
    assert errors["smoothed"] < errors["filtered"] < 0.8 * errors["measured"]
