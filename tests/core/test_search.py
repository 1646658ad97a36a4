import contextlib

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.core.errors import InputError
from stream_detector.core.search import parse_search
from stream_detector.core.series import Series

SERIES = {
    "a": Series("up", {"job": "node", "host": "web-1"}),
    "b": Series("up", {"job": "api gateway", "host": "web-10"}),
    "c": Series("node_uptime", {"host": "db-1"}),
    "d": Series("http_requests", {"code": "503", "path": '/a"b'}),
    "e": Series("http_requests", {"code": "200"}),
}


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("", "abcde"),
        ("UP", "abc"),
        ("up host=web-1", "ab"),
        ("up*", "ab"),
        ("*time", "c"),
        ("host=*-1", "ac"),
        ("up{}", "ab"),
        ('up{host="web-1"}', "a"),
        ("up{host=web-1, job=node}", "a"),
        ('{job="api gateway"}', "b"),
        ('up{host!="web-1"}', "b"),
        ('{host=""}', "de"),
        ('http*{code=~"5.."}', "d"),
        ('{code=~"(200|[45]0.)"}', "de"),
        ('{host!~"web-.+"} node', "c"),
        (r'{path="/a\"b"}', "d"),
        ('{__name__=~"node_.*"}', "c"),
        ('{host="web-*"}', ""),
        ("up{", "ab"),
        ("up{jo", "ab"),
        ("up{job=", "ab"),
        ('up{job="api', "b"),
    ],
)
def test_what_a_search_finds(text, found):
    search = parse_search(text)
    assert "".join(name for name, series in SERIES.items() if search.covers(*series)) == found


def test_a_whole_name_is_told_from_a_part_of_one():
    assert [parse_search("Up").place(SERIES[name].key)[:1] for name in "ac"] == [b"!", b"["]


def test_a_label_whose_name_has_odd_characters_is_quoted():
    search = parse_search('{"queue name"="a b"}')
    assert [search.covers("m", {"queue name": value}) for value in ("a b", "a")] == [True, False]


def test_a_regular_expression_that_could_run_for_long_is_refused():
    with pytest.raises(InputError, match="=~ takes text with"):
        parse_search('{host=~"(a+)+b"}')


@pytest.mark.filterwarnings("error")
@given(st.text('ab{}"\\=~!,*.[]^-|() \n', max_size=20))
def test_any_text_is_read_or_refused_clearly(text):
    with contextlib.suppress(InputError):
        assert parse_search(text).covers("a", {"b": "a"}) in (True, False)


@given(st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1, max_size=12))
def test_a_quoted_value_finds_itself_and_no_longer_one(value):
    search = parse_search(f"m{{k={orjson.dumps(value).decode()}}}")
    assert search.covers("m", {"k": value})
    assert not search.covers("m", {"k": value + "x"})
