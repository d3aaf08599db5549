"""The cache, seen from new processes. One family stands for all kernels, as it is quickest."""

import os
import subprocess
import sys

COMPILE = """
import numba.core.caching
# root may write anywhere, so refuse as a read-only install and home would.
def refuse(locator):
    raise PermissionError
for name in "InTreeCacheLocator", "UserWideCacheLocator":
    getattr(numba.core.caching, name).ensure_cache_path = refuse
from streamhsmm.emissions.poisson import Poisson
from streamhsmm.filter.binding import bind
print(bind(Poisson).cache_hits)
"""


def compile_in_a_new_process(folder):
    environment = os.environ | {"TMPDIR": str(folder), "NUMBA_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, "-c", COMPILE], env=environment, capture_output=True, text=True, check=True
    )
    return int(done.stdout), "compiling" in done.stderr


def test_a_read_only_install_says_it_compiles_and_then_caches_in_a_private_folder(tmp_path):
    assert compile_in_a_new_process(tmp_path) == (0, True)
    assert compile_in_a_new_process(tmp_path) == (1, False)

    (cache,) = tmp_path.glob("streamhsmm-cache-*")
    cache.chmod(0o777)  # now anyone could have put code there
    assert compile_in_a_new_process(tmp_path) == (0, True)
