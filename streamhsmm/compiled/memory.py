"""The LLVM instructions that go through a pointer.

Each is told the type that it reads or steps over, since an opaque pointer does not know it. The
LLVM of llvmlite before 0.45 has typed pointers instead, and only this module tells the two apart.
"""

from typing import Any

from llvmlite import binding, ir

OPAQUE_POINTERS = binding.llvm_version_info >= (17,)


def pointer_at(builder: Any, address: Any, element: Any) -> Any:
    return builder.inttoptr(address, ir.PointerType() if OPAQUE_POINTERS else element.as_pointer())


def advance(builder: Any, pointer: Any, element: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""
    named = {"source_etype": element} if OPAQUE_POINTERS else {}
    return builder.gep(pointer, [count], **named)


def load(builder: Any, pointer: Any, element: Any) -> Any:
    named = {"typ": element} if OPAQUE_POINTERS else {}
    return builder.load(pointer, **named)


def call_address(builder: Any, address: Any, arguments: list[Any], result: Any = None) -> Any:
    """Call the function at an address, given the type of its result if it has one."""
    kind = ir.FunctionType(result or ir.VoidType(), [argument.type for argument in arguments])
    pointer = pointer_at(builder, address, kind)
    callee = ir.Value()  # llvmlite's `call` would ask the pointer for the function's type
    callee.type, callee.get_reference = pointer.type, pointer.get_reference
    callee.function_type = kind
    return builder.call(callee, arguments)
