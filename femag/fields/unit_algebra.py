"""Products and powers of units, which are plain text such as "A/m" or "A/(V m)"."""

import re
from collections.abc import Iterable
from fractions import Fraction
from functools import cache

#: The exponent of each symbol.
type Powers = dict[str, Fraction]

#: SI's derived units in its base units. Any other symbol, such as a file's "Oe", stands for itself.
_DERIVED = {
    "J": "kg m^2/s^2",
    "T": "kg/(A s^2)",
    "V": "kg m^2/(A s^3)",
    "W": "kg m^2/s^3",
    "N": "kg m/s^2",
    "Ω": "kg m^2/(A^2 s^3)",
    "Hz": "1/s",
    "rad": "1",
}
#: A result is written as one of these if it can be.
USUAL = ("1", "A/m", "T", "J/m^3", "J/m^2", "J/m", "J", "V", "A/m^2", "A/s", "W/m^3")
_UNKNOWN = ("", "-", "none", "unknown", "a.u.")
_SUPERSCRIPTS = str.maketrans({"²": "^2", "³": "^3"})
_FACTOR = re.compile(r"([^\W\d_]+|\[[^\]]*\])(?:\^(-?\d+)|\^\((-?\d+/[1-9]\d*)\))?|1")


def is_unknown(unit: str) -> bool:
    """Tell whether a unit is one of the ways in which files say that they do not know it."""
    return unit.strip().lower() in _UNKNOWN


def _parse(unit: str) -> Powers:
    """Return a unit's symbols. Text of any other form becomes one symbol, in brackets."""
    text = unit.translate(_SUPERSCRIPTS).strip()
    factors = []
    # Only a slash outside brackets, and outside the parentheses of an exponent, divides.
    for side, part in enumerate(re.split(r"/(?![^\[]*\]|\d+\))", text)):
        part = part.strip()
        grouped = part.startswith("(") and part.endswith(")")
        for word in re.findall(r"\[[^\]]*\]\S*|[^\s*·]+", part[1:-1] if grouped else part):
            found = _FACTOR.fullmatch(word)
            if found is None:
                return {f"[{text}]": Fraction(1)}
            if found[1]:
                power = Fraction(found[2] or found[3] or 1)
                factors.append((found[1], -power if side else power))
    return _collect(factors)


def _collect(factors: Iterable[tuple[str, Fraction]]) -> Powers:
    powers: Powers = {}
    for symbol, power in factors:
        powers[symbol] = powers.get(symbol, Fraction(0)) + power
    return {symbol: power for symbol, power in powers.items() if power}


@cache
def _dimension(unit: str) -> Powers:
    return _collect(
        (base, power * inner)
        for symbol, power in _parse(unit).items()
        for base, inner in _parse(_DERIVED.get(symbol, symbol)).items()
    )


def _write(powers: Powers) -> str:
    def side(sign: int) -> list[str]:
        sizes = {symbol: sign * power for symbol, power in powers.items() if sign * power > 0}
        return [
            symbol + ("" if size == 1 else f"^{size}" if size.denominator == 1 else f"^({size})")
            for symbol, size in sizes.items()
        ]

    above = " ".join(side(1)) or "1"
    below = " ".join(side(-1))
    return above if not below else f"{above}/({below})" if " " in below else f"{above}/{below}"


def alike(first: str, second: str) -> bool:
    """Tell whether two units are the same, however they are written."""
    return _dimension(first) == _dimension(second)


def product(*factors: tuple[str, Fraction | int]) -> str:
    """Return the product of units, each to a power. It is unknown if one of them is."""
    if any(is_unknown(unit) for unit, _ in factors):
        return ""
    text = _write(
        _collect((s, own * power) for unit, power in factors for s, own in _parse(unit).items())
    )
    return next((usual for usual in USUAL if alike(text, usual)), text)
