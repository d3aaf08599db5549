import re
from pathlib import Path

import pytest
from llvmlite import binding, ir

from streamhsmm.compiled import memory


@pytest.mark.skipif(not memory.OPAQUE_POINTERS, reason="this LLVM has typed pointers")
def test_the_instructions_need_no_typed_pointer():
    module, word = ir.Module(), ir.IntType(64)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [ir.PointerType()]), "f")
    builder = ir.IRBuilder(function.append_basic_block())
    address = memory.load(builder, memory.advance(builder, function.args[0], word, word(3)), word)
    memory.call_address(builder, address, [address])
    builder.ret_void()
    binding.parse_assembly(str(module)).verify()
    assert "*" not in str(module)


def test_no_other_module_relies_on_typed_pointers():
    typed = re.compile(r"\.as_pointer\(|\.pointee\b|PointerType\(|builder\.(gep|load)\(")
    sources = Path(memory.__file__).parent.glob("*.py")
    assert [p.name for p in sources if typed.search(p.read_text(encoding="utf-8"))] == ["memory.py"]
