"""The `streamhsmm` program, and `python -m streamhsmm_connectors`, which is the same."""

import gc
import sys

from .cli import main


def _run() -> int:
    """Python's last collection would take up to a second. Only a user's script could need it."""
    status = main()
    gc.freeze()
    return status


if __name__ == "__main__":
    sys.exit(_run())
