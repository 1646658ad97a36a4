from datetime import UTC, datetime
from pathlib import Path

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.config.root import load_config
from stream_detector.controls import decode_change, encode_control
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.times import (
    EARLIEST_MS,
    LATEST_MS,
    format_duration,
    format_time,
    parse_duration,
    parse_time,
)


@pytest.fixture
def load(tmp_path):
    def load(text, **flags):
        (tmp_path / "my.toml").write_text(text)
        return load_config(tmp_path / "my.toml", flags)

    return load


def test_a_flag_beats_a_variable_which_beats_the_file(load, monkeypatch):
    monkeypatch.setenv("STREAM_DETECTOR_NAME", "variable")
    monkeypatch.setenv("STREAM_DETECTOR_BROKER", "variable:1")
    monkeypatch.setenv("STREAM_DETECTOR_KAFKA__SHARDS", "3")
    config = load('name = "file"\nbroker = "file:1"\ntopics = "file"', name="flag", topics=None)
    assert (config.name, config.broker, config.topics) == ("flag", "variable:1", "file")
    assert config.kafka.shards == 3


def test_overrides_lie_over_the_defaults_in_order(load):
    config = load("""
        defaults = {timezone = "Asia/Tokyo", silence = false}
        [[metrics]]
        match = "cpu*"
        timezone = "Europe/Berlin"
        window = "1m"
        [[metrics]]
        match = {labels = {host = "db-*"}}
        window = "5m"
    """)
    settings = config.settings_for(Series("cpu_idle", {"host": "db-1"}))
    assert (settings.timezone, settings.window, settings.silence) == (
        "Europe/Berlin",
        300_000,
        False,
    )
    assert config.settings_for(Series("disk", {})).timezone == "Asia/Tokyo"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("brokr = 1", "my.toml: brokr: unknown key; did you mean 'broker'?"),
        ("[defaults]\ntimezon = 1", "defaults.timezon: unknown key; did you mean 'timezone'?"),
        ("defaults.timezone = 'europe/berln'", "did you mean 'Europe/Berlin'?"),
        ("[[rules]]\nname = 'a'\nseverity = 'critcal'", "rules[0].severity: 'critcal' is not"),
        ("[[rules]]\nname = 'a'\nseverity = 'critcal'", "did you mean 'critical'?"),
        ("[[rules]]\nname = 'a'\ncondition = {above = 1, significance = 2}", "only one of"),
        ("[[rules]]\nname = 'a'\nduring.schedule = 'whenever'", "rules[0].during.schedule"),
        ("[[rules]]\nname = 'a'\n[[rules]]\nname = 'a'", "two rules are named 'a'"),
        ("[[rules]]\nname = 'silence'", "built-in rule"),
        ("[[metrics]]\nmatch = 'a'\nwindow = 5", "metrics[0].window: 5 needs a unit"),
        ("[[metrics]]\nmatch = 'a*'\nper = 'b'", "'per' needs 'dimensions'"),
        ("[[metrics]]\nwindow = '5m'", "metrics[0].match: Field required"),
        ("topics = '('", "topics: '(' is not a regular expression"),
        ("listen = 'localhost'", "is not HOST:PORT"),
        ("name = \n", "line 1"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, text, said):
    with pytest.raises(InputError) as refusal:
        load(text)
    assert said in str(refusal.value)


def test_the_example_is_valid():
    assert load_config(Path(__file__).parents[2] / "config/stream-detector.toml").rules


@pytest.mark.parametrize(
    "written",
    [
        "2026-03-15T12:00:00Z",
        "2026-03-15t13:00:00+01:00",
        "2026-03-15 12:00",
        datetime(2026, 3, 15, 12, tzinfo=UTC),
        "1773576000",
        *(1773576000 * 1000**power for power in range(4)),
        1.773576e9,
    ],
)
def test_a_time_can_be_written_in_many_ways(written):
    assert parse_time(written) == 1_773_576_000_000


@given(st.integers(EARLIEST_MS, LATEST_MS - 1), st.integers(0, 10**12))
def test_times_and_durations_round_trip(time_ms, duration_ms):
    assert parse_time(format_time(time_ms)) == time_ms
    assert parse_duration(format_duration(duration_ms)) == duration_ms


@given(st.one_of(st.text(), st.floats(), st.integers(), st.none(), st.booleans()))
def test_anything_is_a_time_in_range_or_is_refused(given):
    try:
        time_ms = parse_time(given)
    except InputError:
        return
    assert EARLIEST_MS <= time_ms < LATEST_MS


@pytest.mark.parametrize(
    ("record", "said"),
    [
        (b"\xff", "not JSON"),
        (b"[]", "JSON object"),
        (b'{"kind": "deploy"}', "start: Field required"),
        (b'{"kind": "deploy", "start": 9, "end": 1}', "end: the end is before the start"),
        (b'{"type": "feedbak"}', "did you mean 'feedback'?"),
        (b" " * 300_000, "65536 bytes"),
    ],
)
def test_a_bad_event_is_refused_with_its_cause(record, said):
    with pytest.raises(InputError, match=said):
        decode_change(record)


@given(st.text(min_size=1, max_size=50), st.integers(0, 4 * 10**9))
def test_an_event_round_trips(title, start):
    event = decode_change(orjson.dumps({"kind": "deploy", "title": title, "start": start}))
    assert decode_change(encode_control(event)) == event
