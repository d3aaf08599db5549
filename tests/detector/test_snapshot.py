import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamhsmm as sh
from streamhsmm.detector import snapshot
from streamhsmm.emissions import FAMILIES
from streamhsmm.model import model as model_files
from tests import models

FOLDER = Path(__file__).parents[1] / "samples"
SAMPLES = sorted(FOLDER.glob("*/*.snapshot"))
MODEL = sh.Model.from_dict(models.CALM_AND_STORM)


def saved():
    detector = sh.Detector(MODEL, max_run_lengths=4, threshold=0.7, pruning="drop")
    detector.update_many(np.arange(9.0))
    return detector.to_bytes()


def test_the_present_formats_have_a_sample_of_every_family():
    present = FOLDER / f"model-{model_files.FORMAT}-snapshot-{snapshot.FORMAT}"
    assert {path.stem for path in present.glob("*.snapshot")} >= {*FAMILIES, "default"}


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_released_sample_opens_and_resumes(path):
    model = sh.Model.load(path.with_suffix(".model.json"))
    detector = sh.Detector.from_bytes(path.read_bytes(), None if path.stem == "default" else model)
    sequel = json.loads(path.with_suffix(".sequel.json").read_text())
    trace = detector.update_many(sequel["values"])
    assert trace.index[0] == 40
    is_migrated = path.stem == "seasonal" and path.parent.name.endswith("snapshot-1")
    assert_allclose(
        trace.log_predictive, sequel["log_predictive"], atol=0.7 if is_migrated else 1e-9
    )


def test_settings_come_back():
    detector = sh.Detector.from_bytes(saved(), MODEL)
    assert (detector.max_run_lengths, detector.threshold, detector.to_bytes()) == (4, 0.7, saved())


def test_the_wrong_model_is_refused():
    with pytest.raises(sh.SnapshotError, match="pass its model too"):
        sh.Detector.from_bytes(saved())
    for data, model in (
        (saved(), sh.Model.from_dict(models.LEVELS)),
        (sh.Detector().to_bytes(), MODEL),
    ):
        with pytest.raises(sh.SnapshotError, match="made with another model"):
            sh.Detector.from_bytes(data, model)


def test_any_cut_or_flipped_byte_is_noticed():
    data = saved()
    for at in range(len(data)):
        for damaged in data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]:
            with pytest.raises(sh.SnapshotError):
                sh.Detector.from_bytes(damaged, MODEL)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"SHSM\x02", b"SHSM\x03", "has format 3"),
        (b'"counters":[9,4', b'"counters":[9,5', "malformed"),
        (b'"max_run_lengths":4', b'"max_run_lengths":3', "counters disagree"),
        (struct.pack("<d", 1), struct.pack("<d", -1e9), "malformed"),
    ],
)
def test_nonsense_with_a_good_checksum_never_reaches_a_kernel(old, new, message):
    body = saved()[:-4].replace(old, new)
    with pytest.raises(sh.SnapshotError, match=message):
        sh.Detector.from_bytes(body + struct.pack("<I", zlib.crc32(body)), MODEL)
