"""What users hold: detectors, their results and snapshots, and the means to tune them."""

from streamhsmm.detector.detector import Detector

__all__ = ["Detector"]
