"""A script that compiles the default filter, while another process compiles its review."""

from streamhsmm.compiled.jit import compile_kernel
from streamhsmm.filter.engine import Engine
from streamhsmm.filter.settings import Settings
from streamhsmm.model.default import default_model

if __name__ == "__main__":
    compile_kernel(Engine(default_model(), Settings(), reviews=False).kernel)
