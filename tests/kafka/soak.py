"""`make soak`: each proof of exactly-once delivery, many times over."""

import argparse
import random
import sys
import time

from .broker import Broker, missing_tools
from .faults import FAULTS, kill_at_random
from .harness import CLIENTS, Site


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    names = [fault.__name__ for fault in FAULTS]
    parser.add_argument("--only", choices=names, action="append", help="(default: all)")
    arguments = parser.parse_args()
    if missing := missing_tools():
        sys.exit(f"The soak needs Java 17 and Maven. Not found: {', '.join(missing)}")
    print(f"seed {arguments.seed}, clients {' and '.join(CLIENTS)}", flush=True)
    with Broker() as broker:
        for fault in FAULTS:
            if fault.__name__ not in (arguments.only or names):
                continue
            times, started = 20 if fault is kill_at_random else 5, time.monotonic()
            with Site(broker, CLIENTS[0]) as one, Site(broker, CLIENTS[1]) as other:
                fault([one, other], times, random.Random(arguments.seed))
                count = len(one.committed("posteriors"))
            print(
                f"{fault.__name__}, {times} times: all results of {count} observations came "
                f"exactly once ({time.monotonic() - started:.0f} s)",
                flush=True,
            )


if __name__ == "__main__":
    main()
