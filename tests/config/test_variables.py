import os

import pytest

from stream_detector.config.root import load_config
from stream_detector.core.errors import InputError


@pytest.fixture
def load(monkeypatch, tmp_path):
    def load(text="", **variables):
        for name in [name for name in os.environ if name.startswith("STREAM_DETECTOR_")]:
            monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(f"STREAM_DETECTOR_{name}", value)
        (tmp_path / "my.toml").write_text(text)
        return load_config(tmp_path / "my.toml")

    return load


@pytest.mark.parametrize(
    ("wrong", "right"), [("BROKERS", "BROKER"), ("KAFKA_SHARDS", "KAFKA__SHARDS")]
)
def test_a_misspelt_variable_is_named_with_the_right_one(load, caplog, wrong, right):
    load(**{wrong: "3"})
    assert caplog.messages == [
        f"STREAM_DETECTOR_{wrong} is not a setting, and is ignored;"
        f" did you mean 'STREAM_DETECTOR_{right}'?"
    ]


def test_the_variables_that_kubernetes_adds_for_a_service_pass_without_a_word(load, caplog):
    added = ["SERVICE_HOST", "SERVICE_PORT_HTTP", "PORT", "PORT_6066_TCP_ADDR", "HTTP_PORT"]
    load(**dict.fromkeys(added, "1"))
    assert caplog.messages == []


@pytest.mark.parametrize("text", ["a.example, b", '["a.example", "b"]', "['a.example', 'b',]"])
def test_a_list_is_written_with_commas_or_in_brackets(load, text):
    config = load(HTTP__ALLOWED_HOSTS=text, REPORT__MAIL="{}")
    assert config.http.allowed_hosts == ("a.example", "b")


def test_lists_are_found_in_named_tables_and_text_stays_text(load):
    config = load(
        REPORT__ALERTMANAGERS__MAIN__URLS="http://a:9093,http://b:9093",
        REPORT__ALERTMANAGERS__MAIN__MATCH='{team="shop"}',
        TOPICS="[ab],c",
        INPUT__KEEP_LABELS="",
    )
    main = config.report.alertmanagers["main"]
    assert (main.urls, main.match.where) == (("http://a:9093", "http://b:9093"), 'team="shop"')
    assert (config.topics, config.input.keep_labels) == ("[ab],c", ())


def test_a_number_picks_one_table_of_a_list_or_adds_the_next(load):
    config = load(
        '[[sources.prometheus]]\nurl = "http://a"',
        PRESETS="node",
        SOURCES__PROMETHEUS__0__TOKEN="secret",
        SOURCES__PROMETHEUS__1__URL="http://b",
        SOURCES__PROMETHEUS__1__NAME="b",
    )
    first, second = config.sources.prometheus
    assert (first.token.get_secret_value(), second.url, second.token) == (
        "secret",
        "http://b",
        None,
    )


@pytest.mark.parametrize(
    ("variable", "text", "said"),
    [
        ("KAFKA__SHARD", "3", "kafka.shard: unknown key; did you mean 'shards'?"),
        ("PRESETS", "[node]", "neither TOML nor JSON"),
        ("RULES__3__NAME", "a", "rules has no entry 0 yet"),
        ("NAME__FIRST", "a", "name is not a table"),
    ],
)
def test_a_wrong_variable_is_refused_by_name(load, variable, text, said):
    with pytest.raises(InputError) as refusal:
        load('name = "a"', BROKER="blameless:1", **{variable: text})
    assert "BROKER" not in str(refusal.value)
    assert f"STREAM_DETECTOR_{variable}" in str(refusal.value)
    assert said in str(refusal.value)
