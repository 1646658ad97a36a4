"""Numbers as people write them: either decimal mark, thousands marks, brackets, units."""

import functools
import re
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.ingest.tables.cells import Cells, Shape
from stream_detector.ingest.tables.units import split_unit

_MISSING = re.compile(
    r"|-+|—|\?|\.|\\n|na|n/a|n\.a\.|null|none|nil|undefined|[-+]?(nan|inf|infinity|∞)|<na>|<nil>"
    r"|no data|#[a-z/9]+[!?]?"
)
_BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_WORD = r"(?:[^\W\d_]{1,5}|seconds?|minutes?)(?:/[a-z]{1,3})?"
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])? ?(?P<currency>[$€£¥₹])? ?(?P<late_sign>-)?"
    r"(?P<body>[.,]?9(?:[9.,' ]*9)?[.,]?)(?:e(?P<exponent>[-+]?9{1,3}))?(?P<trailing>-)?"
    rf"(?P<unit> ?[%$€£¥₹°]|(?: ?[kmgbt])? {_WORD}| ?°[cf]|[mµμn]s|[kmgt]i?b"
    r"|(?:(?<=[.,]9)|(?<=[.,]99))[kms])?"
    r"(?(open)\))"
)
_BODY = r"(?:9*|9{{1,3}}(?:[{group}' ]999)+|99?(?:{group}99)+{group}999)(?:{mark}9*)?"
_BODIES = {
    ".": re.compile(_BODY.format(mark=r"\.", group=",")),
    ",": re.compile(_BODY.format(mark=",", group=r"\.")),
}
_EXACT_DIGITS = 15


class _Spelling(NamedTuple):
    match: re.Match[str]
    marks: str
    """The decimal marks under which the shape is a number."""

    def unit(self, example: str) -> str:
        """The unit as a cell of this shape spells it, since `m` and `M` differ."""
        part = "currency" if self.match["currency"] and not self.match["unit"] else "unit"
        return " ".join(example[slice(*self.match.span(part))].split())


@functools.lru_cache(4096)
def _spelling(shape: str) -> _Spelling | None:
    if not (match := _NUMBER.fullmatch(shape)):
        return None
    if sum(bool(match[sign]) for sign in ("open", "sign", "late_sign", "trailing")) > 1:
        return None
    marks = "".join(mark for mark, body in _BODIES.items() if body.fullmatch(match["body"]))
    return _Spelling(match, marks) if marks else None


def is_number(shape: str) -> bool:
    """Whether a shape is a number under either decimal mark."""
    return _spelling(shape) is not None


def is_missing(shape: str) -> bool:
    """Whether a shape is one of the ways to say that there is no value."""
    return bool(_MISSING.fullmatch(shape))


def is_boolean(shape: str) -> bool:
    """Whether a shape is a word that counts as 1 or 0."""
    return shape in _BOOLEANS


def mark_evidence(cells: Cells) -> Counter[str]:
    """How many cells prove each decimal mark. Cells like 1.234 count under "?." and "?,"."""
    evidence: Counter[str] = Counter()
    for shape in cells.shapes:
        if not (spelling := _spelling(shape.text)):
            continue
        mark = spelling.match["body"].strip("9' ")
        if len(spelling.marks) == 1:
            evidence[spelling.marks] += len(shape.rows)
        elif mark in _BODIES:
            # No thousands mark follows a leading zero, or comes with an exponent.
            zero = shape.byte_at(spelling.match.start("body")) == ord("0")
            proven = len(shape.rows) if spelling.match["exponent"] else int(zero.sum())
            evidence.update({mark: proven, f"?{mark}": len(shape.rows) - proven})
        elif len(spelling.match["body"]) == 3:
            evidence["hundreds"] += len(shape.rows)
    return +evidence


class Numbers(NamedTuple):
    """A column's values, NaN where there is none."""

    values: NDArray[np.float64]
    usable: NDArray[np.bool_]
    """Which cells are numbers or plainly missing."""
    converted_to: str | None
    """The unit of all values, if the cells had several."""


def parse_numbers(cells: Cells, mark: str, is_temperature: bool = False) -> Numbers:
    """Read a column in its commonest unit. A cell whose unit does not convert to it is unusable."""
    values, usable = np.full(len(cells), np.nan), np.zeros(len(cells), np.bool_)
    spelled = [(shape, _spelling(shape.text)) for shape in cells.shapes]
    units: Counter[str] = Counter()
    for shape, spelling in spelled:
        if spelling:
            units[spelling.unit(shape.example)] += len(shape.rows)
    factors, converted_to = _unit_factors(units)
    if is_temperature and "K" in factors:  # kelvins, and not thousands
        factors["K"] = Fraction(1)
    for shape, spelling in spelled:
        factor = spelling and mark in spelling.marks and factors.get(spelling.unit(shape.example))
        if spelling and factor:
            values[shape.rows] = _values(shape, spelling.match, mark, factor)
        elif is_boolean(shape.text):
            values[shape.rows] = _BOOLEANS[shape.text]
        elif not is_missing(shape.text):
            continue
        usable[shape.rows] = True
    values[np.isinf(values)] = np.nan
    return Numbers(values, usable, converted_to)


def _unit_factors(units: Counter[str]) -> tuple[dict[str, Fraction], str | None]:
    """What to multiply by under each usable unit, and the unit that results if they differ."""
    parts = {unit: split_unit(unit) for unit in units}
    bases: Counter[str] = Counter()
    for unit, count in units.items():
        bases[parts[unit][0]] += count
    usual = [base for base, _ in bases.most_common(2)]
    # A symbol is often left off some cells, but a missing word may be another unit.
    if "" not in usual or any(base[:1].isalpha() for base in usual):
        del usual[1:]
    sizes = {unit: size for unit, (base, size, _) in parts.items() if base in usual}
    full = [unit for unit in sizes if not parts[unit][2]]
    target = max(full, key=lambda unit: (units[unit], -sizes[unit]), default=None)
    factors = {
        unit: size / (1 if target is None else sizes[target]) for unit, size in sizes.items()
    }
    is_converted = any(factors[unit] != 1 for unit in full)
    return factors, target if is_converted else None


def _values(shape: Shape, match: re.Match[str], mark: str, factor: Fraction) -> NDArray[np.float64]:
    body = match["body"]
    decimals = body.partition(mark)[2].count("9")
    if match["exponent"] or body.count("9") > _EXACT_DIGITS:
        values = _rounded(shape, match, decimals) * float(factor)
    else:
        # Both sides are exact doubles, so the quotient is correctly rounded.
        scaled = shape.digits(*match.span("body")) * float(factor.numerator)
        values = scaled / (10.0**decimals * factor.denominator)
    negative = match["open"] or "-" in (match["sign"], match["late_sign"], match["trailing"])
    return -values if negative else values


def _rounded(shape: Shape, match: re.Match[str], decimals: int) -> NDArray[np.float64]:
    """Long numbers, respelled as `0.DIGITSe+EXPONENT,` for orjson to round all in one call."""
    places = [at for at in range(*match.span("body")) if shape.text[at] == "9"]
    exponent = shape.digits(*match.span("exponent")) * (-1 if "e-" in shape.text else 1)
    exponent += len(places) - decimals
    template = b"0." + b"0" * len(places) + b"e+0000,"
    text = np.tile(np.frombuffer(template, np.uint8), (len(shape.rows), 1))
    for column, at in enumerate(places, 2):
        text[:, column] = shape.byte_at(at)
    text[exponent < 0, -6] = ord("-")
    for power in range(4):
        text[:, -2 - power] = np.abs(exponent) // 10**power % 10 + ord("0")
    listed = text.tobytes()[:-1]
    try:
        return np.array(orjson.loads(b"[%b]" % listed), np.float64)
    except orjson.JSONDecodeError:  # one overflows
        return np.array([float(number) for number in listed.split(b",")])
