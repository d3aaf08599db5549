"""A compiler pass that makes constants of named numbers, and instructions of `min`, `max`, `int`.

numba's later releases write those three in Python, and compile one for each set of arguments.
"""

import operator
from typing import Any

from numba import types
from numba.core import ir
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.cpython.builtins import do_minmax
from numba.extending import intrinsic


def _extreme(beats: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = signature.args[0]
        numbers = [builder.extract_value(values[0], place) for place in range(len(kinds))]
        return do_minmax(context, builder, list(kinds), numbers, beats)

    def typer(context: Any, *kinds: Any) -> Any:
        return context.unify_types(*kinds)(types.StarArgTuple.from_types(kinds)), emit

    return intrinsic(typer)


def _truncate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.cast(builder, values[0], signature.args[0], types.int64)


_INSTRUCTIONS = {
    "min": _extreme(operator.lt),
    "max": _extreme(operator.gt),
    "int": intrinsic(lambda context, number: (types.int64(number), _truncate)),
}


@register_pass(mutates_CFG=False, analysis_only=False)
class ResolveGlobals(FunctionPass):  # type: ignore[misc]
    _name = "streamhsmm_resolve_globals"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                if not isinstance(named := assignment.value, ir.Global | ir.FreeVar):
                    continue
                if type(named.value) in (int, bool):  # or a variable could take no other value
                    assignment.value = ir.Const(named.value, named.loc)
                else:
                    named.value = _INSTRUCTIONS.get(named.name, named.value)
        return True
