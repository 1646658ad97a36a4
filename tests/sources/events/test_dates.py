import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.core.errors import InputError
from stream_detector.core.times import parse_time
from stream_detector.sources.events.dates import parse_date


@pytest.mark.parametrize(
    ("text", "zone"),
    [
        ("Sun, 15 Mar 2026 12:00:00 GMT", None),
        ("Sun, 15 Mar 2026 12:00:00", None),
        ("Sun, 15 Mar 2026 13:00:00 CET", None),
        ("15 Mar 2026 21:00 JST", None),
        ("Sun, 15 Mar 2026 06:00:00 CST", None),
        ("Sun, 15 Mar 2026 20:00:00 CST", "Asia/Shanghai"),
        ("Sun, 15 Mar 2026 17:30:00 IST", "Asia/Kolkata"),
        ("Sun, 15 Mar 2026 13:00:00", "Europe/Berlin"),
        ("Sun, 15 Mar 2026 12:00:00 UTC", "Europe/Berlin"),
        ("Sun, 15 Mar 2026 17:30:00 +0530 (IST)", None),
        ("Sun, 15 Mar 2026 14:00:00 GMT+2", None),
        ("Sun, 15 Mar 2026 09:00:00 PM JST", None),
        ("Sun Mar 15 13:00:00 CET 2026", None),
        ("2026-03-15T12:00:00.000Z", "Asia/Tokyo"),
        ("2026-03-15T07:00:00-05:00", None),
        ("2026-03-15 21:00:00 JST", None),
    ],
)
def test_a_date_is_read_in_its_zone(text, zone):
    assert parse_date(text, zone) == parse_time("2026-03-15T12:00:00Z")


@pytest.mark.parametrize("word", ["IST", "XYZT"])
def test_a_doubtful_zone_is_refused(word):
    with pytest.raises(InputError, match=word):
        parse_date(f"Sun, 15 Mar 2026 12:00:00 {word}", "Europe/Berlin")


@given(st.lists(st.sampled_from([*"0129:-+T ", "Mar ", "15 ", "2026", "12:00", "CET", "PM"])))
def test_any_text_is_a_date_or_none_or_refused(parts):
    with contextlib.suppress(InputError):
        assert isinstance(parse_date("".join(parts), "Europe/Berlin"), int | None)
