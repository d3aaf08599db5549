"""Streaming changepoint and regime detection with a pruned hidden semi-Markov filter.

Names are imported on first use, so that `import streamhsmm` does not wait for numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamhsmm import moved

if TYPE_CHECKING:
    from streamhsmm.checks.fields import ModelError as ModelError
    from streamhsmm.detector import Detector as Detector
    from streamhsmm.detector.calibration import calibrate as calibrate
    from streamhsmm.detector.keyed import KeyedDetector as KeyedDetector
    from streamhsmm.detector.periods import find_period as find_period
    from streamhsmm.detector.results import Alarm as Alarm
    from streamhsmm.detector.results import Step as Step
    from streamhsmm.detector.results import Trace as Trace
    from streamhsmm.detector.snapshot import SnapshotError as SnapshotError
    from streamhsmm.incidents.incident import Incident as Incident
    from streamhsmm.learning.fitting import fit as fit
    from streamhsmm.learning.summary import Fit as Fit
    from streamhsmm.model import Model as Model
    from streamhsmm.model.observations import ObservationError as ObservationError
    from streamhsmm.smoothing.history import History as History
    from streamhsmm.smoothing.segmentation import sample_paths as sample_paths
    from streamhsmm.smoothing.segmentation import segment as segment
    from streamhsmm.smoothing.smoothers import FixedLagSmoother as FixedLagSmoother
    from streamhsmm.smoothing.smoothers import smooth as smooth

__version__ = "0.1.0"

_HOMES = {
    "Alarm": "detector.results",
    "Detector": "detector.detector",
    "Incident": "incidents.incident",
    "KeyedDetector": "detector.keyed",
    "Model": "model.model",
    "ModelError": "checks.fields",
    "ObservationError": "model.observations",
    "SnapshotError": "detector.snapshot",
    "Step": "detector.results",
    "Trace": "detector.results",
    "FixedLagSmoother": "smoothing.smoothers",
    "History": "smoothing.history",
    "Fit": "learning.summary",
    "calibrate": "detector.calibration",
    "find_period": "detector.periods",
    "fit": "learning.fitting",
    "smooth": "smoothing.smoothers",
    "sample_paths": "smoothing.segmentation",
    "segment": "smoothing.segmentation",
}

__all__ = list(_HOMES)

moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
