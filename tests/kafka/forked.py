"""Run the `streamhsmm` command in a fork of a process that has loaded it, which saves seconds."""

import ctypes
import multiprocessing
import os
import signal
import sys

from streamhsmm import KeyedDetector
from streamhsmm_connectors.cli import main

from .reference import two_levels

_MODULES = "kafka.worker", "kafka.python_client", "kafka.confluent_client", "cli.serve"
_PRELOADED = [*(f"streamhsmm_connectors.{name}" for name in _MODULES), __name__]
_SET_PARENT_DEATH_SIGNAL = 1

for model in (None, two_levels()):
    KeyedDetector(model).update("warm", 0.0)


class Fork:
    """It has the part of `Popen`'s interface that the tests use."""

    def __init__(self, arguments, log):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        self._process = context.Process(target=_run, args=(arguments, log), daemon=True)
        self._process.start()

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self._process.pid, number)


def _run(arguments, log):
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    with log.open("ab") as output:
        for descriptor in (1, 2):
            os.dup2(output.fileno(), descriptor)
    sys.exit(main(arguments))
