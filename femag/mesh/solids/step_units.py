"""The units of length in a STEP file. Each part of an assembly may state its own."""

import math
import re

from femag.core.errors import InputError
from femag.core.log import logger

_LENGTH_UNIT = re.compile(rb"=\s*\([^;]*?\bLENGTH_UNIT\s*\([^;]*;")
_MILLIMETRE = b"=(LENGTH_UNIT()NAMED_UNIT(*)SI_UNIT(.MILLI.,.METRE.));"
_PREFIXES = {b"$": 1.0, b"KILO": 1e3, b"HECTO": 1e2, b"DECA": 10.0, b"DECI": 0.1, b"CENTI": 1e-2}
_PREFIXES |= {b"MILLI": 1e-3, b"MICRO": 1e-6, b"NANO": 1e-9, b"PICO": 1e-12}


def in_own_numbers(content: bytes) -> bytes:
    """Restate a file's units, so that OpenCASCADE, which converts to mm, keeps its numbers.

    If the parts differ, that holds for those with the smallest unit, and the rest keep their
    size beside them.
    """
    lengths = _lengths_in_use(content)
    least = min(lengths.values(), default=1.0)
    if all(math.isclose(length, least) for length in lengths.values()):
        return _LENGTH_UNIT.sub(_MILLIMETRE, content)
    logger.warning(
        "the parts of this STEP file have different units; `unit` is taken for the smallest, which "
        "the file states as %g m",
        least,
    )
    fresh = max(map(int, re.findall(rb"#(\d+)\s*=", content))) + 1
    base = fresh

    def restated(found: re.Match[bytes]) -> bytes:
        nonlocal fresh
        if int(found[1]) not in lengths:
            return found[0]
        fresh += 2
        factor = lengths[int(found[1])] / least
        return (
            f"#{int(found[1])}=(CONVERSION_BASED_UNIT('SCALED',#{fresh})LENGTH_UNIT()"
            f"NAMED_UNIT(#{fresh + 1}));\n"
            f"#{fresh}=LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE({factor:.15E}),#{base});\n"
            f"#{fresh + 1}=DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);"
        ).encode()

    content = re.sub(rb"#(\d+)\s*" + _LENGTH_UNIT.pattern, restated, content)
    head, end, tail = content.rpartition(b"ENDSEC")
    return head + b"#%d" % base + _MILLIMETRE + b"\n" + end + tail


def _lengths_in_use(content: bytes) -> dict[int, float]:
    """Return the length in metres of each unit that some geometry has, by its number."""
    entities = {
        int(number): body
        for number, body in re.findall(rb"#(\d+)\s*=([^;]*);", content)
        if b"UNIT" in body
    }
    contexts = re.findall(rb"GLOBAL_UNIT_ASSIGNED_CONTEXT\s*\([^;]*?\(([#\d,\s]*)\)", content)
    used = {int(number) for listed in contexts for number in re.findall(rb"\d+", listed)}
    return {k: _length(entities, k) for k in used if b"LENGTH_UNIT" in entities.get(k, b"")}


def _length(entities: dict[int, bytes], number: int) -> float:
    """Follow a unit's definition, as that of the inch by the millimetre, down to the metre."""
    length = 1.0
    for _ in range(10):
        body = entities.get(number, b"")
        metric = re.search(rb"SI_UNIT\s*\(\s*\.?([$\w]+)\.?\s*,\s*\.METRE", body)
        if metric and metric[1] in _PREFIXES:
            return length * _PREFIXES[metric[1]]
        if measure := re.search(rb"LENGTH_MEASURE\s*\(([^()]*)\)\s*,\s*#(\d+)", body):
            length *= float(measure[1])
            number = int(measure[2])
        elif converted := re.search(rb"CONVERSION_BASED_UNIT\s*\([^#]*#(\d+)", body):
            number = int(converted[1])
    raise InputError(f"its unit of length #{number} is not defined in terms of the metre")
