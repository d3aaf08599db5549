"""Compile kernels on first use, unless the cache on disk has them."""

import functools
import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core.ccallback import CFunc
from numba.extending import register_jitable

from streamhsmm.compiled import lanes, pointers
from streamhsmm.compiled.cache import KernelCache
from streamhsmm.compiled.fingerprint import UntraceableError, fingerprint
from streamhsmm.compiled.helpers import HelperCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy"}  # division by zero gives infinity or NaN, and is not checked
_lock = threading.RLock()
_inlined: set[object] = set()


def inline(function: Function) -> Function:
    """Let kernels call `function`, and compile it into each of them.

    Parameters
    ----------
    function
        A function in the part of Python that numba compiles.

    Returns
    -------
    The same function, which Python can still call.

    Examples
    --------
    >>> @inline
    ... def square(x):
    ...     return x * x
    >>> square(3.0)
    9.0
    """
    register_jitable(forceinline=True, pipeline_class=HelperCompiler, **_OPTIONS)(function)
    _inlined.add(function)
    return function


def is_inline(function: object) -> bool:
    return function in _inlined


def shared(function: Function) -> Function:
    """Let kernels call `function`, which is too long to be compiled into each caller."""
    register_jitable(forceinline=False, pipeline_class=HelperCompiler, **_OPTIONS)(function)
    return function


@functools.cache
def compile_kernel(function: Function) -> Function:
    """Compile a function of integers and addresses, to be called from Python without the GIL."""
    options = _OPTIONS | {"nogil": True}
    with _lock:
        cache = _prepare(function, function.__name__, options)
        dispatcher = numba.njit(**options)(function)
        dispatcher._cache = cache
        # What `compile` returns skips the dispatch on argument types.
        kernel: Function = dispatcher.compile(_arguments(function))
    return kernel


def compile_callback(function: Callable[..., None], owner: type) -> Any:
    """Compile a closure over `owner`'s hooks. Kernels call the result through its `address`."""
    with _lock:
        cache = _prepare(function, f"{owner.__name__}_{function.__name__}", _OPTIONS)
        callback = CFunc(function, (_arguments(function), numba.void), {}, dict(_OPTIONS))
        callback._cache = cache
        callback.compile()
    return callback


def _arguments(function: Callable[..., Any]) -> tuple[Any, ...]:
    return (numba.int64,) * function.__code__.co_argcount


def _prepare(function: Callable[..., Any], name: str, options: object) -> KernelCache:
    """Name a function after its fingerprint, and find its place in the cache."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "streamhsmm does not support NUMBA_DISABLE_JIT: its kernels work on vector registers "
            "and raw addresses, so they cannot run as plain Python. Unset the variable"
        )
    try:
        digest = fingerprint(function, options, lanes.MODULE_CODE, pointers.MODULE_CODE)
    except UntraceableError as error:
        logging.getLogger("streamhsmm").warning(
            "streamhsmm: %s is not cached, because it uses %s", name, error
        )
        return KernelCache(None)
    # The name becomes a symbol, which must differ between closures compiled by other processes.
    function.__qualname__ = f"{name}_{digest}"
    return KernelCache(function.__qualname__)
