import contextlib

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detector.config.base import Match, validated
from stream_detector.core.errors import InputError
from stream_detector.core.selectors import parse_series
from stream_detector.core.series import Series

CPU = Series("node_cpu", {"mode": "user", "k8s.pod": 'a,"b"}'})


@pytest.mark.parametrize(
    ("selector", "covers"),
    [
        ('node_*{mode!="idle"}', True),
        ("node_cpu{mode=idle}", False),
        ('other{mode="user"}', False),
        ('{__name__=~"node_(cpu|disk)", mode=~"us.*",}', True),
        ('{mode=~"us"}', False),
        ('{mode!~"idle|user"}', False),
        ('{absent=""}', True),
        ('{absent!=""}', False),
        (r'{"k8s.pod"="a,\"b\"}"}', True),
        ("node_cpu{}", True),
    ],
)
def test_a_selector_chooses_as_in_prometheus(selector, covers):
    match = validated(Match, selector)
    assert match.covers(CPU) == covers
    assert validated(Match, orjson.loads(match.model_dump_json())).covers(CPU) == covers


def test_a_match_without_conditions_keeps_the_json_that_ids_are_made_from():
    assert validated(Match, "a*").model_dump_json() == '{"metric":"a*","labels":{}}'


@pytest.mark.parametrize(
    ("selector", "problem"),
    [
        ("up{job}", "is not a condition"),
        ('up{job=="a"}', "is not a condition"),
        ('up{job=~"("}', "is not a regular expression"),
        ('up{job=~"(a+)+b"}', "repeats a group"),
        ("up{" + "a=b," * 2000 + "}", "4000 characters"),
    ],
)
def test_a_wrong_selector_is_refused(selector, problem):
    with pytest.raises(InputError, match=problem):
        validated(Match, selector)


@settings(derandomize=True)
@given(st.text(alphabet="a{}=~!,\"'` \\("))
def test_any_text_is_a_series_or_is_refused(text):
    with contextlib.suppress(InputError):
        assert parse_series(text).metric
