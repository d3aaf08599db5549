"""Run calls against each other, with threads switching as often as they can."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor


def together(*jobs, meanwhile=()):
    """Each job's result. Each of `meanwhile` is called again and again until they are done."""
    start, done = threading.Barrier(len(jobs) + len(meanwhile)), threading.Event()

    def once(job):
        start.wait()
        return job()

    def repeat(call):
        start.wait()
        while True:
            call()
            if done.is_set():
                return
            time.sleep(1e-5)  # locks are not fair, so the jobs could starve

    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(start.parties) as pool:
            repeats = [pool.submit(repeat, call) for call in meanwhile]
            try:
                results = [future.result() for future in [pool.submit(once, job) for job in jobs]]
            finally:
                done.set()
            for future in repeats:
                future.result()
            return results
    finally:
        sys.setswitchinterval(usual)
