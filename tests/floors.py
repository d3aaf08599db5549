"""Print what users install, with each package pinned to its floor, for `make test-oldest`."""

import re
import tomllib
from pathlib import Path

FOR_DEVELOPERS = {"test", "lint", "bench"}


def pins(project):
    extras = project["optional-dependencies"]
    wanted = [each for name in extras.keys() - FOR_DEVELOPERS for each in extras[name]]
    for requirement in sorted({*project["dependencies"], *wanted}):
        if not requirement.startswith(f"{project['name']}["):
            if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
                raise ValueError(f"{requirement} needs a floor, as in numpy>=1.26")
            yield requirement.replace(">=", "==")


if __name__ == "__main__":
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    print(*pins(tomllib.loads(text)["project"]), sep="\n")
