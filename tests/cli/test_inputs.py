import argparse

from streamhsmm_connectors.cli.inputs import add_input_options, read_series
from streamhsmm_connectors.files import lines


def test_each_key_gets_its_whole_history(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 20)
    (tmp_path / "feed.csv").write_text("t;key;x\n1;a;1,500\n1;b;2\n\n2;a;3\n")
    parser = argparse.ArgumentParser()
    add_input_options(parser)
    _, series = read_series(parser.parse_args([str(tmp_path / "feed.csv"), "--decimal", "comma"]))
    assert {key: (b.values.tolist(), b.timestamps, b.lines) for key, b in series.items()} == {
        "a": ([1.5, 3], [1, 2], [2, 5]),
        "b": ([2], [1], [3]),
    }
