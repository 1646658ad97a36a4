"""The units and prefixes that dashboards write after a number, and choose anew for each one."""

import re
from fractions import Fraction

_SECONDS = {
    "ns": Fraction(1, 10**9),
    **dict.fromkeys(["µs", "μs", "us"], Fraction(1, 10**6)),
    "ms": Fraction(1, 1000),
    **dict.fromkeys(["s", "sec", "second"], Fraction(1)),
    **dict.fromkeys(["min", "minute"], Fraction(60)),
    **dict.fromkeys(["h", "hr", "hour"], Fraction(3600)),
    **dict.fromkeys(["d", "day"], Fraction(86_400)),
    "week": Fraction(604_800),
    "year": Fraction(31_557_600),
}
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4, "p": 5}
_PREFIXED = re.compile(
    r"(?P<prefix>[kKMGTP])?(?P<binary>(?<=.)i)?"
    r"(?P<base>(?:[Bb]|bit|p|Wh?|Hz|V|A|J)(?:/s|ps)?)"
)
# As in `1.25K req/s`, or Grafana's `1.25 Mil`. A lone B is a byte.
_COUNTS = {"k": 1, "K": 1, "M": 2, "Mil": 2, "Bil": 3, "bn": 3, "Tri": 4}
_COUNTS_BEFORE_A_UNIT = _COUNTS | {"B": 3, "G": 3, "T": 4}


def split_unit(text: str) -> tuple[str, Fraction, bool]:
    """A unit's base, its size in that base, and whether it only abbreviates the number itself.

    `ms` is a thousandth of an `s`, and `K req/s` abbreviates a thousand `req/s`.
    """
    word, _, rest = text.partition(" ")
    if power := (_COUNTS_BEFORE_A_UNIT if rest else _COUNTS).get(word):
        return rest.lower(), Fraction(1000**power), True
    if size := _SECONDS.get(text) or (len(text) > 3 and _SECONDS.get(text.removesuffix("s"))):
        return "s", size, False
    if match := _PREFIXED.fullmatch(text):
        power = _POWERS[match["prefix"].lower()] if match["prefix"] else 0
        return match["base"], Fraction((1024 if match["binary"] else 1000) ** power), False
    return text.lower(), Fraction(1), False
