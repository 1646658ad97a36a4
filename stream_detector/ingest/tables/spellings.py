"""The ways in which dates and times of day are spelled, as patterns over cell shapes."""

import functools
import re

from stream_detector.core.times import ZONE_HOURS

TO_SHAPE = bytes.maketrans(b"012345678", b"999999999")
_PLAIN_MARKS = {
    **{wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\xa0\u2007\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "−–"), "-"),
    ord("’"): "'",
}
_MAX_SHAPE_CHARACTERS = 100
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_YEAR = r"(?P<year>9999|99)"
_DAY = r"(?P<day>99?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?P<hour>99?)(?:[:.h](?P<minute>99?)(?:[:.](?P<second>99?)(?:[.,:](?P<fraction>9+))?)?"
    r"|(?= ?[ap]\.?m))(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = (
    rf" ?(?P<zone>{'|'.join(ZONE_HOURS)})??"
    r"(?:(?P<sign>[-+])(?P<zone_hour>99?)(?::?(?P<zone_minute>99))?"
    r"(?: [a-z]{3,5}|\[.*\]| \(.*\))?)?"
)
_TIME = rf"(?:(?:[t_:]|,? +(?:at |- |@ )?){_CLOCK})?(?:(?<=9)z|(?(hour){_ZONE}))"
_WEEKDAY = r"(?:[^\W\d_]{2,10}\.?,? )??"
_PATTERNS = [
    re.compile(_WEEKDAY + pattern)
    for pattern in (
        rf"(?P<year>9999)[-/.年] ?(?P<month>99?)[-/.月] ?(?P<day>99?)[日.]?{_TIME}",
        rf"(?P<one>99?)(?P<mark>[-/.]) ?(?P<two>99?)(?P=mark) ?{_YEAR}{_TIME}",
        rf"{_DAY}[-/ ]?(?:de )?{_NAME},?[-/ ]?(?:de )?{_YEAR}{_TIME}",
        rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}{_TIME}",
        rf"(?P<year>9999)[-/ ]{_NAME}[-/ ](?P<day>99?){_TIME}",
        rf"{_NAME} +(?P<day>99?) {_CLOCK}{_ZONE} (?P<year>9999)",
        r"(?P<year>9999)(?P<month>99)(?P<day>99)[t_ -](?P<hour>99):?(?P<minute>99)"
        rf"(?::?(?P<second>99)(?:\.(?P<fraction>9+))?)?{_ZONE}",
        r"(?P<year>9999)[-/](?P<month>99?)",
        rf"(?P<year>9999)[- ]{_NAME}",
        r"(?P<month>99?)/(?P<year>9999)",
        rf"{_NAME}[- ](?P<year>9999)",
    )
]
_CLOCK_ALONE = re.compile(rf"(?=9+(?::| ?[ap])){_CLOCK}{_ZONE}")
DURATION = re.compile(r"(?P<hour>9{1,6}):(?P<minute>99):(?P<second>99)(?:[.,](?P<fraction>9+))?")
COMPACT = re.compile(
    r"(?P<year>9999)(?:(?P<month>99)"
    r"(?:(?P<day>99)(?:(?P<hour>99)(?P<minute>99)(?P<second>99)?)?)?)?(?:[.,]9)?"
)
NUMERIC_TIME = re.compile(r"(?P<whole>9{1,19})(?:[.,](?P<fraction>9*))?(?:e\+?(?P<exponent>99?))?")


def shape_of(text: str) -> str:
    """A cell's text with every digit a 9, in small letters and with typographic marks plain."""
    plain = text[:_MAX_SHAPE_CHARACTERS].translate(_PLAIN_MARKS).encode(errors="replace")
    return plain.translate(TO_SHAPE).lower().decode() + "?" * (len(text) > _MAX_SHAPE_CHARACTERS)


@functools.lru_cache(4096)
def date_match(shape: str) -> re.Match[str] | None:
    """The parts of a shape that spells a date, with or without a time of day."""
    if "9" not in shape:
        return None
    for pattern in _PATTERNS:
        match = pattern.fullmatch(shape)
        if match and ("name" not in pattern.groupindex or month_number(match["name"])):
            return match
    return None


def is_clock(shape: str) -> bool:
    """Whether a shape is a time of day alone."""
    return bool(_CLOCK_ALONE.fullmatch(shape))


def is_duration(shape: str) -> bool:
    """Whether a shape is hours, minutes and seconds."""
    return bool(DURATION.fullmatch(shape))


def month_number(name: str) -> int | None:
    """The month that a name, or the start of one, stands for."""
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if any(full.startswith(name.lower()) for full in names.split())
    ]
    return months[0] if len(months) == 1 else None
