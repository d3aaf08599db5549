"""numba's compiler, less the work that kernels do not need.

numba would optimise each helper and turn it into machine code, together with all that it calls,
and then do so again in every caller. Only the kernel's own code is ever run, so a helper is
compiled as far as LLVM's IR and no further.
"""

from types import CodeType
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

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

    def _optimize_functions(self, module: object) -> None:
        """The kernel is optimised as a whole."""

    def _optimize_final_module(self) -> None:
        """The kernel is optimised as a whole."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class KernelCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self._needless = {NopythonRewrites}  # which fuses expressions on arrays
        if not any(isinstance(constant, CodeType) for constant in function.__code__.co_consts):
            self._needless.add(InlineClosureLikes)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for each in pipelines:
            each.passes[:] = [step for step in each.passes if step[0] not in self._needless]
        return pipelines


class HelperCompiler(KernelCompiler):
    def compile_extra(self, function: Any) -> Any:
        # numba asks again for each set of flags that a caller has, though a helper has its own.
        key = function, tuple(self.state.args)
        if key not in _helpers:
            self.state.library = _Unbuilt(self.state.targetctx.codegen(), function.__qualname__)
            _helpers[key] = super().compile_extra(function)
        return _helpers[key]._replace(metadata={})
