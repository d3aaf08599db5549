import argparse
import subprocess
import sys

import pytest

from streamhsmm_connectors.cli import inputs, memory
from streamhsmm_connectors.cli.inputs import add_input_options, open_input, read_series
from streamhsmm_connectors.files import lines
from tests.files.reading import Pipe


@pytest.fixture
def arguments(tmp_path):
    """The parsed options for a file of this text."""

    def parse(text, *options):
        (tmp_path / "feed.csv").write_text(text)
        parser = argparse.ArgumentParser()
        add_input_options(parser)
        return parser.parse_args([str(tmp_path / "feed.csv"), *options])

    return parse


def test_each_key_gets_its_whole_history(arguments, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 20)
    _, series = read_series(arguments("t;key;x\n1;a;1,500\n1;b;2\n\n2;a;3\n", "--decimal", "comma"))
    assert {key: (b.values.tolist(), b.timestamps, b.lines) for key, b in series.items()} == {
        "a": ([1.5, 3], [1, 2], [2, 5]),
        "b": ([2], [1], [3]),
    }


def test_one_line_says_what_was_read_and_a_warning_starts_its_own(arguments, capsys):
    text = "1,2\nt,a,b,x\n2,p,1,5 ms\n1,p,1,ERR\n3,p,1,1 s\n1,p,2,7 ms\n"
    options = "--key a,b --time t --missing ERR --header-row 2"
    _, series = read_series(arguments(text, *options.split()))
    warning, summary = capsys.readouterr().err.splitlines()
    assert list(series) == ["p,1", "p,2"]
    assert warning.startswith("warning: time goes back at line 4")
    assert summary.endswith("4 rows in 2 series; time: 't'; key: 'a', 'b'; values: 'x' in ms")


def test_a_pipe_says_so_with_its_first_row(arguments, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", argparse.Namespace(buffer=Pipe([b"x\n5\n", b"6\n"])))
    with open_input(argparse.Namespace(**vars(arguments("")) | {"file": "-"})) as source:
        told = [capsys.readouterr().err for _ in source]
    assert told == ["streamhsmm: reading; time: none; key: none; values: 'x'\n", ""]
    assert capsys.readouterr().err == ""


def test_a_key_for_each_row_is_doubted(arguments, capsys):
    read_series(arguments("key,x\n" + "".join(f"k{i},5\n" for i in range(10))))
    assert "warning: most rows are a series of their own" in capsys.readouterr().err


def test_keys_are_refused_before_memory_runs_out(arguments, monkeypatch):
    taken = []
    monkeypatch.setattr(inputs, "free_bytes", lambda: inputs.SPARE_BYTES + 2500 - len(taken))
    given = arguments("key,x\n" + "".join(f"k{i},5\n" for i in range(9000)))
    with (
        pytest.raises(ValueError, match="no memory for more than 3,000"),
        open_input(given) as source,
    ):
        taken.extend(key for batch in source for key in batch.keys)
    assert len(taken) == 3000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_free_memory_heeds_ulimit():
    script = f'ulimit -v 200000; "{sys.executable}" -c "$0"'
    code = f"import runpy; print(runpy.run_path({memory.__file__!r})['free_bytes']())"
    assert 0 < float(subprocess.check_output(["bash", "-c", script, code])) < 200_000 * 1024
