"""`python -m streamhsmm_connectors` is the `streamhsmm` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
