import os
import subprocess
import sys
import time
import types

import numba
import pytest

from streamhsmm.compiled import cores, second_process

JOB = types.SimpleNamespace(__module__="job", __name__="work")


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Makes the module `job`, which only this process's path leads to. Gives where it may write."""
    monkeypatch.setattr(cores, "allowed", lambda: 2)
    monkeypatch.syspath_prepend(tmp_path)

    def write(code):
        mark = tmp_path / "mark"
        (tmp_path / "job.py").write_text(
            f"import os, time\nmark = {str(mark)!r}\ndef work(): {code}"
        )
        return mark

    return write


def test_the_script_has_ended_once_the_block_has(script):
    mark = script("time.sleep(0.2); open(mark, 'w')")
    with second_process.running(JOB):
        pass
    assert mark.exists()


def test_a_script_that_fails_says_nothing(script, capfd):
    mark = script("open(mark, 'w'); print('noise'); 1 / 0")
    with second_process.running(JOB):
        pass
    assert (mark.exists(), *capfd.readouterr()) == (True, "", "")


def test_an_interruption_ends_the_script(script):
    mark = script("os.symlink(str(os.getpid()), mark); time.sleep(600)")

    def interrupt():
        while not mark.is_symlink():
            time.sleep(0.01)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), second_process.running(JOB):
        interrupt()
    with pytest.raises(ProcessLookupError):
        os.kill(int(os.readlink(mark)), 0)


def test_nothing_is_imported_from_the_working_folder(script, tmp_path, monkeypatch):
    mark = script("open(mark, 'w')")
    monkeypatch.setattr(sys, "path", [each for each in sys.path[1:] if each])
    monkeypatch.chdir(tmp_path)
    with second_process.running(JOB):
        pass
    assert not mark.exists()


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [(cores, "allowed", lambda: 1), (sys, "executable", "uwsgi"), (sys, "executable", None)],
)
def test_none_is_started_on_one_core_or_inside_another_program(
    script, monkeypatch, owner, name, value
):
    started = []
    monkeypatch.setattr(owner, name, value)
    monkeypatch.setattr(subprocess, "Popen", lambda *given, **_: started.append(given))
    with second_process.running(JOB):
        pass
    assert not started


FIRST_RESULT = """
import sys, streamhsmm as sh
from streamhsmm.compiled import cache, cores
cores.allowed = lambda: 2
save = cache.KernelCache.save_overload
def tell(self, *given):
    print(self._name.split('_')[0])
    save(self, *given)
cache.KernelCache.save_overload = tell
print(len(sh.Detector(learn=sys.argv[1] == 'learn').update_many([1.0, 2.0])))
"""


@pytest.mark.parametrize(("detector", "largest"), [("default", "Review"), ("learn", "run")])
def test_the_first_process_compiles_only_the_largest_kernel(tmp_path, detector, largest):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", FIRST_RESULT, detector]
    assert subprocess.check_output(command, env=environment, text=True).split() == [largest, "2"]


def test_the_script_uses_a_cache_folder_that_was_set_in_code(script, monkeypatch, tmp_path):
    mark = script("os.symlink(os.environ['NUMBA_CACHE_DIR'], mark)")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    with second_process.running(JOB):
        pass
    assert mark.readlink() == tmp_path / "chosen"
