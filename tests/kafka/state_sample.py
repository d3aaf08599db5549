"""A state topic in each format, which every later release must restore.

`python -m tests.kafka.state_sample` writes the newest anew. Do that only until it is released.
"""

import base64
import json
from pathlib import Path

import numpy as np

from streamhsmm_connectors.kafka import state_format

from .offline import Partition
from .reference import two_levels

MODELS = {0: None, 1: two_levels()}
SERIES = np.tile([0.5, -1.0, 0.25, 4.5, 3.0, 4.0], 900).tolist()


def path(version):
    return Path(__file__).with_name(f"state_format_{version}.json")


def load(version):
    records = json.loads(path(version).read_text())
    return [(key.encode(), base64.b64decode(value)) for key, value in records.items()]


def main():
    state_format.PART_BYTES = 1000  # so that a small sample has parts
    partition = Partition()
    partition.publish(MODELS[1], "fitted")
    partition.send((key, {"values": SERIES}) for key in ("default", "fitted"))
    partition.send([("default", 1.5), ("fitted", 1.5), ("deleted", 1), ("deleted", None)])
    records = {k.decode(): base64.b64encode(v).decode() for k, v in partition.compacted().items()}
    path(state_format.FORMAT).write_text(json.dumps(records, indent=1) + "\n")


if __name__ == "__main__":
    main()
