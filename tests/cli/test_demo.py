import io
import re
import shlex
import sys

from streamhsmm_connectors import cli


def test_the_demo_fits_a_screen_and_its_hint_works(capsys, tmp_path):
    assert cli.main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    *screen, hint = capsys.readouterr().out.splitlines()
    assert len(screen) < 36
    assert max(map(len, screen)) < 80
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")

    assert cli.main(shlex.split(hint)[1:]) == 0
    first_alarm = capsys.readouterr().out.splitlines()[1]
    assert any(line.startswith(first_alarm[:16].replace("T", " ")) for line in screen)


def test_the_chart_falls_back_to_ascii(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert cli.main(["demo"]) == 0
    assert b"\\u" not in sys.stdout.buffer.getvalue()


def test_the_demo_tells_the_three_outages_and_nothing_else(capsys):
    assert cli.main(["demo"]) == 0
    moves = re.findall(r"(\w+) ([\d.]+) -> ([\d.]+)", capsys.readouterr().out)
    assert [kind for kind, *_ in moves] == ["level"] * 6
    steps = [float(after) - float(before) for _, before, after in moves]
    assert max(steps[::2]) < -50 < 50 < min(steps[1::2])
