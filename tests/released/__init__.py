"""What release 0.1.0 (commit 9884425) wrote and offered. Never edit a file in `samples/`.

They were written by `python -m tests.released.write`, with this folder copied into that commit.
`tests/samples` has a model file and a snapshot for each family, and the Kafka tests another state.
"""

from pathlib import Path

SAMPLES = Path(__file__).with_name("samples")
