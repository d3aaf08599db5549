"""How long segments last: the laws, and the hazards that the filter reads from them."""

from streamhsmm.durations.laws import (
    LAWS,
    LONGEST_TABLE,
    BetaGeometric,
    Duration,
    Geometric,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    Table,
    duration_from_dict,
)

__all__ = [
    "LAWS",
    "LONGEST_TABLE",
    "BetaGeometric",
    "Duration",
    "Geometric",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Table",
    "duration_from_dict",
]
