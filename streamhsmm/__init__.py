"""Streaming changepoint and regime detection with a pruned hidden semi-Markov filter.

Names are imported on first use, so that `import streamhsmm` does not wait for numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamhsmm.calibration import calibrate as calibrate
    from streamhsmm.detector import Detector as Detector
    from streamhsmm.fields import ModelError as ModelError
    from streamhsmm.keyed import KeyedDetector as KeyedDetector
    from streamhsmm.learning.fitting import fit as fit
    from streamhsmm.learning.history import History as History
    from streamhsmm.learning.segmentation import segment as segment
    from streamhsmm.learning.smoothing import FixedLagSmoother as FixedLagSmoother
    from streamhsmm.learning.smoothing import smooth as smooth
    from streamhsmm.learning.summary import Fit as Fit
    from streamhsmm.model import Model as Model
    from streamhsmm.observations import ObservationError as ObservationError
    from streamhsmm.periods import find_period as find_period
    from streamhsmm.results import Alarm as Alarm
    from streamhsmm.results import Step as Step
    from streamhsmm.results import Trace as Trace
    from streamhsmm.snapshot import SnapshotError as SnapshotError

__version__ = "0.1.0"

_HOMES = {
    "Alarm": "results",
    "Detector": "detector",
    "KeyedDetector": "keyed",
    "Model": "model",
    "ModelError": "fields",
    "ObservationError": "observations",
    "SnapshotError": "snapshot",
    "Step": "results",
    "Trace": "results",
    "FixedLagSmoother": "learning.smoothing",
    "History": "learning.history",
    "Fit": "learning.summary",
    "calibrate": "calibration",
    "find_period": "periods",
    "fit": "learning.fitting",
    "smooth": "learning.smoothing",
    "segment": "learning.segmentation",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
