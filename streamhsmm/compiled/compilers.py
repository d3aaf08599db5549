"""numba's compiler, less the work that kernels do not need.

numba would optimise each helper and turn it into machine code, together with all that it calls,
and then do so again in every caller. Only the kernel's own code is ever run, so a helper is
compiled as far as LLVM's IR and no further.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

from numba.core.base import BaseContext
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types.functions import BaseFunction
from numba.core.untyped_passes import FixupArgs

from streamhsmm.compiled.resolving import ResolveGlobals

# These serve arrays, closures, variables that change their type, and other parts of Python that
# only a user's family may use.
_NEEDLESS_PASSES = {
    "DeadBranchPrune",
    "FindLiterallyCalls",
    "InlineClosureLikes",
    "InlineInlinables",
    "InlineOverloads",
    "IRLegalization",
    "IRProcessing",
    "LiteralPropagationSubPipelinePass",
    "LiteralUnroll",
    "NopythonRewrites",
    "PreLowerStripPhis",
    "ReconstructSSA",
    "RewriteSemanticConstants",
    "WithLifting",
}

_helpers: dict[object, Any] = {}


class _Unbuilt(JITCodeLibrary):  # type: ignore[misc]
    """A library that can be linked into another, and cannot be run."""

    @property
    def codegen(self) -> "_Unbuilt":
        """numba asks this to place the environment in the machine code, of which there is none."""
        return self

    def set_env(self, name: str, environment: object) -> None:
        """A helper makes no Python objects, so it needs no environment."""

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def finalize(self) -> None:
        """What it calls is linked only when a kernel asks, and not at every depth."""
        self._own, self._finalized = self._final_module, True

    def add_ir_module(self, module: Any) -> None:
        """A helper that is not inlined is long, and unrolling its loops would only take time."""
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_functions(self, module: object) -> None:
        """The kernel is optimised as a whole."""

    def _get_module_for_linking(self) -> Any:
        if self._shared_module is None:
            self._final_module: Any = self._own.clone()
            called = list(self._called({self: None}))[1:]
            # numba's own libraries come last, since only what is already wanted is taken of them.
            modules = [each._own for each in called if isinstance(each, _Unbuilt)]
            modules += [e._get_module_for_linking() for e in called if not isinstance(e, _Unbuilt)]
            for module in modules:
                self._final_module.link_in(module, preserve=True)
        return super()._get_module_for_linking()

    def _called(self, found: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in found:
                found[library] = None
                if isinstance(library, _Unbuilt):
                    library._called(found)
        return found


class KernelCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self._is_ours = str(function.__module__).startswith("streamhsmm.")
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for each in pipelines if self._is_ours else ():
            each.passes[:] = [
                step for step in each.passes if step[0].__name__ not in _NEEDLESS_PASSES
            ]
            each.add_pass_after(ResolveGlobals, FixupArgs)
            each.finalize()
        return pipelines


class HelperCompiler(KernelCompiler):
    def compile_extra(self, function: Any) -> Any:
        # numba asks again for each set of flags that a caller has, though a helper has its own.
        key = function, tuple(self.state.args)
        if key not in _helpers:
            self.state.library = _Unbuilt(self.state.targetctx.codegen(), function.__qualname__)
            _helpers[key] = super().compile_extra(function)
        return _helpers[key]._replace(metadata={})


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """numba works out the type of each `a + b` anew, several times over, from dozens of rules.

    Here it remembers, which no other thread can notice while this one holds numba's lock.
    """
    with (
        global_compiler_lock,
        _remembering(BaseFunction, "get_call_type", lambda f, _, a, kw: (f, *a, *dict(kw).items())),
        _remembering(BaseContext, "get_abi_sizeof", lambda _, kind: str(kind)),
    ):
        was_enabled = gc.isenabled()
        try:
            gc.disable()  # it would spend a tenth of the time on objects that nearly all stay
            yield
        finally:
            if not gc.get_freeze_count():  # count them as old, or they are all looked at next
                gc.freeze()
                gc.unfreeze()
            if was_enabled:
                gc.enable()


@contextlib.contextmanager
def _remembering(owner: type, name: str, key_of: Callable[..., object]) -> Iterator[None]:
    method, answers = getattr(owner, name), {}

    @functools.wraps(method)
    def remembered(*arguments: object) -> Any:
        if (key := key_of(*arguments)) not in answers:
            answers[key] = method(*arguments)
        return answers[key]

    try:
        setattr(owner, name, remembered)
        yield
    finally:
        setattr(owner, name, method)
