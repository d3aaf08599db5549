import json
from pathlib import Path

import streamhsmm as sh
from streamhsmm.detector import snapshot
from streamhsmm.model import model as model_files
from tests import models, state_spaces
from tests.families import CASES
from tests.model.test_chain import variety
from tests.regimes import simulated

folder = Path(__file__).parent / f"model-{model_files.FORMAT}-snapshot-{snapshot.FORMAT}"
folder.mkdir(exist_ok=True)
logistic = {"family": "logistic", "weights": [[[0, 0], [1, 0]], [[0, 1], [0, 0]]]}
carried = [e | {"reset": False, "components": 2} for e in CASES["state_space"].emissions]
grid = {"family": "grid", "lower": [-2], "upper": [2], "matrices": [[[0.9, 0.1], [0.2, 0.8]]] * 2}
contents = {case.replace(" ", "-"): models.roomy(case) for case in CASES} | {
    "default": sh.Model.default().to_dict(),
    "chain": variety("next previous order", markov=False)
    | {"start": 0.5, "final": [1e-3, 1e-3], "transform": "difference"},
    "carried": state_spaces.markov(carried, [[0.5, 0.5]] * 2, switching=logistic),
    "grid": state_spaces.markov(CASES["gaussian"].emissions, [[0.5, 0.5]] * 2, switching=grid),
}
for name, content in contents.items():
    if not (folder / f"{name}.snapshot").exists():
        model = sh.Model.from_dict(content)
        xs, detector = model.sample(45, seed=0).values, sh.Detector(model, max_run_lengths=4)
        detector.update_many(xs[:40])
        model.save(folder / f"{name}.model.json")
        (folder / f"{name}.snapshot").write_bytes(detector.to_bytes())
        scores = detector.update_many(xs[40:]).log_predictive
        sequel = {"values": xs[40:].tolist(), "log_predictive": scores.tolist()}
        (folder / f"{name}.sequel.json").write_text(json.dumps(sequel) + "\n")

if not (learned := folder.with_name("learned.snapshot")).exists():
    detector = sh.Detector(learn=True, max_regimes=2, max_run_lengths=8)
    detector.update_many(simulated.steps([0, 8] * 3), ["idle"] + [None] * 599)
    learned.write_bytes(detector.to_bytes())
