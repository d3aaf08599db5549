"""Estimators for river. docs/river.md is their manual."""

from streamhsmm.river.anomaly_detector import AnomalyDetector
from streamhsmm.river.drift_detector import DriftDetector
from streamhsmm.river.forecaster import Forecaster
from streamhsmm.river.regime_transformer import RegimeTransformer

__all__ = ["AnomalyDetector", "DriftDetector", "Forecaster", "RegimeTransformer"]
