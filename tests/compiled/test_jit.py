"""The cache, seen from new processes that compile a tiny kernel."""

import ast
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import streamhsmm
from streamhsmm.compiled import cache, jit

PACKAGE = Path(streamhsmm.__file__).resolve().parent

HELPER = """
from streamhsmm.compiled.jit import inline
FACTOR = 2
@inline
def scaled(x):
    return FACTOR * x
"""
KERNEL = """
import helper
from streamhsmm.compiled.lanes import count_from, total
def kernel(x):
    return total(count_from(helper.scaled(x)) + 1)
"""
RUN = """
from kernel import kernel
from streamhsmm.compiled.jit import compile_kernel
{}
print(compile_kernel(kernel)(1))
"""
COMPILED, LOADED = True, False


class Project:
    """A user's two modules, with a home and a cache of their own."""

    def __init__(self, folder):
        self.folder, self.path = folder, [str(folder), *sys.path]
        self.environment = {
            name: str(folder / name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME")
        } | {"TMPDIR": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
        (folder / "helper.py").write_text(HELPER)
        (folder / "kernel.py").write_text(KERNEL)

    def run(self, after_import=""):
        """The kernel's result, and whether it had to be compiled."""
        done = subprocess.run(
            [sys.executable, "-c", RUN.format(after_import)],
            env=os.environ | self.environment | {"PYTHONPATH": os.pathsep.join(self.path)},
            cwd=self.folder,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return float(done.stdout), "compiling" in done.stderr


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new), encoding="utf-8")


def test_a_source_edited_between_import_and_first_use_is_not_cached_as_the_new_one(project):
    rewrite = f"open('helper.py', 'w').write({HELPER.replace('= 2', '= 3')!r})"
    assert project.run(rewrite) == (52, COMPILED)
    assert project.run() == (60, COMPILED)
    assert project.run() == (60, LOADED)


def test_a_package_in_a_zip_is_cached_until_it_changes(project, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(PACKAGE, source / "streamhsmm", ignore=shutil.ignore_patterns("__pycache__"))
    project.path.insert(0, shutil.make_archive(tmp_path / "package", "zip", source))
    project.environment["NUMBA_CACHE_DIR"] = ""
    assert project.run() == (52, COMPILED)
    assert project.run() == (52, LOADED)

    edit(source / "streamhsmm/compiled/lanes.py", '"add": "fadd"', '"add": "fsub"')
    shutil.make_archive(tmp_path / "package", "zip", source)
    assert project.run() == (36, COMPILED)


def test_a_read_only_install_caches_in_a_private_folder(project, tmp_path):
    # root may write anywhere, so refuse as a read-only install and home would.
    read_only = """
from streamhsmm.compiled import cache
cache._is_writable = lambda folder: folder.name.startswith("streamhsmm-cache-")"""
    assert project.run(read_only) == (52, COMPILED)
    assert project.run(read_only) == (52, LOADED)

    (folder,) = tmp_path.glob("streamhsmm-cache-*")
    folder.chmod(0o777)  # now anyone could have put code there
    assert project.run(read_only) == (52, COMPILED)


def double(x):
    return 2 * x


def halve(x):
    return x // 2


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Compiles a kernel as a new process would, and tells whether the cache lacked it."""
    misses = []
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_explain_the_pause", lambda: misses.append(True))

    def run(function):
        misses.clear()
        assert jit._compile(function, None).entry_point(42) == function(42)
        return bool(misses)

    return run


def test_a_damaged_file_is_compiled_again_and_replaced(compiles, tmp_path):
    assert compiles(halve)
    (other,) = tmp_path.rglob("halve*")
    assert compiles(double)
    (file,) = tmp_path.rglob("double*")
    whole = file.read_bytes()
    flips = [
        whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for place in range(0, len(whole), len(whole) // 4)
    ]
    noise = random.Random(0).randbytes(len(whole))
    for damaged in b"", whole[:9], whole[:-1], bytes(len(whole)), noise, other.read_bytes(), *flips:
        file.write_bytes(damaged)
        assert compiles(double)
        assert not compiles(double)


def test_a_file_that_cannot_be_read_or_written_is_done_without(compiles, tmp_path):
    assert compiles(double)
    (file,) = tmp_path.rglob("double*")
    file.unlink()
    file.mkdir()
    assert compiles(double)
    assert list(file.parent.iterdir()) == [file]


def test_what_has_no_fingerprint_is_compiled_each_time(compiles, tmp_path, caplog):
    twice = numba.vectorize(double)

    def kernel(x):
        return twice(x)

    assert compiles(kernel)
    assert "kernel is not cached, because it uses double" in caplog.text
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_disabled_compiler_is_refused_plainly():
    code = "import streamhsmm; streamhsmm.Detector().update(0.0)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert b"RuntimeError: streamhsmm does not support NUMBA_DISABLE_JIT" in done.stderr


def test_only_the_compiled_folder_imports_numba_or_llvmlite():
    importers = set()
    for path in [*PACKAGE.rglob("*.py"), *(PACKAGE.parent / "connectors").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            if {module.partition(".")[0] for module in modules} & {"numba", "llvmlite"}:
                importers.add(path.parent)
    assert importers == {PACKAGE / "compiled"}
