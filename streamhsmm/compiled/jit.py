"""Compile kernels on first use, unless the cache on disk has them."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target
from numba.extending import register_jitable
from numpy.typing import NDArray

from streamhsmm.compiled import lanes, pointers, second_process
from streamhsmm.compiled.cache import KernelCache
from streamhsmm.compiled.compilers import HelperCompiler, KernelCompiler, compiling
from streamhsmm.compiled.fingerprint import UntraceableError, fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])
Job = Callable[[], object]
"""A module's function that compiles what will be needed next."""

_OPTIONS = {"error_model": "numpy"}  # division by zero gives infinity or NaN, and is not checked
_HELPER_OPTIONS = _OPTIONS | {"pipeline_class": HelperCompiler, "no_cfunc_wrapper": True}
_kernels: dict[object, Any] = {}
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
    register_jitable(forceinline=True, **_HELPER_OPTIONS)(function)
    _inlined.add(function)
    return function


def is_inline(function: object) -> bool:
    return function in _inlined


def shared(function: Function) -> Function:
    """Let kernels call `function`, which is too long to be compiled into each caller."""
    register_jitable(forceinline=False, **_HELPER_OPTIONS)(function)
    return function


def compile_kernel(function: Function) -> Function:
    """Compile a function of integers and addresses, to be called from Python without the GIL."""
    kernel: Function = _compiled(function).entry_point  # which skips the dispatch on types
    return kernel


def precompile(function: Callable[..., Any], meanwhile: Job) -> None:
    """If a kernel is not cached, let a second process do another job while it is compiled."""
    _compiled(function, meanwhile)


def bound_to(
    function: Callable[[int], Any], argument: NDArray[np.void], *others: object
) -> Callable[[], Any]:
    """A call of a kernel on a record. It keeps that alive, and the others that it points to."""
    run, at = compile_kernel(function), pointers.address_of(argument)

    def call(_kept: object = (argument, others)) -> Any:
        return run(at)

    return call


def address_of_kernel(function: Callable[..., int]) -> int:
    """Where another kernel finds `compile_kernel(function)`, for `call_kernel`."""
    compiled = _compiled(function)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


def compile_callback(
    function: Callable[..., None], owner: type, meanwhile: Job | None = None
) -> Any:
    """Compile a closure over `owner`'s hooks. Kernels call the result through its `address`.

    `meanwhile` is as for `precompile`.
    """
    with compiling():
        cache = _prepare(function, f"{owner.__name__}_{function.__name__}", _OPTIONS)
        callback = CFunc(
            function, (_arguments(function), numba.void), {}, dict(_OPTIONS), KernelCompiler
        )
        callback._cache = cache
        with _beside(cache, meanwhile):
            callback.compile()
    return callback


def _compiled(function: Callable[..., Any], meanwhile: Job | None = None) -> Any:
    if function not in _kernels:
        _kernels.setdefault(function, _compile(function, meanwhile))
    return _kernels[function]


def _compile(function: Callable[..., Any], meanwhile: Job | None) -> Any:
    options, arguments = _OPTIONS | {"nogil": True}, _arguments(function)
    with compiling():
        cache = _prepare(function, function.__name__, options)
        dispatcher = numba.njit(pipeline_class=KernelCompiler, **options)(function)
        dispatcher._cache = cache
        with _beside(cache, meanwhile):
            dispatcher.compile(arguments)
    return dispatcher.overloads[arguments]


def _beside(cache: KernelCache, job: Job | None) -> contextlib.AbstractContextManager[None]:
    if job and cache.is_awaited(cpu_target.target_context.codegen()):
        return second_process.running(job)
    return contextlib.nullcontext()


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
