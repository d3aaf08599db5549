"""The old paths themselves. tests/released opens the pickles that name them."""

import importlib
import pickle
import subprocess
import sys

import pytest

from streamhsmm.moved import MOVED


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_gives_what_the_new_one_holds(old, new):
    (old_module, _, old_name), (new_module, _, new_name) = old.partition(":"), new.partition(":")
    home = importlib.import_module(new_module)
    own = [name for name, value in vars(home).items() if getattr(value, "__module__", 0) == new]
    pairs = [(old_name, new_name)] if old_name else [(name, name) for name in own]
    assert pairs
    for before, after in pairs:
        assert pickle.loads(f"c{old_module}\n{before}\n.".encode()) is getattr(home, after)


def test_old_paths_need_no_earlier_import():
    programs = (
        "from streamhsmm_connectors.field_plots import plot_fields",
        "import pickle; pickle.loads(b'cstreamhsmm.learning.history\\nSeries\\n.')",
    )
    for program in programs:
        subprocess.run([sys.executable, "-c", program], check=True)


def test_what_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("streamhsmm.nowhere")
    with pytest.raises(ImportError):
        from streamhsmm.results import Nothing  # noqa: F401
