"""Keep the module paths of earlier releases importable, because pickles name them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "streamhsmm.calibration": "streamhsmm.detector.calibration",
    "streamhsmm.chain": "streamhsmm.model.chain",
    "streamhsmm.chain:State": "streamhsmm.model.chain:ChainState",
    "streamhsmm.fields": "streamhsmm.checks.fields",
    "streamhsmm.frames": "streamhsmm.checks.frames",
    "streamhsmm.hazards": "streamhsmm.durations.hazards",
    "streamhsmm.keyed": "streamhsmm.detector.keyed",
    "streamhsmm.learning.history": "streamhsmm.smoothing.history",
    "streamhsmm.learning.history:Series": "streamhsmm.smoothing.history:PreparedHistory",
    "streamhsmm.learning.segmentation": "streamhsmm.smoothing.segmentation",
    "streamhsmm.learning.smoothing": "streamhsmm.smoothing.smoothers",
    "streamhsmm.observations": "streamhsmm.model.observations",
    "streamhsmm.outlook": "streamhsmm.detector.predictions",
    "streamhsmm.periods": "streamhsmm.detector.periods",
    "streamhsmm.regime": "streamhsmm.model.regime",
    "streamhsmm.results": "streamhsmm.detector.results",
    "streamhsmm.settings": "streamhsmm.filter.settings",
    "streamhsmm.simulation": "streamhsmm.model.simulation",
    "streamhsmm.snapshot": "streamhsmm.detector.snapshot",
    "streamhsmm.switching": "streamhsmm.model.switching",
    "streamhsmm_connectors.field_plots": "streamhsmm_connectors.plots.vector_fields",
}
"""Old paths and new: of modules, and as "module:name" of what they held under another name.

A module that became a package, such as `streamhsmm.model`, exports its classes itself.
"""


class _Importer:
    """Makes an empty module for an old path, which looks each name up in its new home."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary module will do."""

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__

        def look_up(name: str) -> Any:
            if name.startswith("__"):  # such as the file, which is not this module's
                raise AttributeError(f"module {old!r} has no attribute {name!r}")
            home, _, new_name = MOVED.get(f"{old}:{name}", MOVED[old]).partition(":")
            return getattr(importlib.import_module(home), new_name or name)

        vars(module)["__getattr__"] = look_up


_IMPORTER = _Importer()


def install() -> None:
    """It goes last, so that it is asked only for modules that do not exist."""
    if _IMPORTER not in sys.meta_path:
        sys.meta_path.append(_IMPORTER)
