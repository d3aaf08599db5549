"""Let a kernel call a Python function, and bring its exceptions back out."""

import ctypes
import threading
from collections.abc import Callable

import numpy as np

from streamhsmm.arrays import Array
from streamhsmm.compiled.pointers import array_at

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)
_failures = threading.local()


class Callback:
    """`call(address, given, result, 0, 0)` writes `function(given)` to `result`."""

    def __init__(self, function: Callable[[Array], Array], given: int, returned: int) -> None:
        def run(given_at: int, result_at: int, *_: int) -> None:
            result = array_at(result_at, returned)
            result[:] = np.nan
            if getattr(_failures, "error", None) is None:
                try:
                    result[:] = function(array_at(given_at, given))
                except BaseException as error:  # it cannot pass through the kernel
                    _failures.error = error

        self._pointer = _SIGNATURE(run)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0


def raise_failure() -> None:
    """Raise what a callback raised during this thread's last kernel, if anything."""
    error, _failures.error = getattr(_failures, "error", None), None
    if error is not None:
        raise error
