"""A metric's unit, and quantities as a person reads them: `80.5 GB`, `250 ms`, `3 MB/s`.

A unit is text. The names in `_UNITS` are scaled to a fitting multiple. Any other, such as `orders`,
is written after the number as it is. The empty text means that no unit is known.
"""

import functools
import math
import re
from collections.abc import Sequence

# Each multiple's size in the base unit, and the text that follows the number, smallest first.
_Scale = tuple[tuple[float, str], ...]


def _decimal(symbol: str) -> _Scale:
    prefixes = ("", "k", "M", "G", "T", "P")
    return tuple((1000.0**n, f" {prefix}{symbol}") for n, prefix in enumerate(prefixes))


_TIME: _Scale = (
    (1e-9, " ns"),
    (1e-6, " µs"),
    (1e-3, " ms"),
    (1, " s"),
    (60, " min"),
    (3600, " h"),
    (86_400, " d"),
)
_BYTES = _decimal("B")
_SHARE: _Scale = ((0.01, "%"),)

# Each unit's size in its scale's base unit.
_UNITS: dict[str, tuple[float, _Scale]] = {
    "seconds": (1, _TIME),
    "milliseconds": (1e-3, _TIME),
    "microseconds": (1e-6, _TIME),
    "nanoseconds": (1e-9, _TIME),
    "minutes": (60, _TIME),
    "hours": (3600, _TIME),
    "days": (86_400, _TIME),
    "bytes": (1, _BYTES),
    "kilobytes": (1e3, _BYTES),
    "megabytes": (1e6, _BYTES),
    "gigabytes": (1e9, _BYTES),
    "kibibytes": (2**10, _BYTES),
    "mebibytes": (2**20, _BYTES),
    "gibibytes": (2**30, _BYTES),
    "bits": (1, _decimal("bit")),
    "ratio": (1, _SHARE),
    "percent": (0.01, _SHARE),
    "celsius": (1, ((1, " °C"),)),
    "hertz": (1, _decimal("Hz")),
    "watts": (1, _decimal("W")),
    "joules": (1, _decimal("J")),
    "volts": (1, ((1e-3, " mV"), *_decimal("V"))),
    "amperes": (1, ((1e-3, " mA"), *_decimal("A"))),
}
# Short forms that are plain enough to be trusted at the end of a metric's name.
_IN_NAMES = {
    "ms": "milliseconds",
    "millis": "milliseconds",
    "usec": "microseconds",
    "ns": "nanoseconds",
    "secs": "seconds",
    "pct": "percent",
    "percentage": "percent",
}
# OpenTelemetry declares units in UCUM. Its "1" stands for both a count and a ratio.
_DECLARED = _IN_NAMES | {
    "s": "seconds",
    "us": "microseconds",
    "µs": "microseconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
    "B": "bytes",
    "By": "bytes",
    "kBy": "kilobytes",
    "KBy": "kilobytes",
    "MBy": "megabytes",
    "GBy": "gigabytes",
    "KiBy": "kibibytes",
    "MiBy": "mebibytes",
    "GiBy": "gibibytes",
    "bit": "bits",
    "%": "percent",
    "Cel": "celsius",
    "Hz": "hertz",
    "W": "watts",
    "J": "joules",
    "V": "volts",
    "A": "amperes",
    "1": "",
}
_PER_SECOND = "/s"
_MAX_UNIT_CHARACTERS = 30
_MAX_DIGITS = 12
# Endings that say how a quantity was summarised, and leave its unit as it is.
_SUMMARY = re.compile(r"total|sum|mean|avg|min|max|median|[pq]\d+")
# These hold a moment, counted from 1970, and "56 years" would mislead.
_MOMENT = re.compile(r"timestamp|(start|boot|gc|node)_time|created")


@functools.lru_cache(maxsize=4096)
def unit_of(metric: str, declared: str | None = None) -> str:
    """The unit that was `declared` by a setting or by metadata, or else that the name ends in.

    It is the unit of the values as they arrive: for a counter, that of the total.
    """
    if declared and (unit := _from_declaration(declared)):
        return unit
    name = metric.lower()
    if _MOMENT.search(name):
        return ""
    words = re.split(r"[^a-z0-9]+", name)
    while words and _SUMMARY.fullmatch(words[-1]):
        words.pop()
    is_rate = words[-2:] == ["per", "second"]
    if is_rate:
        del words[-2:]
    last = _IN_NAMES.get(words[-1], words[-1]) if words else ""
    return (last if last in _UNITS else "") + (_PER_SECOND if is_rate else "")


def _from_declaration(declared: str) -> str:
    # In UCUM, text in braces is a comment, as in {request}.
    text = "".join(filter(str.isprintable, re.sub(r"\{[^{}]*\}", "", declared[:200]))).strip()
    base = re.sub(r"(/s|[_ ]per[_ ]second)$", "", text)
    unit = _DECLARED.get(base, base.lower() if base.lower() in _UNITS else base)
    return unit[:_MAX_UNIT_CHARACTERS] + (_PER_SECOND if base != text else "")


def per_second(unit: str) -> str:
    """The unit of a counter's rate, given the unit of its total."""
    return unit if unit.endswith(_PER_SECOND) else unit + _PER_SECOND


def quantity(number: float, unit: str = "", digits: int = 3) -> str:
    """`number` in words, to at least `digits` significant digits. `unit` is from `unit_of`."""
    base = unit.removesuffix(_PER_SECOND)
    is_rate = base != unit
    if base not in _UNITS or not math.isfinite(number):
        words = (_figures(number, max(digits, 4)), base, "per second" if is_rate else "")
        return " ".join(filter(None, words))
    size, scale = _UNITS[base]
    # Round first, so that 999.96 kB becomes 1 MB and not 1,000 kB. Zero stays in the base unit.
    magnitude = abs(float(f"{number * size:.{digits}g}")) or size
    fitting = (multiple for multiple in reversed(scale) if multiple[0] <= magnitude)
    divisor, symbol = next(fitting, scale[0])
    text = _figures(number * size / divisor, digits) + symbol
    if not is_rate:
        return text
    return text + (_PER_SECOND if symbol.endswith(("B", "bit")) else " per second")


def quantities(numbers: Sequence[float], unit: str = "") -> list[str]:
    """The numbers of one sentence, with as many digits as it takes to tell them apart."""
    different = len({f"{number:.{_MAX_DIGITS - 3}g}" for number in numbers})
    for digits in range(3, _MAX_DIGITS + 1):
        texts = [quantity(number, unit, digits) for number in numbers]
        if len(set(texts)) >= different:
            break
    return texts


def _figures(number: float, digits: int) -> str:
    rounded = float(f"{number:.{digits}g}") + 0.0  # adding zero turns -0 into 0
    if 10 ** min(digits, 15) <= abs(rounded) < 1e15:
        return f"{number:,.0f}"
    return f"{rounded:,.{digits}g}"
