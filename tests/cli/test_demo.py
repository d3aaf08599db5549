import io
import re
import shlex
import sys

import pytest
from river import datasets

import streamhsmm as sh
from streamhsmm_connectors import cli
from streamhsmm_connectors.cli import demo


def test_the_demo_fits_a_screen_and_its_hint_works(capsys, tmp_path):
    assert cli.main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    output = capsys.readouterr()
    *screen, hint = output.out.splitlines()
    assert "streamhsmm:" not in output.err
    assert len(screen) < 36
    assert max(map(len, screen)) < 80
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")

    assert cli.main(shlex.split(hint)[1:]) == 0
    first_alarm = capsys.readouterr().out.splitlines()[1]
    assert any(line.startswith(first_alarm[:19].replace("T", " ")) for line in screen)


def test_the_chart_falls_back_to_ascii(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert cli.main(["demo"]) == 0
    assert b"\\u" not in sys.stdout.buffer.getvalue()


@pytest.mark.skipif(demo.installed_feed()[0].column != "Pace", reason="this river lacks the run")
def test_the_demo_names_walking_and_running_at_each_of_four_intervals(capsys):
    assert cli.main(["demo"]) == 0
    screen = capsys.readouterr().out
    assert "period" not in screen
    visits = re.findall(r"regime_(\d) +(\d) +level", screen)
    assert ["".join(visit) for visit in visits] == ["11", "02", "12", "03", "13", "04", "14", "05"]


def test_an_older_river_has_a_feed_too(capsys, monkeypatch):
    monkeypatch.setattr(demo, "FEEDS", demo.FEEDS[1:])
    assert cli.main(["demo"]) == 0
    assert re.search(r"regime_\d +24\.\d+ +[\d.]+ +3 ", capsys.readouterr().out)  # three outages


def test_the_default_tells_that_feeds_three_outages_and_nothing_else():
    alarms = sh.Detector().update_many([flow for _, flow in datasets.WaterFlow()]).alarms
    assert [alarm.change for alarm in alarms] == ["level"] * 6
    steps = [alarm.after - alarm.before for alarm in alarms]
    assert max(steps[::2]) < -50 < 50 < min(steps[1::2])
