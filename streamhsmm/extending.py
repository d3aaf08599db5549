"""All that it takes to write an emission family outside streamhsmm. See docs/families.md."""

from streamhsmm.checks.fields import between, positive, real
from streamhsmm.checks.learnable import Domain
from streamhsmm.compiled.jit import inline
from streamhsmm.compiled.lanes import Lanes, broadcast, sqrt, where
from streamhsmm.compiled.pointers import Floats, Rows
from streamhsmm.compiled.special import exp, log, log_gamma
from streamhsmm.emissions import register
from streamhsmm.emissions.base import Emission, InitialStatistics
from streamhsmm.emissions.support import Support

__all__ = [
    "Domain",
    "Emission",
    "Floats",
    "InitialStatistics",
    "Lanes",
    "Rows",
    "Support",
    "between",
    "broadcast",
    "exp",
    "inline",
    "log",
    "log_gamma",
    "positive",
    "real",
    "register",
    "sqrt",
    "where",
]
