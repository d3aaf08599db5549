"""Units and multipliers after a number: `21 ms`, `3 GiB`, `25.5K`."""

from collections.abc import Iterable
from fractions import Fraction

Scale = dict[str, Fraction]
"""The size of each unit of one quantity."""

_DECIMAL = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12, "P": 15}
_SMALL = {"m": -3, "u": -6, "μ": -6, "n": -9}


def _powers(exponents: dict[str, int]) -> Scale:
    return {name: Fraction(10) ** exponent for name, exponent in exponents.items()}


def _prefixed(prefixes: Scale, *names: str) -> Scale:
    return {prefix + name: size for prefix, size in prefixes.items() for name in names}


def _spelled(sizes: dict[str, int]) -> Scale:
    return {name: Fraction(size) for names, size in sizes.items() for name in names.split()}


_BINARY = {f"{prefix}i": Fraction(1024**power) for power, prefix in enumerate("KMGTP", 1)}
_LARGE, _METRIC = _powers(_DECIMAL) | _BINARY, _powers(_DECIMAL | _SMALL | {"c": -2, "h": 2})

MULTIPLIERS = _LARGE | _powers({"Mil": 6, "mn": 6, "Mio": 6, "million": 6, "万": 4, "億": 8})
MULTIPLIERS |= _powers({"B": 9, "Bil": 9, "bn": 9, "Mrd": 9, "billion": 9, "Tri": 12, "亿": 8})
SECONDS = _prefixed(_powers(_SMALL), "s") | _spelled(
    {
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86_400,
        "w week weeks": 604_800,
    }
)
_BYTES = _prefixed(_LARGE, "B") | _spelled({"byte bytes Bytes": 1})
_METRIC_UNITS = "W Wh VA var V A Ah Hz J Pa bar N g m l L Ω"
_RATES = "B/s Bps b/s bps bit/s bits/sec b bit ops/s req/s io/s p/s"
_FIXED = "°C °F ° degC degF C F ppm ppb rpm dB dBm lx lux km/h mph m/s kt ft in lb psi m3 μg/m3"

# Some units are in several, such as `m` and `B`. The first that has all of a column's is taken.
_SCALES: list[Scale] = [
    _BYTES,
    MULTIPLIERS,
    SECONDS,
    _BYTES | {name: size for name, size in _LARGE.items() if name},  # as `ls` and `free` write
    *(_prefixed(_METRIC, name) for name in _METRIC_UNITS.split()),
    *(_prefixed(_LARGE, name) for name in _RATES.split()),
    _powers({"": 0} | _SMALL),  # `250m` of a processor, beside `2`
]
KNOWN = frozenset(unit for scale in _SCALES for unit in scale if unit) | set(_FIXED.split())


class ColumnUnit:
    """Brings a column to its first unit, or to plain numbers if it has only multipliers."""

    def __init__(self) -> None:
        self.factors: dict[str, Fraction] = {}
        """For each unit met so far. The empty one is that of a bare number."""

    @property
    def name(self) -> str:
        return next(iter(self.factors), "") if self._is_measure else ""

    @property
    def _is_measure(self) -> bool:
        return next(iter(self.factors.values()), 1) == 1

    def add(self, units: Iterable[str], is_count: bool) -> None:
        """Find factors for as many of these as have one, in order. None that is known changes.

        `is_count` says that a lone `B` is billions, and not bytes.
        """
        known = dict(self.factors)
        met = list(dict.fromkeys([*known, *units]))
        best = known or dict.fromkeys(met[:1], Fraction(1))
        options = (_factors(scale, met) for scale in [MULTIPLIERS] * is_count + _SCALES)
        fitting = [found for found in options if found and known.items() <= found.items()]
        self.factors = max([*fitting, best], key=len)
        if "" in met and self.name:  # a bare number among measures is in the column's unit
            self.factors.setdefault("", Fraction(1))


def _factors(scale: Scale, units: list[str]) -> dict[str, Fraction]:
    if not units or units[0] not in scale:
        return {}
    base = 1 if "" in scale else scale[units[0]]
    return {unit: scale[unit] / base for unit in units if unit in scale}
