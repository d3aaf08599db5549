"""Run the named benchmarks, or all of them, each in a process of its own."""

import argparse
import subprocess
import sys
from pathlib import Path

sources = {path.stem: path.read_text() for path in Path(__file__).parent.glob("[a-z]*.py")}
available = sorted(name for name, source in sources.items() if "def main(" in source)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(available))
parser.add_argument("--data", metavar="DIR", help="the real series that docs/figures.md describes")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(available):
    parser.error(f"no benchmark {unknown.pop()!r}: there are {', '.join(available)}")

for name in arguments.names or available:
    print(f"\n# {name}", flush=True)
    data = ["--data", arguments.data] if arguments.data and "data_folder(" in sources[name] else []
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *data], check=True)
