"""Divide a fleet's batch among cores, and order each share by stream.

A state is then fetched into the cache once for all its observations. Streams are independent and
each keeps its own order, so no result depends on the division.
"""

import itertools

import numpy as np

from streamhsmm.arrays import Integers

LEAST_GROUPED = 64  # observations, below which sorting costs more than it saves
LEAST_SHARE = 500  # and those that are worth starting a thread for


def shares(addresses: Integers, state_bytes: int, cores: int) -> list[Integers]:
    """The positions that each core is to filter. No stream is in two shares."""
    # numpy sorts 16 bits by radix. Streams that fall in one group are merely left interleaved.
    groups = (addresses // state_bytes).astype(np.uint16)
    order = groups.argsort(kind="stable").astype(np.int64, copy=False)
    count = max(min(cores, len(order) // LEAST_SHARE), 1)
    evenly = np.arange(1, count) * len(order) // count
    ends = groups.searchsorted(groups[order[evenly]], sorter=order).tolist()
    return [order[start:end] for start, end in itertools.pairwise(sorted({0, *ends, len(order)}))]
